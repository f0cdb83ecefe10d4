//! A whole network's LSPs at once.

use anyhow::Result;
use l2b_lab::Rig;
use l2b_lab::wire::{Mac, backbone};

const ROUTERS: u32 = 10_000;

#[test]
fn a_burst_of_ten_thousand_full_size_lsps_loses_none() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    let frame = |index| backbone::filled(backbone::lsp(index, 1, 1)).frame(Mac::local(9));
    let frames: Vec<_> = (0..ROUTERS).map(frame).collect();
    frames.iter().try_for_each(|frame| rig.ingress.send(frame))?;
    agent.wait_counter("agent", "lsps", ROUTERS.into())?;
    assert_eq!(agent.counter("agent", "members")?, u64::from(ROUTERS * backbone::BUNDLES));
    assert_eq!(agent.counter("xdp", "ring_full")?, 0);
    Ok(())
}
