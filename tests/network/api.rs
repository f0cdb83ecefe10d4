//! The socket API: filters, refusals, and the limits on its clients.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use l2b_lab::cases::Case;
use l2b_lab::wire::{Lsp, SystemId, isis, pcap, tlv25};
use l2b_lab::{Agent, Process, Rig, Signal, tools, wait};
use serde_json::Value;

/// A BGP-LS peer in the router's own namespace, where nothing listens.
pub const ABSENT_PEER: &str = "[bgp-ls]\nasn = 64512\nrouter-id = \"192.0.2.1\"\n\
                               [[bgp-ls.peer]]\naddress = \"127.0.0.1\"\nasn = 64512\n";

/// Starts an agent with no bundle, and sends it a conformance case.
pub fn start_case(rig: &Rig, case: &Case) -> Result<Agent> {
    let agent = Agent::start(&rig.router, &format!("ports = [\"in0\"]\n{}", case.config))?;
    let records = pcap::read(&std::fs::read(&case.capture)?)?;
    records.iter().try_for_each(|record| rig.ingress.send(&record.frame))?;
    Ok(agent)
}

fn send(agent: &Agent, request: &[u8]) -> Result<UnixStream> {
    let mut stream = UnixStream::connect(agent.socket_path())?;
    stream.set_read_timeout(Some(wait::PATIENCE))?;
    stream.write_all(request)?;
    Ok(stream)
}

/// A successful answer, read as far as its body.
pub fn request(agent: &Agent, route: &str) -> Result<BufReader<UnixStream>> {
    let request = format!("GET {route} HTTP/1.0\r\n\r\n");
    let mut answer = BufReader::new(send(agent, request.as_bytes())?);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && answer.read_line(&mut head)? > 0 {}
    ensure!(head.contains(" 200 "), "{head}");
    Ok(answer)
}

fn expect_refusal(stream: UnixStream, status: u16, cause: &str) -> Result<()> {
    let answer = std::io::read_to_string(stream)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    let body: Value = serde_json::from_str(body)?;
    let explained = body["error"].as_str().is_some_and(|error| error.contains(cause));
    ensure!(head.contains(&format!(" {status} ")) && explained, "{answer}");
    Ok(())
}

/// Another router's LSP, with `count` members from `first` on.
fn bundle(router: u64, sequence: u32, first: u32, count: u32) -> Lsp {
    let members: Vec<_> = (first..first + count).map(|link| (link, 30_000 + link)).collect();
    Lsp::new(SystemId(router), sequence).with(tlv25::labelled(Rig::NEIGHBOR, &members))
}

#[test]
fn members_are_filtered_by_id_or_hostname() -> Result<()> {
    let rig = Rig::new(0)?;
    let agent = Agent::start(&rig.router, "ports = [\"in0\"]")?;
    let towards = |system, link| tlv25::labelled(SystemId(system), &[(link, 30_000 + link)]);
    let named = |system, name| Lsp::new(SystemId(system), 1).with(isis::hostname(name));
    rig.inject(&named(0xb, "west & co").with(towards(0xa, 3)))?;
    rig.inject(&named(0xa, "East").with(towards(0xb, 1)).with(towards(0xc, 2)))?;
    rig.inject(&named(0xd, "0000.0000.000a").with(towards(0xb, 4)))?;
    agent.wait_rows("members", "four members", |rows| rows.len() == 4)?;

    let cases: [(&[&str], &[u32]); 8] = [
        (&[], &[1, 2, 3, 4]),
        (&["--router", "east"], &[1, 2]),
        (&["--router", "0000.0000.000a"], &[1, 2]),
        (&["--router", "00:00:00:00:00:0B"], &[3]),
        (&["--neighbor", "west & co"], &[1, 4]),
        (&["--neighbor", "0000.0000.000c.00"], &[2]),
        (&["--router", "East", "--neighbor", "00000000000b"], &[1]),
        (&["--router", "192.0.2.9"], &[]),
    ];
    for (filter, links) in cases {
        let printed = agent.command("show members --json").args(filter).output()?;
        let answer: Value = serde_json::from_slice(&printed.stdout)?;
        let members = answer["members"].as_array().context("no members")?;
        let found: Vec<_> = members.iter().map(|member| member["link_id"].clone()).collect();
        assert_eq!(found, links, "{filter:?}");
    }
    let unknown = agent.command("show members --router north").output()?;
    assert_eq!(unknown.status.code(), Some(1));
    assert!(String::from_utf8(unknown.stderr)?.contains("\"north\" is neither"));
    Ok(())
}

