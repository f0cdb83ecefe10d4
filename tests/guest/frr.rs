//! Beside a real isisd.

use anyhow::{Result, ensure};
use l2b_lab::wire::Key;
use l2b_lab::{Agent, BondedPair, Signal, Witness, wait};

#[test]
fn the_database_matches_isisds_and_the_adjacency_never_flaps() -> Result<()> {
    let _steady = crate::WALL_CLOCK.read();
    let pair = BondedPair::new(2)?;
    let routers = pair.start_isis()?;
    let witness = Witness::new(&routers)?;
    let mut agent = Agent::start_with(&pair.r1, &Key::Md5("secret").config(), &["bond0"])?;
    // Each router floods a new LSP, signed: r1's leaves and r2's arrives.
    for router in &routers {
        router.vtysh("configure\nrouter isis lab\ndomain-password md5 secret")?;
    }
    wait::until("l2b and isisd to hold the same LSPs", || {
        let (ours, theirs) = (agent.rows("lsdb")?, routers[0].show("isisd", "isis database")?);
        let agrees = |(lsp, name): (&serde_json::Value, &str)| {
            let sequence = format!("{:#010x}", lsp["sequence"].as_u64().unwrap_or_default());
            theirs.lines().any(|row| row.starts_with(name) && row.contains(&sequence))
        };
        ensure!(ours.len() == 2 && ours.iter().zip(["r1", "r2"]).all(agrees), "{ours:?}\n{theirs}");
        Ok(())
    })?;
    agent.stop(Signal::SIGINT)?;
    witness.check()
}
