//! `l2b check` on a host with one thing wrong at a time.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result};
use l2b_lab::check::{Check, daemon_socket, under};
use l2b_lab::{Agent, Rig, Signal, host};
use serde_json::json;

const ORIGINATE: &str = "[originate]\nlabels = \"24000-24999\"\n";

fn prepared() -> Result<(Rig, Agent)> {
    let rig = Rig::new(2)?;
    let agent = Agent::prepare(&rig.router, &rig.config(), &[])?;
    Ok((rig, agent))
}

fn originating(rig: &Rig) -> String {
    format!("kernel-routes = false\n{}{ORIGINATE}", rig.config())
}

#[test]
fn a_sound_host_passes_and_is_left_as_it_was() -> Result<()> {
    let (rig, mut agent) = prepared()?;
    agent.write_config(&originating(&rig))?;
    let state = || anyhow::Ok([rig.router.ip("link show")?, rig.router.run("ls /sys/fs/bpf")?]);
    let before = state()?;
    assert_eq!(agent.cli("check")?, "No errors. l2b would attach to in0, m1, m2.\n");
    assert_eq!(state()?, before);
    assert!(!agent.state_dir().exists());

    // l2b's own programs are no finding, with their agent or without.
    let clean = json!({"ports": ["in0", "m1", "m2"], "findings": []});
    agent.launch()?;
    assert_eq!(Check::of(&agent)?.report, clean);
    agent.stop(Signal::SIGTERM)?;
    assert_eq!(Check::of(&agent)?.report, clean);
    Ok(())
}

#[test]
fn a_bad_configuration_gives_status_2_and_the_line() -> Result<()> {
    let (_rig, agent) = prepared()?;
    for (config, line, words) in [
        ("\nprots = []", "check --json", ["line 2", "did you mean `ports`"]),
        ("\nports = ['in00']", "check --json", ["line 2", "did you mean `in0`"]),
        ("", "check --json", ["nothing to attach to", "[[bundle]]"]),
        ("", "check --json m1", ["`m1` is not a bond", "`members`"]),
    ] {
        agent.write_config(config)?;
        let check = Check::run(&mut agent.command(line))?;
        assert_eq!(check.expect("error", "bad-configuration", &words)?.status, 2);
    }
    Ok(())
}

#[test]
fn an_old_kernel_is_an_error() -> Result<()> {
    let (_rig, agent) = prepared()?;
    let check = Check::run(&mut under("setarch --uname-2.6", &agent, "check --json"))?;
    assert_eq!(check.expect("error", "old-kernel", &["Linux 2.6", "6.1"])?.status, 1);
    Ok(())
}

#[test]
fn missing_capabilities_are_named() -> Result<()> {
    let (rig, agent) = prepared()?;
    let run = |wrapper| Check::run(&mut under(wrapper, &agent, "check --json"));
    let without = "setpriv --bounding-set=-bpf,-sys_admin,-net_raw";
    run(without)?.expect("error", "missing-capabilities", &["lacks CAP_BPF, CAP_NET_RAW"])?;
    run("unshare --map-root-user")?.expect("error", "missing-capabilities", &["user namespace"])?;
    agent.write_config(&format!("passive = true\n{}", rig.config()))?;
    assert_eq!(run("setpriv --bounding-set=-net_raw")?.status, 0);
    Ok(())
}

#[test]
fn without_root_it_says_what_it_could_not_check() -> Result<()> {
    let (rig, mut agent) = prepared()?;
    agent.write_config(&format!("{}vlan = 7\n{ORIGINATE}", rig.config()))?;
    agent.launch()?;
    let path = agent.config_path();
    fs::set_permissions(path.parent().context("no directory")?, fs::Permissions::from_mode(0o755))?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644))?;
    let nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    Check::run(&mut under(nobody, &agent, "check --json"))?
        .expect("error", "missing-capabilities", &["CAP_NET_ADMIN"])?
        .expect("warning", "vlan-offload", &["m1"])?
        .expect("unchecked", "unknown-pins", &["as root"])?
        .expect("unchecked", "other-xdp-program", &["m1"])?
        .expect("unchecked", "state-unwritable", &["as root"])
        .map(drop)
}