#[test]
fn members_and_labels_are_filtered_by_port() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start()?;
    // Another router's member has the link identifier of `m2`.
    rig.inject(&bundle(0xa, 1, 2, 1))?;
    rig.inject(&Rig::lsp(1, &[1, 2]))?;
    agent.wait_labels(&[24001, 24002])?;
    let lag = agent.wait_row("ports", &serde_json::json!({"name": "m2"}))?["bundle"].clone();
    let cases: [(&str, &[u32]); 3] =
        [("m2", &[24002]), (lag.as_str().context("no bundle")?, &[24001, 24002]), ("in0", &[])];
    for (port, expected) in cases {
        for (view, label) in [("members", "/adj_sids/0/label"), ("fib", "/label")] {
            let answer: Value =
                serde_json::from_str(&agent.cli(&format!("show {view} --json --port {port}"))?)?;
            let rows = answer[view].as_array().context("no list")?;
            let labels: Vec<_> =
                rows.iter().filter_map(|row| row.pointer(label).cloned()).collect();
            assert_eq!(labels, expected, "{view} of {port}");
        }
    }
    assert_eq!(agent.cli("show fib --port in0")?.trim_end(), "No labels match.");
    for view in ["members", "fib"] {
        let (status, body) = agent.get(&format!("/v1/{view}?port=m9"))?;
        assert!(status == 404 && body.contains("is not a port or a bundle"), "{body}");
    }
    Ok(())
}

#[test]
fn an_lsa_that_never_ages_is_listed_as_such() -> Result<()> {
    let rig = Rig::new(0)?;
    let agent = Agent::start(&rig.router, "ports = [\"in0\"]")?;
    let records = pcap::read(include_bytes!("../field/ospf-donotage.pcap"))?;
    let all_routers = [1, 0, 0x5e, 0, 0, 5];
    rig.ingress.send(&[&all_routers, &records[0].frame[6..]].concat())?;
    wait::until_equal("the table", true, || Ok(agent.cli("show lsdb")?.contains("never ages")))?;
    let lsa = &agent.show("lsdb")?["lsas"][0];
    assert!(lsa["do_not_age"] == true && lsa["remaining_lifetime"] == 3599, "{lsa}");
    Ok(())
}

#[test]
fn a_label_without_originate_runs_with_a_warning() -> Result<()> {
    let rig = Rig::new(1)?;
    let config = |more| format!("[[bundle]]\nname = 'lag'\nmembers = [{{ port = 'm1'{more} }}]");
    let mut agent = Agent::start(&rig.router, &config(", label = 25000"))?;
    let warning = "line 3: `label` in bundle `lag` has no effect without [originate]";
    assert!(agent.wait_problem("unused-setting")?.contains(warning));
    assert!(agent.log().contains(warning), "{}", agent.log());
    let check = agent.command("check --json").output()?;
    let said = String::from_utf8(check.stdout)?;
    assert!(check.status.success() && said.matches(warning).count() == 1, "{said}");

    agent.write_config(&config(""))?;
    agent.signal(Signal::SIGHUP)?;
    agent.wait_rows("problems", "the warning to go", |rows| {
        rows.iter().all(|row| row["code"] != "unused-setting")
    })?;
    agent.write_config(&config(", te-metric = 5"))?;
    agent.signal(Signal::SIGHUP)?;
    assert!(agent.wait_problem("unused-setting")?.contains("`te-metric`"));
    Ok(())
}

#[test]
fn show_and_decode_print_the_same_table() -> Result<()> {
    let rig = Rig::new(0)?;
    let names = ["parallel-adjacencies", "lan-adj-sids", "dual-stack-and-set", "index-sids"];
    for name in names.into_iter().chain(["remote-ids", "shared-delay", "ospfv3-members"]) {
        let case = Case::load(name)?;
        let mut agent = start_case(&rig, &case)?;
        let decoded = tools::output(agent.command("decode").arg(&case.capture))?;
        let members = decoded.split("\n\n").nth(1).context("no second table")?.trim_end();
        assert!(members.contains("LINK-ID"), "{decoded}");
        wait::until_equal(name, members, || Ok(agent.cli("show members")?.trim_end().to_owned()))?;
        agent.stop(Signal::SIGINT)?;
    }
    Ok(())
}

#[test]
fn a_user_without_permission_is_told_what_to_do() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    // Root without its capabilities, before a socket that belongs to someone else.
    std::os::unix::fs::chown(agent.socket_path(), Some(1), Some(1))?;
    let mut command = tools::command("setpriv");
    command.args(["--bounding-set=-all", "--inh-caps=-all"]).arg(tools::l2b()?);
    let refused = command.args(["show", "fib", "--socket"]).arg(agent.socket_path()).output()?;
    assert_eq!(refused.status.code(), Some(1));
    assert!(String::from_utf8(refused.stderr)?.contains("use sudo"));
    Ok(())
}

