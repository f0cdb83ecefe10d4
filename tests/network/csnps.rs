//! The daemon's CSNPs list l2b's fragments, so that nobody resends them.

use anyhow::Result;
use l2b_lab::router::{Line, members_of};
use l2b_lab::wire::isis::{self, Key};
use l2b_lab::wire::{Lsp, SystemId};
use l2b_lab::{PacketSocket, Signal, wait};

const FRAGMENT: [u8; 8] = [0, 0, 0, 0, 0, 1, 0, 0xf0];

/// Waits for a CSNP of r1's whose range has its first reserved fragment, and which lists it or not.
fn wait_csnp(tap: &PacketSocket, lists: bool) -> Result<()> {
    tap.drain()?;
    let is_wanted = |pdu: &[u8]| {
        let is_r1s_csnp = pdu[4] == 25 && pdu[10..16] == FRAGMENT[..6];
        is_r1s_csnp
            && (&pdu[17..25]..=&pdu[25..33]).contains(&&FRAGMENT[..])
            && pdu[33..].windows(8).any(|id| id == FRAGMENT) == lists
    };
    tap.receive(|frame| isis::pdu_of(frame).is_some_and(is_wanted)).map(drop)
}

#[test]
fn they_leave_unchanged_while_no_agent_is_alive() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let tap = line.routers[1].namespace.socket("m1")?;
    let mut r1 = line.start(1, &line.config(1, "", "hold-time = 3600"))?;
    wait_csnp(&tap, true)?;
    r1.signal(Signal::SIGSTOP)?;
    wait_csnp(&tap, false)?;
    r1.signal(Signal::SIGCONT)?;
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        wait_csnp(&tap, true)?;
        r1.stop(signal)?;
        wait_csnp(&tap, false)?;
        r1.launch()?;
    }
    undisturbed()
}

#[test]
fn a_full_and_signed_csnp_is_split_and_the_rest_of_its_series_follows() -> Result<()> {
    let mut line = Line::new(2, " domain-password md5 secret authenticate snp validate\n")?;
    let undisturbed = line.witness()?;
    // Enough LSPs for three CSNPs. They lie after r1's, so its fragment belongs in the first.
    let (key, r3) = (Key::Md5("secret"), &line.routers[2].namespace);
    let (socket, mac) = (r3.socket("e23")?, r3.mac("e23")?);
    for system in 100..300 {
        socket.send(&Lsp::new(SystemId(system), 1).signed(key).frame(mac))?;
        if system % 20 == 19 {
            let id = SystemId(system).to_string();
            wait::until_equal("r1's isisd to hold it", 1, || {
                Ok(line.routers[0].live_lsps(&id)?.len())
            })?;
        }
    }
    let tap = line.routers[1].namespace.socket("m1")?;
    let r1 = line.start(1, &(line.config(1, "", "") + &key.config()))?;
    members_of(&r1, 1, 2, |_| true)?;
    wait_csnp(&tap, true)?;
    tap.receive(|frame| {
        isis::pdu_of(frame)
            .is_some_and(|pdu| pdu[4] == 25 && pdu[15] == 1 && pdu[25..33] == [0xff; 8])
    })?;
    undisturbed()?;
    assert!(!line.routers[1].frr.process("isisd")?.log().contains("authentication"));
    assert!(!line.routers[0].frr.process("isisd")?.log().contains("failed"));
    Ok(())
}
