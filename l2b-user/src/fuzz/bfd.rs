//! Micro-BFD: any frames, at any times, into the sessions of two members.

use std::time::Duration;

use l2b_common::health::{BFD_IPV4_FRAME, BFD_LENGTH};
use l2b_core::config::Bfd;
use l2b_core::health::bfd::Sessions;
use l2b_core::health::roster::{Entry, Roster, Sender, Wish};
use l2b_core::model::Mac;
use l2b_core::wire::bfd::{Control, Packet, State};

const LOCAL: [u8; 4] = [192, 0, 2, 1];
const PEER: [u8; 4] = [192, 0, 2, 2];

fn roster() -> Roster {
    let wish = Wish {
        settings: Bfd { interval_ms: 50, ..Bfd::default() },
        addresses: Some((LOCAL.into(), PEER.into())),
        mac: Mac([2; 6]),
        may_run: true,
        is_direct: true,
    };
    let (bundle, sender, bfd) = ("lag".into(), Sender::Bond(9), Some(wish));
    let entry = Entry { bundle, sender, is_linked: true, is_drained: false, bfd };
    Roster { members: [(1, entry.clone()), (2, entry)].into(), hold_time: Duration::from_secs(30) }
}

fn frame(control: Control) -> Vec<u8> {
    let (source, destination) = ((PEER, 49152).into(), LOCAL.into());
    Packet { source_mac: Mac([4; 6]), source, destination, control }.emit()
}

/// The input is one frame. It is also a series of steps, each an octet for the member and the pause,
/// and then a control packet, which is given sound headers and that member's discriminator.
pub fn run(input: &[u8]) {
    if let Ok(packet) = Packet::parse(input) {
        assert_eq!(Packet::parse(&packet.emit()), Ok(packet));
    }
    let mut now = Duration::from_secs(1);
    let (mut sessions, mut discriminators) = (Sessions::new(&[], 0, now), [0; 2]);
    sessions.set_roster(roster(), now);
    sessions.receive(1, input, now);
    for [step, control @ ..] in input.as_chunks::<{ 1 + BFD_LENGTH }>().0 {
        sessions.advance(now);
        assert!(sessions.deadline().is_none_or(|at| at >= now), "the thread would spin");
        let effects = std::mem::take(&mut sessions.effects);
        for (member, frame) in effects.frames {
            let sent = Packet::parse(&frame).expect("l2b's own packet is sound").control;
            assert!(!(sent.poll && sent.is_final));
            discriminators[member as usize - 1] = sent.my_discriminator;
        }
        for (member, targets) in effects.detours.iter().flatten() {
            assert!(sessions.failed().contains(member));
            // A failed member takes frames only while its session is up and damping holds it.
            let is_held = |target| sessions.statuses(now)[target].state == State::Up;
            assert!(targets.iter().all(|it| !sessions.failed().contains(it) || is_held(it)));
            assert!(!targets.contains(member));
        }
        now += Duration::from_millis(u64::from(step >> 1).pow(2));
        if let Ok(control) = Control::parse(control) {
            let your_discriminator = discriminators[usize::from(step & 1)];
            let frame = frame(Control { your_discriminator, ..control });
            sessions.receive(1 + u32::from(step & 1), &frame, now);
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let frames = [State::Down, State::Init, State::Up, State::Up, State::AdminDown].map(|state| {
        frame(Control {
            state,
            multiplier: 3,
            my_discriminator: 1,
            your_discriminator: 1,
            desired_min_tx_us: 50_000,
            required_min_rx_us: 50_000,
            ..Control::default()
        })
    });
    let step = |frame: &Vec<u8>| [&[10], &frame[BFD_IPV4_FRAME - BFD_LENGTH..]].concat();
    let steps = frames.iter().flat_map(step).collect();
    frames.into_iter().chain([steps]).collect()
}
