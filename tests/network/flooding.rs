//! l2b's fragments reach the whole area, and stay right.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use anyhow::{Result, ensure};
use l2b_lab::router::{Line, Router, label_of, members_of};
use l2b_lab::wire::isis::{self, Key};
use l2b_lab::{Agent, Namespace, Signal, wait};
use serde_json::json;

const FRAGMENT: &str = "0000.0000.0001.00-f0";

fn sequence(agent: &Agent) -> Result<u64> {
    Ok(agent.wait_row("lsdb", &json!({"lsp_id": FRAGMENT}))?["sequence"]
        .as_u64()
        .unwrap_or_default())
}

/// At level 2, over every LSP ID, from a router that tc does not take for the daemon.
fn empty_csnp() -> Vec<u8> {
    [&[0x83, 33, 1, 0, 25, 1, 0, 0, 0, 33][..], &[9; 6], &[0; 9], &[0xff; 8]].concat()
}

fn wait_acknowledged(agent: &Agent) -> Result<()> {
    agent.wait_counter("agent", "own_fragments", 1)?;
    agent.wait_counter("agent", "unacknowledged_fragments", 0)
}

#[test]
fn a_member_is_withdrawn_when_it_fails_and_returns_with_its_label() -> Result<()> {
    let line = Line::new(3, "")?;
    let undisturbed = line.witness()?;
    let (_r1, r3) = (line.start_plain(1)?, line.start_plain(3)?);
    let before = members_of(&r3, 1, 3, |_| true)?;
    for _ in 0..3 {
        line.routers[1].namespace.ip("link set m2 down")?;
        members_of(&r3, 1, 2, |member| member["link_id"] != 102)?;
        line.routers[1].namespace.ip("link set m2 up")?;
        assert_eq!(members_of(&r3, 1, 3, |_| true)?, before);
    }
    assert_eq!(line.steer(&[label_of(&before[1])?])?, "m2");
    undisturbed()
}

#[test]
fn labels_survive_a_restart_and_a_new_life_jumps_past_the_old_sequence_number() -> Result<()> {
    let line = Line::new(3, "")?;
    let undisturbed = line.witness()?;
    line.routers[1].namespace.ip("link set m2 down")?;
    let (mut r1, r3) = (line.start_plain(1)?, line.start_plain(3)?);
    members_of(&r3, 1, 2, |_| true)?;
    // So m2 has the highest label, which it would not get from an empty state.
    line.routers[1].namespace.ip("link set m2 up")?;
    let before = members_of(&r3, 1, 3, |_| true)?;
    assert_eq!(label_of(&before[1])?, 24102);

    for lose_the_pins in [false, true] {
        let old = sequence(&r3)?;
        r1.stop(Signal::SIGKILL)?;
        if lose_the_pins {
            // As after a reboot: without [originate], detach leaves the old fragment in the network.
            r1.write_config("")?;
            r1.cli("detach")?;
            r1.write_config(&line.config(1, "", ""))?;
        }
        r1.launch()?;
        wait_acknowledged(&r1)?;
        wait::until("a newer fragment", || {
            let newest = r3
                .rows("lsdb")?
                .into_iter()
                .filter(|lsp| lsp["members"] == 3)
                .any(|lsp| lsp["lsp_id"] != FRAGMENT || lsp["sequence"].as_u64() > Some(old));
            ensure!(newest, "{}", r3.show("lsdb")?);
            Ok(())
        })?;
        assert_eq!(members_of(&r3, 1, 3, |_| true)?, before);
    }
    undisturbed()
}

#[test]
fn fragments_are_refreshed_and_returning_copies_are_acknowledged() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let tap = line.routers[1].namespace.socket("m1")?;
    let (mut r1, r3) = (line.start(1, &line.config(1, "", "lifetime = 12"))?, line.start_plain(3)?);
    let first = sequence(&r3)?;
    // This CSNP is not isisd's, and lists nothing. So r2 sends the fragment back.
    let router = &line.routers[0].namespace;
    router.socket("m1")?.send(&isis::framed(router.mac("m1")?, &empty_csnp()))?;
    tap.receive(|frame| {
        isis::pdu_of(frame).is_some_and(|pdu| {
            pdu[4] == 27 && pdu.get(21..29) == Some(&[0, 0, 0, 0, 0, 1, 0, 0xf0])
        })
    })?;
    assert!(r1.counter("xdp", "drop_own_fragment")? > 0);
    wait::until("a refresh", || {
        assert_eq!(r3.rows("members")?.len(), 2);
        ensure!(sequence(&r3)? > first);
        Ok(())
    })?;
    assert_eq!(line.routers[0].live_lsps("r1.00-f")?, [] as [String; 0]);
    r1.write_config(&line.config(1, "", ""))?;
    r1.signal(Signal::SIGHUP)?;
    undisturbed()
}