#[test]
fn a_bad_request_is_told_the_cause() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    let silent = send(&agent, b"")?;
    let unfinished = send(&agent, b"GET /v1/ports HTTP/1.0\r\n")?;
    let long = format!("GET /v1/members?router={}", "x".repeat(20_000));
    for (line, status, cause) in [
        ("GET /v2/members", 404, "/v1/openapi.json"),
        ("POST /v1/members", 405, "use GET"),
        ("GET /v1/members?neighbour=r2", 400, "`neighbor`"),
        ("GET /v1/path?from=a&to=b&include-any=1", 400, "`include_any`"),
        ("GET /v1/topology?levle=2", 400, "`level`"),
        (&long, 431, "8192 bytes"),
    ] {
        let request = format!("{line} HTTP/1.0\r\n\r\n");
        expect_refusal(send(&agent, request.as_bytes())?, status, cause)?;
    }
    expect_refusal(silent, 408, "5 s")?;
    expect_refusal(unfinished, 408, "5 s")
}

#[test]
fn one_client_too_many_is_refused_and_those_that_leave_make_room() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start_forwarding()?;
    for half_closed in [false, true] {
        let watch = || wait::until("a place", || request(&agent, "/v1/watch"));
        let mut watchers = (0..64).map(|_| watch()).collect::<Result<Vec<_>>>()?;
        if half_closed {
            watchers.iter().try_for_each(|watcher| watcher.get_ref().shutdown(Shutdown::Write))?;
        }
        expect_refusal(send(&agent, b"GET /v1/fib HTTP/1.0\r\n\r\n")?, 503, "limit of 64")?;
        let refused = agent.command("show fib").output()?;
        assert!(String::from_utf8(refused.stderr)?.contains("limit of 64"));

        rig.ingress.send(&bundle(5 + u64::from(half_closed), 1, 1, 1).corrupt_frame())?;
        let mut lines = watchers.remove(0).lines().map_while(Result::ok);
        assert!(lines.any(|line| line.contains("bad-checksum")));
    }
    agent.wait_labels(&[24001])
}

#[test]
fn a_stalled_client_is_cut_off_and_delays_nobody() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    (10..50).try_for_each(|router| rig.inject(&bundle(router, 1, 1, 150)))?;
    agent.wait_counter("agent", "members", 6000)?;
    let mut stalled = request(&agent, "/v1/members")?;

    rig.inject(&Rig::lsp(1, &[1]))?;
    agent.wait_labels(&[24001])?;
    let whole: Value = serde_json::from_str(&agent.cli("show members --json")?)?;
    assert_eq!(whole["members"].as_array().map(Vec::len), Some(6001));

    wait::until("the agent to hang up", || stalled.get_mut().write(b"\n").err().context("open"))?;
    let mut part = Vec::new();
    _ = stalled.read_to_end(&mut part);
    assert!(serde_json::from_slice::<Value>(&part).is_err_and(|error| error.is_eof()));
    Ok(())
}

#[test]
fn a_watch_that_fell_behind_starts_again_by_itself() -> Result<()> {
    /// More changes than the socket's buffer and the agent's backlog hold together.
    const VERSIONS: u32 = 2200;
    let rig = Rig::new(1)?;
    let mut agent = rig.start()?;
    let mut watch = Process::spawn(&mut agent.command("watch --json"))?;
    watch.wait_log("snapshot-end")?;
    watch.signal(Signal::SIGSTOP)?;
    for sequence in 1..=VERSIONS {
        let lsp = bundle(5, sequence, sequence * 20, 20);
        rig.inject(&lsp)?;
        agent.wait_lsp(&lsp)?;
    }
    watch.signal(Signal::SIGCONT)?;
    let again = wait::until("a second snapshot", || {
        let log = watch.log();
        let (_, again) = log.split_once("{\"event\":\"restart\"}\n").context("no restart")?;
        ensure!(again.ends_with("{\"event\":\"snapshot-end\"}\n"), "{again}");
        Ok(again.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?)
    })?;
    assert_eq!(again[0]["event"], "snapshot-begin");
    let members: Vec<_> = again.iter().filter_map(|line| line.get("member").cloned()).collect();
    assert_eq!(members, agent.rows("members")?);

    agent.stop(Signal::SIGINT)?;
    assert_eq!(watch.wait()?.code(), Some(1));
    watch.wait_log("the watch ended")
}
