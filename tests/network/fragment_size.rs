//! No fragment is larger than the level is known to carry.

use anyhow::{Result, ensure};
use l2b_lab::router::{Line, members_of};
use l2b_lab::{Agent, wait};

fn longest_fragment(agent: &Agent) -> Result<Option<u64>> {
    let lsps = agent.rows("lsdb")?.into_iter().filter(|lsp| lsp["members"] != 0);
    Ok(lsps.filter_map(|lsp| lsp["length"].as_u64()).max())
}

/// Gives r1 so many prefixes that its isisd needs a second fragment, and waits for them at r3.
fn add_prefixes(line: &Line) -> Result<()> {
    let add = |host| format!("address add 10.1.1.{host}/32 dev lo\n");
    line.routers[0].namespace.ip(&(1..=250).map(add).collect::<String>())?;
    wait::until_equal("every one of r1's prefixes at r3", 250, || {
        Ok(line.routers[2].namespace.ip("route show root 10.1.1.0/24")?.lines().count())
    })
}

/// The link from r2 to r3 has an MTU of 1240, and every isisd keeps its LSPs to 1200 octets.
fn narrow_line() -> Result<Line> {
    let line = Line::new(49, " lsp-mtu 1200\n")?;
    line.routers[1..]
        .iter()
        .try_for_each(|end| end.namespace.ip("link set e23 mtu 1240").map(drop))?;
    Ok(line)
}

#[test]
fn a_narrow_link_far_away_loses_no_member_and_no_route() -> Result<()> {
    let line = narrow_line()?;
    let undisturbed = line.witness()?;
    let r1 = line.start(1, &line.config(1, "delay-us = 5", ""))?;
    let r3 = line.start_plain(3)?;
    members_of(&r3, 1, 49, |_| true)?;
    add_prefixes(&line)?;
    assert!(longest_fragment(&r1)? <= Some(512));
    undisturbed()
}

#[test]
fn fragments_that_run_out_grow_to_the_size_of_the_daemons_lsps() -> Result<()> {
    let line = narrow_line()?;
    let undisturbed = line.witness()?;
    let r1 = line.start(1, &line.config(1, "delay-us = 5", "fragments = '0xf0-0xf1'"))?;
    let r3 = line.start_plain(3)?;
    assert!(r1.wait_problem("limit-reached")?.contains("lsp-mtu"));
    add_prefixes(&line)?;
    members_of(&r3, 1, 49, |_| true)?;
    let longest = longest_fragment(&r1)?;
    ensure!(longest > Some(512) && longest <= Some(1200), "{longest:?}");
    undisturbed()
}
