//! The demo checks what it shows, so it is a test too.

use anyhow::Result;
use l2b_lab::tools;

#[test]
fn the_demo_holds() -> Result<()> {
    let _steady = crate::WALL_CLOCK.read();
    let shown = tools::output(&mut tools::command(env!("CARGO_BIN_EXE_l2b-demo")))?;
    assert!(shown.contains("24103") && shown.contains("max_bandwidth_bps"), "{shown}");
    Ok(())
}

#[test]
fn the_ospf_demo_holds() -> Result<()> {
    let _steady = crate::WALL_CLOCK.read();
    let shown = tools::output(&mut tools::command(env!("CARGO_BIN_EXE_l2b-demo-ospf")))?;
    assert!(shown.contains("24101") && shown.contains("200.0.0.1"), "{shown}");
    Ok(())
}
