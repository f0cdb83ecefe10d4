//! Numbered frames, sent while a test does something else.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::wire::{Mac, frame};
use crate::{PacketSocket, Wires};

/// A frame for `destination` whose payload repeats its label, so that it shows after the pop.
pub fn numbered(destination: Mac, label: u32, number: u32) -> Vec<u8> {
    let mut packet = frame::ipv4(number as u16, 64, 64);
    packet.splice(56.., [label, number].into_iter().flat_map(u32::to_be_bytes));
    // No UDP checksum (RFC 768).
    packet[26..28].fill(0);
    frame::labelled(destination, &[label], 64, &packet)
}

/// The label that a frame from [`numbered`] was sent with, and its number.
pub fn read(frame: &[u8]) -> Option<(u32, u32)> {
    let both = u64::from_be_bytes(*frame.last_chunk().filter(|_| frame::is_probe(frame))?);
    Some(((both >> 32) as u32, both as u32))
}

/// Calls `send` with 0, 1, 2 and so on, a `pause` apart, from before `job` starts until after it ends.
pub fn beside<T>(
    pause: Duration,
    send: impl Fn(u32) -> Result<()> + Sync,
    job: impl FnOnce() -> Result<T>,
) -> Result<T> {
    send(0)?;
    thread::scope(|scope| {
        let (running, stopped) = mpsc::channel::<()>();
        let send = &send;
        let sender = scope.spawn(move || {
            let mut number = 1;
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                send(number)?;
                number += 1;
            }
            send(number).inspect(|()| eprintln!("the stream reached number {number}"))
        });
        let outcome = job();
        drop(running);
        sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(outcome)
    })
}

/// Runs `job` under a stream on each `(label, member)`. Fails if a frame is lost, repeated or
/// leaves on another member. A frame is sent only once the last has arrived, so no queue overflows.
pub fn without_loss<T>(
    (ingress, router): (&PacketSocket, Mac),
    wires: &Wires,
    routes: &[(u32, &str)],
    job: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let send = |number| {
        routes.iter().try_for_each(|(label, member)| {
            ingress.send(&numbered(router, *label, number))?;
            let (wire, frame) = wires
                .receive(frame::is_probe)
                .with_context(|| format!("frame {number} of label {label} was lost"))?;
            let found = read(&frame);
            ensure!(
                (wire, found) == (member, Some((*label, number))),
                "frame {number} of label {label} belongs on {member}, but {found:?} left on {wire}"
            );
            Ok(())
        })
    };
    beside(Duration::from_millis(1), send, job)
}