#[test]
fn the_pins_need_a_writable_bpffs() -> Result<()> {
    let (rig, agent) = prepared()?;
    rig.router.run("mount -o remount,bind,ro /sys/fs/bpf")?;
    Check::of(&agent)?.expect("error", "no-bpffs", &["read-only"])?;
    rig.router.run("umount /sys/fs/bpf")?;
    assert_eq!(Check::of(&agent)?.expect("error", "no-bpffs", &["mount -t bpf"])?.status, 1);
    Ok(())
}

#[test]
fn pins_of_an_unknown_format_are_an_error() -> Result<()> {
    let (rig, mut agent) = prepared()?;
    agent.launch()?;
    agent.stop(Signal::SIGTERM)?;
    let pin = format!("{}/format", Agent::PIN_DIR);
    rig.router.run(&format!("bpftool map update pinned {pin} key 0 0 0 0 value 99 0 0 0"))?;
    Check::of(&agent)?.expect("error", "unknown-pins", &["format 99", "l2b detach"]).map(drop)
}

#[test]
fn another_xdp_program_is_found_and_the_remedy_removes_it() -> Result<()> {
    let (rig, mut agent) = prepared()?;
    agent.write_config("ports = ['in0']")?;
    agent.launch()?;
    agent.write_config(&rig.config())?;
    for mode in ["xdpdrv", "xdpgeneric"] {
        rig.router.ip(&format!("link set m2 {mode} pinned {}/xdp", Agent::PIN_DIR))?;
        let (check, remedy) = (Check::of(&agent)?, format!("ip link set dev m2 {mode} off"));
        assert_eq!(check.expect("error", "other-xdp-program", &[&remedy])?.codes().len(), 1);
        rig.router.run(&remedy)?;
        assert_eq!(Check::of(&agent)?.status, 0);
    }
    Ok(())
}

#[test]
fn vlan_offload_counts_only_where_there_is_a_vlan() -> Result<()> {
    let (rig, agent) = prepared()?;
    agent.write_config(&(rig.config() + "vlan = 10\n"))?;
    rig.router.run("ethtool -K m1 rxvlan off")?;
    let check = Check::of(&agent)?;
    check.expect("warning", "vlan-offload", &["ethtool -K m2 rxvlan off"])?;
    assert_eq!((check.status, check.codes().len()), (0, 1));
    Ok(())
}

/// A tap device has single-buffer XDP, a veth has multi-buffer XDP, and a bridge has none.
#[test]
fn a_driver_that_cannot_do_native_xdp_at_its_mtu_is_found() -> Result<()> {
    let rig = Rig::with_mtu(1, 9000)?;
    rig.router.ip("tuntap add tap0 mode tap\nlink set tap0 mtu 9000\nlink add br0 type bridge")?;
    let ports = "ports = ['m1', 'tap0', 'br0']";
    let agent = Agent::prepare(&rig.router, ports, &[])?;
    if host::kernel_version()? < [6, 3] {
        let check = Check::of(&agent)?;
        check.expect("warning", "generic-xdp", &["br0", "bridge"])?;
        return check.expect("unchecked", "mtu-too-large", &["tap0", "6.3"]).map(drop);
    }
    for (mode, severity) in [("auto", "warning"), ("native", "error")] {
        agent.write_config(&format!("xdp-mode = '{mode}'\n{ports}"))?;
        let check = Check::of(&agent)?;
        check.expect(severity, "mtu-too-large", &["tap0", "9000", "Lower the MTU"])?;
        assert_eq!(check.expect(severity, "generic-xdp", &["br0"])?.codes().len(), 2);
    }
    agent.write_config(&format!("xdp-mode = 'generic'\n{ports}"))?;
    assert!(Check::of(&agent)?.codes().is_empty());
    Ok(())
}

