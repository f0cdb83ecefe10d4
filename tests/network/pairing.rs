//! Remote identifiers.

use anyhow::Result;
use l2b_lab::router::{Line, members_of};
use l2b_lab::{Agent, Process, Signal};
use serde_json::{Value, json};

fn pairs(agent: &Agent, router: u8) -> Result<Value> {
    let members = members_of(agent, router, 3, |member| !member["remote_id"].is_null())?;
    Ok(members.iter().map(|member| json!([member["link_id"], member["remote_id"]])).collect())
}

#[test]
fn two_routers_pair_up_over_crossed_cables_and_a_wrong_setting_is_reported() -> Result<()> {
    let line = Line::new(3, "")?;
    let undisturbed = line.witness()?;
    let rename = |from: &str, to: &str| {
        format!("link set {from} down\nlink set {from} name {to}\nlink set {to} up\n")
    };
    line.routers[1].namespace.ip(&[
        rename("m2", "spare"),
        rename("m3", "m2"),
        rename("spare", "m3"),
    ]
    .concat())?;
    let (mut r1, r2, r3) = (line.start_plain(1)?, line.start_plain(2)?, line.start_plain(3)?);
    assert_eq!(pairs(&r3, 1)?, json!([[101, 201], [102, 203], [103, 202]]));
    assert_eq!(pairs(&r3, 2)?, json!([[201, 101], [202, 103], [203, 102]]));
    r1.wait_row("ports", &json!({"name": "m2", "remote_id": 203, "remote_id_source": "lldp"}))?;
    assert!(r1.cli("show members")?.contains("lldp"));

    let as_labelled = "members = [{ port = 'm1', link-id = 101 }, { port = 'm2', link-id = 102, remote-id = 202 }, { port = 'm3', link-id = 103 }]";
    r1.write_config(&line.config(1, as_labelled, ""))?;
    r1.signal(Signal::SIGHUP)?;
    assert!(r1.wait_problem("remote-id-mismatch")?.contains("LLDP says 203"));
    assert!(r2.wait_problem("remote-id-mismatch")?.contains("pairs that with 202"));
    undisturbed()
}

#[test]
fn lldpds_one_number_for_every_port_is_not_advertised() -> Result<()> {
    let line = Line::new(3, "")?;
    let undisturbed = line.witness()?;
    let (far, directory) = (&line.routers[1].namespace, tempfile::tempdir()?);
    let config = directory.path().join("lldpd.conf");
    std::fs::write(&config, "configure lldp tx-interval 1\n")?;
    std::fs::set_permissions(&directory, std::os::unix::fs::PermissionsExt::from_mode(0o777))?;
    let mut lldpd = far.command("lldpd");
    lldpd
        .args(["-d", "-I", "m*", "-u"])
        .arg(directory.path().join("socket"))
        .arg("-O")
        .arg(&config);
    let mut lldpd = Process::spawn(&mut lldpd)?;

    let r1 = line.start_plain(1)?;
    let mut r2 = line.start(2, &line.config(2, "", "send-lldp = false"))?;
    assert!(r1.wait_problem("remote-id-unusable")?.contains("the same one"));
    // lldpd does not keep r1's frames from r2's l2b.
    assert_eq!(pairs(&r1, 2)?, json!([[201, 101], [202, 102], [203, 103]]));
    members_of(&r2, 1, 3, |member| member["remote_id"].is_null())?;

    // Beside lldpd, l2b's own frames are the ones that count.
    r2.write_config(&line.config(2, "", ""))?;
    r2.signal(Signal::SIGHUP)?;
    assert_eq!(pairs(&r2, 1)?, json!([[101, 201], [102, 202], [103, 203]]));
    lldpd.stop(Signal::SIGTERM)?;
    undisturbed()
}