#[test]
fn fragments_and_requests_are_signed_with_the_daemons_key() -> Result<()> {
    let line = Line::new(2, " domain-password md5 secret authenticate snp validate\n")?;
    let undisturbed = line.witness()?;
    let keys = Key::Md5("retired").config() + &Key::Md5("secret").config();
    let r3 = line.start(3, &(line.config(3, "", "") + &keys))?;
    let mut r1 = line.start(1, &(line.config(1, "", "") + &keys))?;
    members_of(&r3, 1, 2, |_| true)?;
    wait_acknowledged(&r1)?;
    r1.cli("detach")?;
    members_of(&r3, 1, 0, |_| true)?;

    // Neither a short purge nor a request that fails authentication may upset the neighbour's isisd.
    let mut purge = l2b_lab::Rig::lsp(1, &[])
        .fragment(0xf0)
        .purge()
        .frame(line.routers[0].namespace.mac("m1")?);
    purge.resize(60, 0);
    line.routers[0].namespace.socket("m1")?.send(&purge)?;
    line.routers[0].frr.vtysh("configure\ninterface m1\nisis csnp-interval 600")?;
    r1.write_config(&line.config(1, "", ""))?;
    r1.launch()?;
    wait::until("an unsigned request", || {
        ensure!(
            r1.counter("agent", "snps_sent")? > 0
                || r1.show("problems")?.to_string().contains("[[key]]")
        );
        Ok(())
    })?;
    line.routers[0].namespace.ip("address add 10.1.1.1/32 dev lo")?;
    assert!(r1.wait_problem("origination-stopped")?.contains("[[key]]"));
    undisturbed()
}

#[test]
fn a_key_that_the_daemon_has_changed_stops_origination_until_l2b_has_it_too() -> Result<()> {
    let line = Line::new(2, " domain-password md5 old\n")?;
    let witness = Router::witness(&line.routers)?;
    let config = |keys: &[&'static str]| {
        line.config(1, "", "") + &keys.iter().map(|key| Key::Md5(key).config()).collect::<String>()
    };
    let mut r1 = line.start(1, &config(&["old"]))?;
    wait_acknowledged(&r1)?;
    for router in line.routers.iter().rev() {
        router.frr.vtysh("configure\nrouter isis lab\ndomain-password md5 new")?;
    }
    assert!(r1.wait_problem("origination-stopped")?.contains("[[key]]"));
    r1.write_config(&config(&["old", "new"]))?;
    r1.signal(Signal::SIGHUP)?;
    wait_acknowledged(&r1)?;
    // The purge under the old key was refused, and did r2's isisd no harm.
    witness.check_recovered()
}

#[test]
fn members_return_after_isisd_restarts() -> Result<()> {
    let mut line = Line::new(2, "")?;
    let witness = Router::witness(&line.routers)?;
    let (r1, r3) = (line.start_plain(1)?, line.start_plain(3)?);
    let before = members_of(&r3, 1, 2, |_| true)?;
    for (router, signal) in [(0, Signal::SIGKILL), (1, Signal::SIGTERM)] {
        line.routers[router].frr.restart("isisd", signal)?;
        line.routers[router].frr.wait_adjacencies(1 + router)?;
        wait::until("r2's isisd to hold the fragment", || {
            ensure!(line.routers[1].live_lsps("r1.00-f0")?.len() == 1 && r1.labels()?.len() == 2);
            Ok(())
        })?;
        assert_eq!(members_of(&r3, 1, 2, |_| true)?, before);
    }
    assert_eq!(line.steer(&[label_of(&before[1])?])?, "m2");
    witness.check_recovered()
}

#[test]
fn changes_get_through_when_a_fifth_of_the_flooding_is_lost() -> Result<()> {
    let (a, middle, b) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
    a.connect(&middle, &["m1"], 1500)?;
    middle.connect(&b, &["far"], 1500)?;
    a.connect(&b, &["m2"], 1500)?;
    let ends = [middle.socket("m1")?, middle.socket("far")?];
    let (done, lossy, lost) = (AtomicBool::new(false), AtomicBool::new(false), AtomicU32::new(0));
    let relay = || -> Result<()> {
        let mut random = fastrand::Rng::with_seed(8668);
        while !done.load(Ordering::Relaxed) {
            for (from, to) in [(0, 1), (1, 0)] {
                for frame in ends[from].drain()? {
                    let is_flooding = isis::pdu_of(&frame).is_some_and(|pdu| pdu[4] != 17);
                    if is_flooding && lossy.load(Ordering::Relaxed) && random.u8(..5) == 0 {
                        lost.fetch_add(1, Ordering::Relaxed);
                    } else {
                        ends[to].send(&frame)?;
                    }
                }
            }
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        Ok(())
    };
    let scenario = || -> Result<()> {
        let routers =
            [Router::start(&a, 1, &[("m1", 12)], "")?, Router::start(&b, 2, &[("far", 12)], "")?];
        let witness = Router::witness(&routers)?;
        lossy.store(true, Ordering::Relaxed);
        let config = |metric| {
            format!(
                "[[bundle]]\nname = 'lag'\nte-metric = {metric}\nmembers = [{{ port = 'm1' }}, {{ port = 'm2' }}]\n[originate]\nlabels = '24000-24999'"
            )
        };
        let (mut r1, r2) = (Agent::start(&a, &config(0))?, Agent::start(&b, "ports = ['far']")?);
        for metric in 1..=10 {
            r1.write_config(&config(metric))?;
            r1.signal(Signal::SIGHUP)?;
            members_of(&r2, 1, 2, |member| member["attributes"]["te_metric"] == metric)?;
        }
        wait_acknowledged(&r1)?;
        ensure!(lost.load(Ordering::Relaxed) > 0, "nothing was lost");
        lossy.store(false, Ordering::Relaxed);
        witness.check()
    };
    std::thread::scope(|scope| {
        let relay = scope.spawn(relay);
        let outcome = scope.spawn(scenario).join();
        done.store(true, Ordering::Relaxed);
        [outcome, relay.join()].into_iter().try_for_each(|outcome| {
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })
}
