//! l2b removes all that it installed, and touches nothing else.

use std::fs;

use anyhow::{Result, ensure};
use l2b_lab::check::under;
use l2b_lab::{Agent, Rig, Signal, host, mpls, stream, wait};

/// Everything of the router's that l2b could change.
fn installed(rig: &Rig) -> Result<String> {
    let links = rig.router.ip("link show")?;
    let programs: Vec<_> = links.lines().filter(|line| line.contains("prog/xdp")).collect();
    let (pins, qdiscs) = (rig.router.run("ls -R /sys/fs/bpf")?, rig.router.run("tc qdisc show")?);
    Ok(format!("{programs:?}\n{pins}{qdiscs}{:?}", rig.router.mpls_routes()?))
}

/// Ends a forwarding agent in some way, and checks that the router is as it was before.
fn leaves_nothing(end: impl FnOnce(&mut Agent) -> Result<()>) -> Result<()> {
    let rig = Rig::new(2)?;
    rig.router.enable_mpls("in0")?;
    // These are not l2b's, and must stay.
    rig.router.run("tc qdisc add dev m1 clsact")?;
    if mpls::is_available() {
        rig.router.run("ip -M route add 100 via inet 10.0.0.2 dev m1")?;
    }
    let before = installed(&rig)?;
    let mut agent = rig.start_forwarding()?;
    assert_eq!(rig.router.mpls_routes()?.len(), if mpls::is_available() { 3 } else { 0 });
    let mut programs = Vec::new();
    for descriptor in fs::read_dir(format!("/proc/{}/fdinfo", agent.process()?.pid()))? {
        let info = fs::read_to_string(descriptor?.path()).unwrap_or_default();
        programs.extend(
            info.lines().filter_map(|line| line.strip_prefix("prog_id:")).map(String::from),
        );
    }
    programs.sort();
    programs.dedup();
    // One for XDP, two for tc, two for tracepoints, and three that write maps.
    assert_eq!(programs.len(), 8);

    end(&mut agent)?;
    assert_eq!(installed(&rig)?, before);
    assert!(!agent.socket_path().exists());
    // The kernel frees a program only when no link or filter of any kind holds it.
    for id in programs {
        wait::until(&format!("program {id} to be freed"), || {
            let shown = rig.router.run(&format!("bpftool prog show id {id}"));
            ensure!(shown.is_err_and(|error| error.to_string().contains("No such file")));
            Ok(())
        })?;
    }
    rig.expect_passed(24001)
}

#[test]
fn ctrl_c_leaves_nothing() -> Result<()> {
    leaves_nothing(|agent| {
        ensure!(agent.stop(Signal::SIGINT)?.success());
        Ok(())
    })
}

#[test]
fn detach_stops_the_agent_and_leaves_nothing() -> Result<()> {
    leaves_nothing(|agent| {
        agent.cli("detach")?;
        ensure!(agent.process()?.wait()?.success());
        Ok(())
    })
}

#[test]
fn detach_after_a_kill_leaves_nothing_and_can_be_repeated() -> Result<()> {
    leaves_nothing(|agent| {
        agent.stop(Signal::SIGKILL)?;
        agent.write_config("a configuration is not needed")?;
        agent.cli("detach")?;
        agent.cli("detach").map(drop)
    })
}

#[test]
fn a_start_that_fails_after_attaching_leaves_nothing() -> Result<()> {
    let rig = Rig::new(2)?;
    rig.router.ip("link add br0 type bridge")?;
    let config = "xdp-mode = 'native'\nports = ['in0', 'm1', 'br0']";
    let (agent, before) = (Agent::prepare(&rig.router, config, &[])?, installed(&rig)?);
    assert!(agent.refusal("run", 1)?.contains("br0"));
    assert_eq!(installed(&rig)?, before);
    assert!(!agent.state_dir().exists() && !agent.socket_path().exists());
    Ok(())
}

#[test]
fn a_restart_that_fails_leaves_the_labels_forwarding() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start_forwarding()?;
    stream::without_loss((&rig.ingress, rig.mac), &rig.wires, &[(24001, "m1")], || {
        agent.stop(Signal::SIGTERM)?;
        fs::write(agent.socket_path(), "in the way")?;
        agent.write_config(&(rig.config() + "[maps]\nlabels = 8"))?;
        agent.refusal("run", 1)?;
        agent.write_config("misspelt = true")?;
        agent.refusal("run", 2)?;
        fs::remove_file(agent.socket_path())?;
        agent.write_config(&rig.config())?;
        agent.launch()
    })
}

