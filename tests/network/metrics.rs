//! The Prometheus endpoint.

use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Context, Result, ensure};
use l2b_lab::wire::{Lsp, SystemId, frame, isis, tlv25};
use l2b_lab::{Agent, Rig, Signal, tools, wait};

use crate::api;

const DEFAULT: &str = "127.0.0.1:9668";

fn connect(rig: &Rig, address: &str) -> Result<TcpStream> {
    rig.router.enter(|| Ok(TcpStream::connect(address)?))
}

fn get(rig: &Rig, address: &str, route: &str) -> Result<String> {
    let mut stream = connect(rig, address)?;
    stream.set_read_timeout(Some(wait::PATIENCE))?;
    stream.write_all(format!("GET {route} HTTP/1.0\r\n\r\n").as_bytes())?;
    let answer = std::io::read_to_string(stream)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    ensure!(head.contains(" 200 "), "{answer}");
    Ok(body.to_owned())
}

/// The value of each series.
fn series(agent: &Agent) -> Result<BTreeMap<String, String>> {
    let (_, text) = agent.get("/v1/metrics")?;
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let samples = samples.filter_map(|line| line.rsplit_once(' '));
    Ok(samples.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
}

fn start_with_everything(rig: &Rig) -> Result<Agent> {
    rig.router.ip("link set lo up")?;
    let config = format!("{}[metrics]\n{}", rig.config(), api::ABSENT_PEER);
    let agent = Agent::start(&rig.router, &config)?;
    rig.inject(&Rig::lsp(1, &[1, 2]))?;
    agent.wait_labels(&[24001, 24002])?;
    Ok(agent)
}

#[test]
fn metrics_follow_traffic_drops_problems_and_state() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = start_with_everything(&rig)?;
    rig.ingress.send(&rig.labelled(&[24001], 1, &frame::ipv4(1, 64, 64)))?;
    rig.ingress.send(&Rig::lsp(2, &[1]).corrupt_frame())?;
    (0..3).try_for_each(|_| rig.steer(24001).map(drop))?;
    rig.outside.ip("link set m2 down")?;
    agent.wait_labels(&[24001])?;
    let bytes = agent.rows("fib")?[0]["bytes"].to_string();
    let expected = [
        (r#"l2b_label_packets_total{label="24001",bundle="lag0",port="m1"}"#, "3"),
        (r#"l2b_label_bytes_total{label="24001",bundle="lag0",port="m1"}"#, &bytes),
        (r#"l2b_drops_total{reason="ttl_expired"}"#, "1"),
        (r#"l2b_problems_total{code="bad-checksum",severity="warning"}"#, "1"),
        (r#"l2b_port_usable{port="m1",bundle="lag0"}"#, "1"),
        (r#"l2b_port_usable{port="m2",bundle="lag0"}"#, "0"),
        (r#"l2b_peer_established{peer="127.0.0.1:179"}"#, "0"),
        ("l2b_forwarded_packets_total", "3"),
        ("l2b_ring_overflows_total", "0"),
        ("l2b_database_lsps", "1"),
        ("l2b_database_members", "2"),
        ("l2b_originating", "0"),
    ];
    wait::until("the metrics", || {
        let series = series(&agent)?;
        expected.iter().try_for_each(|(name, value)| {
            ensure!(series.get(*name).is_some_and(|found| found == value), "{name} in {series:#?}");
            Ok(())
        })
    })
}

#[test]
fn promtool_accepts_the_metrics_and_the_alerts_and_manual_match_them() -> Result<()> {
    let rig = Rig::new(2)?;
    let _agent = start_with_everything(&rig)?;
    let text = get(&rig, DEFAULT, "/metrics")?;
    let mut file = tempfile::tempfile()?;
    file.write_all(text.as_bytes())?;
    file.rewind()?;
    tools::output(tools::command("promtool").args(["check", "metrics"]).stdin(file))?;

    let types = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let names: Vec<_> = types.collect();
    let words = include_str!("../../packaging/alerts.yml")
        .split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    for name in words.filter(|word| word.starts_with("l2b_")) {
        assert!(names.contains(&name), "an alert uses {name}");
    }
    let kinds = text.lines().filter(|line| line.contains("{event=") || line.contains("{reason="));
    for name in names.into_iter().chain(kinds.filter_map(|line| line.split('"').nth(1))) {
        assert!(include_str!("../../docs/monitoring.md").contains(&format!("`{name}`")), "{name}");
    }
    Ok(())
}

#[test]
fn other_routers_add_no_series() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = start_with_everything(&rig)?;
    let before = series(&agent)?;
    for number in 10..60 {
        let lsp = Lsp::new(SystemId(number.into()), 1)
            .with(isis::hostname(&format!("r{number}\"}} 1\n")))
            .with(tlv25::labelled(Rig::ROUTER, &[(number, 30_000 + number)]));
        rig.ingress.send(&lsp.corrupt_frame())?;
        rig.inject(&lsp)?;
    }
    agent.wait_counter("agent", "lsps", 51)?;
    assert!(series(&agent)?.keys().eq(before.keys()));
    Ok(())
}

#[test]
fn the_listener_is_off_until_configured_and_follows_reloads() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.router.ip("link set lo up")?;
    let mut agent = rig.start()?;
    let mut reload = |table: &str, listening: &[&str]| {
        agent.write_config(&(rig.config() + table))?;
        agent.signal(Signal::SIGHUP)?;
        wait::until_equal("the listeners", listening, || listeners(&rig))
    };
    assert_eq!(listeners(&rig)?, [""; 0]);
    reload("[metrics]", &[DEFAULT])?;
    let refusal = get(&rig, DEFAULT, "/v1/members").err().context("the API is on TCP")?;
    assert!(refusal.to_string().contains("only /metrics"), "{refusal}");
    reload("[metrics]\nlisten = \"0.0.0.0\"", &["0.0.0.0:9668"])?;
    get(&rig, DEFAULT, "/metrics")?;
    reload("", &[])?;
    reload("[metrics]", &[DEFAULT])?;

    let _taken = rig.router.enter(|| Ok(TcpListener::bind("127.0.0.2:9668")?))?;
    agent.write_config(&(rig.config() + "[metrics]\nlisten = \"127.0.0.2\""))?;
    agent.signal(Signal::SIGHUP)?;
    agent.process()?.wait_log("cannot serve metrics on 127.0.0.2:9668")?;
    get(&rig, DEFAULT, "/metrics").map(drop)
}

fn listeners(rig: &Rig) -> Result<Vec<String>> {
    let sockets = rig.router.run("ss -Hltn")?;
    Ok(sockets.lines().filter_map(|line| line.split_whitespace().nth(3)).map(Into::into).collect())
}

#[test]
fn scrapers_cannot_lock_an_operator_out() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = start_with_everything(&rig)?;
    let _idle = wait::until("a refusal", || {
        let idle = (0..16).map(|_| connect(&rig, DEFAULT)).collect::<Result<Vec<_>>>()?;
        let refusal = get(&rig, DEFAULT, "/metrics").err().context("it was served")?;
        ensure!(refusal.to_string().contains("limit of 16"), refusal);
        Ok(idle)
    })?;
    assert_eq!(agent.labels()?, [24001, 24002]);
    Ok(())
}