#[test]
fn an_isis_interface_outside_the_configuration_is_found() -> Result<()> {
    let (rig, agent) = prepared()?;
    rig.router.connect(&rig.outside, &["x0"], 1500)?;
    rig.router.ip("tuntap add tun0 mode tun\nlink set tun0 up")?;
    rig.router
        .ip("maddress add 01:80:c2:00:00:15 dev x0\nmaddress add 01:80:c2:00:00:15 dev in0")?;
    let _sockets = [daemon_socket(&rig.router, "x0")?, daemon_socket(&rig.router, "tun0")?];
    let check = Check::of(&agent)?;
    check.expect("warning", "uncovered-interface", &["Add \"x0\" to `ports`"])?;
    assert_eq!(check.codes().len(), 1);

    agent.write_config(&originating(&rig))?;
    Check::of(&agent)?
        .expect("warning", "uncovered-interface", &["x0", "generic"])?
        .expect("error", "uncovered-interface", &["tun0", "not Ethernet"])
        .map(drop)
}

#[test]
fn the_state_directory_and_its_file_are_examined() -> Result<()> {
    let (rig, agent) = prepared()?;
    agent.write_config(&originating(&rig))?;
    let (directory, file) = (agent.state_dir(), agent.state_dir().join("state.json"));
    fs::create_dir(&directory)?;
    fs::write(&file, "{\"format\": 99}")?;
    Check::of(&agent)?.expect("error", "state-too-new", &["format 99"])?;
    fs::write(&file, "{")?;
    Check::of(&agent)?.expect("warning", "state-damaged", &["state.json"])?;
    assert_eq!(fs::read(&file)?, b"{");

    let shown = directory.display();
    rig.router.run(&format!("mount -t tmpfs -o size=4k none {shown}"))?;
    rig.router.run(&format!("fallocate -l 4096 {shown}/ballast"))?;
    Check::of(&agent)?.expect("warning", "state-unwritable", &["No space"])?;
    rig.router.run(&format!("mount -o remount,ro {shown}"))?;
    Check::of(&agent)?.expect("warning", "state-unwritable", &["Read-only"]).map(drop)
}

#[test]
fn a_pinned_map_of_another_size_is_found_and_the_remedy_works() -> Result<()> {
    let (rig, mut agent) = prepared()?;
    agent.launch()?;
    agent.write_config(&(rig.config() + "[maps]\nlabels = 8"))?;
    assert_eq!(
        Check::of(&agent)?.expect("warning", "maps-resized", &["fib", "Restart"])?.status,
        0
    );
    let replace = |name: &str, shape: &str| {
        let pin = format!("{}/{name}", Agent::PIN_DIR);
        rig.router.run(&format!("rm {pin}"))?;
        rig.router.run(&format!("bpftool map create {pin} type {shape} name {name}"))
    };
    // A start mends the number of entries, even where the configuration has no say in it.
    replace("fast_ingress", "array key 4 value 20 entries 2")?;
    Check::of(&agent)?.expect("warning", "maps-resized", &["fast_ingress"])?;
    agent.restart(Signal::SIGTERM)?;
    assert!(Check::of(&agent)?.codes().is_empty());

    for name in ["fib", "journal"] {
        agent.stop(Signal::SIGTERM)?;
        replace(name, "hash key 4 value 8 entries 8")?;
        assert_eq!(
            Check::of(&agent)?.expect("error", "unknown-pins", &[name, "l2b detach"])?.status,
            1
        );
        let refusal = agent.refusal("run", 1)?;
        assert!(refusal.contains(name) && refusal.contains("run `l2b detach`"), "{refusal}");
        agent.cli("detach")?;
        agent.launch()?;
    }
    Ok(())
}