#[test]
fn another_xdp_program_is_never_displaced() -> Result<()> {
    let rig = Rig::new(2)?;
    // Any program will do, and one of l2b's that it did not attach is the hardest to tell apart.
    let mut agent = rig.start()?;
    rig.router.run(&format!("bpftool prog pin pinned {}/xdp /sys/fs/bpf/other", Agent::PIN_DIR))?;
    agent.stop(Signal::SIGINT)?;
    let set = |mode: &str, program: &str| rig.router.ip(&format!("link set m2 {mode} {program}"));
    for mode in ["xdpdrv", "xdpgeneric"] {
        set(mode, "pinned /sys/fs/bpf/other")?;
        let before = installed(&rig)?;
        let refusal = agent.refusal("run", 1)?;
        assert!(refusal.contains("m2") && refusal.contains("another XDP program"), "{refusal}");
        assert_eq!(installed(&rig)?, before);
        set(mode, "off")?;
    }

    // A port that turns up later goes unused until it is free.
    set("xdpdrv", "pinned /sys/fs/bpf/other")?;
    let before = rig.router.ip("link show m2")?;
    agent.write_config(&rig.config().replace(", { port = \"m2\", link-id = 2 }", ""))?;
    agent.launch()?;
    agent.write_config(&rig.config())?;
    agent.signal(Signal::SIGHUP)?;
    assert!(agent.wait_problem("port-unavailable")?.contains("another XDP program"));
    rig.inject(&Rig::lsp(1, &[1, 2]))?;
    agent.wait_labels(&[24001])?;
    assert_eq!(rig.router.ip("link show m2")?, before);
    set("xdpdrv", "off")?;
    agent.wait_labels(&[24001, 24002])
}

/// systemd repeats a start that fails, so it must fail before it resets any link. These starts lack
/// the privilege to load a program, and would fail for that reason if they got so far.
#[test]
fn a_port_or_socket_that_is_taken_is_refused_before_anything_is_attached() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = rig.start()?;
    rig.router.run(&format!("bpftool prog pin pinned {}/xdp /sys/fs/bpf/other", Agent::PIN_DIR))?;
    agent.stop(Signal::SIGINT)?;
    let refused = |words: &str| {
        let mut run = under("setpriv --bounding-set=-bpf,-sys_admin", &agent, "run");
        let mut process = l2b_lab::Process::spawn(&mut run)?;
        ensure!(process.wait()?.code() == Some(1));
        ensure!(process.log().contains(words), "{}", process.log());
        Ok(())
    };
    fs::write(agent.socket_path(), "in the way")?;
    refused("not a socket")?;
    assert_eq!(fs::read_to_string(agent.socket_path())?, "in the way");
    fs::remove_file(agent.socket_path())?;
    rig.router.run("tc qdisc add dev m2 ingress")?;
    let has_tcx = host::kernel_version()? >= [6, 6];
    refused(if has_tcx { "cannot load" } else { "ingress qdisc" })?;
    rig.router.ip("link set m2 xdpdrv pinned /sys/fs/bpf/other")?;
    refused("port m2: it or its bond has another XDP program")
}

#[test]
fn a_second_agent_is_refused_and_disturbs_nothing() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut first = rig.start_forwarding()?;
    let before = installed(&rig)?;
    let second = Agent::prepare(&rig.router, &rig.config(), &[])?;
    let refusal = second.refusal("run", 1)?;
    assert!(refusal.contains(&format!("process {}", first.process()?.pid())), "{refusal}");
    assert!(first.refusal("run", 1)?.contains("another l2b"));

    // With pins of its own, it finds the ports taken.
    let mut elsewhere = rig.router.command(l2b_lab::tools::l2b()?);
    elsewhere
        .args(["run", "--pin-dir", "/sys/fs/bpf/second/l2b", "--config"])
        .arg(second.config_path());
    elsewhere.arg("--socket").arg(second.socket_path()).arg("--state-dir").arg(second.state_dir());
    let mut process = l2b_lab::Process::spawn(&mut elsewhere)?;
    assert_eq!(process.wait()?.code(), Some(1));
    assert!(process.log().contains("another XDP program"));

    assert_eq!(installed(&rig)?, before);
    assert_eq!(first.labels()?, [24001]);
    assert_eq!(rig.steer(24001)?.0, "m1");
    Ok(())
}
