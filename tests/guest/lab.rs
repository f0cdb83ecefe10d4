//! The lab's own routers: every test with FRR relies on them.

use anyhow::Result;
use l2b_lab::BondedPair;

#[test]
fn isis_comes_up_over_a_bond() -> Result<()> {
    let pair = BondedPair::new(2)?;
    let [r1, _r2] = pair.start_isis()?;
    assert!(r1.vtysh("show isis neighbor")?.contains("bond0"));
    assert_eq!(r1.adjacency_flaps()?, 1);
    Ok(())
}
