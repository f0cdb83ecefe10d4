//! `l2b drain` and `l2b undrain`. The members share an address, as a bond's do.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::{Result, ensure};
use l2b_lab::wire::{Mac, frame};
use l2b_lab::{Rig, Signal, bfd, stream, tools};

fn probe(flow: u16) -> Vec<u8> {
    frame::ethernet(Rig::NEIGHBOR_MAC, Mac::local(1), frame::IPV4, &frame::ipv4(flow, 64, 64))
}

#[test]
fn a_drain_moves_every_frame_and_survives_restarts() -> Result<()> {
    let rig = Rig::new(3)?;
    bfd::share_address(&rig.router, &rig.members)?;
    let (mut agent, m1) = (rig.start_forwarding()?, rig.router.socket("m1")?);
    let send = |flow: u16| {
        m1.send(&probe(flow))?;
        let (port, frame) = rig.wires.receive(frame::is_probe)?;
        ensure!(frame == probe(flow), "flow {flow} was lost, repeated or changed");
        Ok(port)
    };
    let used =
        || (0..64).map(send).collect::<Result<std::collections::BTreeSet<_>>>().map(Vec::from_iter);
    let beside = |job: &mut dyn FnMut() -> Result<()>| {
        stream::beside(Duration::from_millis(1), |number| send(number as u16).map(drop), job)
    };

    beside(&mut || agent.cli("drain m1").map(drop))?;
    assert_eq!((used()?, agent.labels()?), (vec!["m2", "m3"], vec![24002, 24003]));
    assert!(agent.cli("show health")?.contains("drained"));
    for kind in [0x8809, 0x88cc] {
        let sent = frame::ethernet(Mac([1, 0x80, 0xc2, 0, 0, 2]), Mac::local(1), kind, &[1; 110]);
        m1.send(&sent)?;
        assert_eq!(rig.wires.receive(|frame| frame == sent)?.0, "m1");
    }

    beside(&mut || agent.restart(Signal::SIGKILL))?;
    assert_eq!((used()?, agent.labels()?), (vec!["m2", "m3"], vec![24002, 24003]));
    // As after a reboot, only the state directory is left.
    agent.restart(Signal::SIGINT)?;
    bfd::wait_states(&agent, "drained up up")?;
    assert_eq!(used()?, ["m2", "m3"]);

    rig.inject(&Rig::lsp(2, &[1, 2, 3]))?;
    beside(&mut || agent.cli("undrain m1").map(drop))?;
    agent.wait_labels(&[24001, 24002, 24003])?;
    assert_eq!(used()?, ["m1"]);
    Ok(())
}

#[test]
fn a_drain_is_refused_with_its_cause() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start_forwarding()?;
    for line in ["drain in0", "undrain m9"] {
        assert!(agent.refusal(line, 1)?.contains("is not a member of any bundle"));
    }
    assert_eq!(agent.get("/v1/drain?port=m1")?.0, 405);

    fs::write(agent.state_dir(), "in the way")?;
    assert!(agent.refusal("drain m1", 1)?.contains("nothing has changed"));
    fs::remove_file(agent.state_dir())?;

    // Someone in the socket's group may look, and no more.
    let (socket, directory) = (agent.socket_path(), agent.state_dir().with_file_name(""));
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755))?;
    std::os::unix::fs::chown(&socket, None, Some(65534))?;
    let as_nobody = |line: &str| {
        let mut command = tools::command("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(tools::l2b()?);
        tools::output(command.args(line.split(' ')).arg("--socket").arg(&socket))
    };
    as_nobody("show health")?;
    for line in ["drain m1", "undrain m1"] {
        assert!(format!("{:#}", as_nobody(line).unwrap_err()).contains("only root"));
    }
    bfd::wait_states(&agent, "up up")?;

    agent.cli("drain m1")?;
    agent.cli("drain m1")?;
    assert!(agent.refusal("drain m2", 1)?.contains("last working member of lag0"));
    assert_eq!(rig.steer(24002)?.0, "m2");
    // Ports with addresses of their own are separate links to the far end, and keep their frames.
    rig.router.socket("m1")?.send(&probe(1))?;
    assert_eq!(rig.wires.receive(frame::is_probe)?.0, "m1");
    agent.cli("drain m2 --force")?;
    assert_eq!(agent.labels()?, [0; 0]);
    Ok(())
}
