use anyhow::Result;
use l2b_lab::BondedPair;

#[test]
fn isis_comes_up_over_a_bond() -> Result<()> {
    let t = std::time::Instant::now();
    let pair = BondedPair::new(4)?;
    eprintln!("bond {:?}", t.elapsed());
    let [r1, _r2] = pair.start_isis()?;
    eprintln!("isis {:?}", t.elapsed());
    eprintln!(
        "{}",
        r1.vtysh("show isis neighbor detail\nshow isis database detail")?
    );
    eprintln!("vtysh {:?}", t.elapsed());
    assert_eq!(r1.adjacency_flaps()?, 1);
    anyhow::bail!("show")
}
