//! Two routers measure their members, and a third shows what they advertise.

use l2b_lab::Signal;
use l2b_lab::router::{Line, members_of};
use l2b_lab::wire::{Mac, frame};

use super::*;
use crate::bgp_ls::exabgp::Exabgp;

/// The step for delay is high, because a busy machine holds up a veth.
const MEASURE: &str = "measure = { interval-ms = 50, advertise-seconds = 2, change-us = 5000, \
                       change-percent = 1, anomalous-loss-percent = 30 }";

/// The sequence number of r1's own fragment, as r3's isisd has it.
fn sequence(line: &Line) -> Result<u32> {
    let lsp = line.routers[2].live_lsps("r1.00-f0")?.concat();
    let digits = lsp.split_whitespace().find_map(|word| word.strip_prefix("0x"));
    Ok(u32::from_str_radix(digits.unwrap_or_default(), 16)?)
}

#[test]
fn figures_are_advertised_once_survive_a_restart_and_follow_a_fault() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let slow_m2 = "members = [{ port = 'm1', link-id = 101 }, { port = 'm2', link-id = 102, speed-mbps = 1 }]";
    let mut r1 = line.start(1, &line.config(1, &format!("{MEASURE}\n{slow_m2}"), ""))?;
    let _r2 = line.start(2, &line.config(2, "measure = {}", ""))?;
    let exabgp = Exabgp::start(&line.routers[2].namespace, 179, ["127.0.0.1"; 2], [64512; 2], "")?;
    let export = "[bgp-ls]\nasn = 64512\nrouter-id = '10.0.0.3'\n\
                  [[bgp-ls.peer]]\naddress = '127.0.0.1'\nasn = 64512\nconnect-retry = 1";
    let r3 = line.start(3, &format!("{}\n{export}", line.config(3, "", "")))?;

    let figures = [
        "delay_us",
        "min_delay_us",
        "max_delay_us",
        "delay_variation_us",
        "utilized_bandwidth_bps",
    ];
    let is_measured =
        |member: &Value| figures.iter().all(|name| member["attributes"][name].as_u64() > Some(0));
    let members = members_of(&r3, 1, 2, is_measured)?;
    for attributes in members.iter().map(|member| &member["attributes"]) {
        let figure = |name: &str| attributes[name].as_u64().unwrap_or_default();
        assert!((figure("min_delay_us")..=figure("max_delay_us")).contains(&figure("delay_us")));
        assert_eq!(attributes["loss_percent"], 0.0);
        let sum = figure("utilized_bandwidth_bps") + figure("available_bandwidth_bps");
        assert!(sum.abs_diff(figure("max_bandwidth_bps")) <= sum / 1_000_000, "{attributes}");
        // RFC 8571's TLVs for the delay, its range, its variation and the loss.
        let [mean, min, max, variation] = [0, 1, 2, 3].map(|at| figure(figures[at]));
        exabgp.wait(&[&format!(
            "045a0004{mean:08x}045b0008{min:08x}{max:08x}045c0004{variation:08x}045d000400000000"
        )])?;
    }
    assert_eq!(r3.rows("problems")?.iter().find(|it| it["code"] == "unshareable-sub-tlv"), None);
    let metrics = r1.get("/v1/metrics")?.1;
    assert!(metrics.contains("l2b_member_loss_ratio{port=\"m2\",bundle=\"bond0\"} 0"), "{metrics}");

    // Three windows pass on each side of the restart. A new agent always issues its fragment once.
    let before = sequence(&line)?;
    health(&r1, "m2", |row| row["stamp"]["replies"].as_u64() > Some(160))?;
    assert_eq!(sequence(&line)?, before);
    r1.restart(Signal::SIGKILL)?;
    health(&r1, "m2", |row| row["stamp"]["replies"].as_u64() > Some(120))?;
    assert_eq!((sequence(&line)?, members_of(&r3, 1, 2, |_| true)?), (before + 1, members));

    let m2 = |what: &str, condition: &dyn Fn(&Value) -> bool| {
        let fits = |member: &Value| member["link_id"] != 102 || condition(&member["attributes"]);
        members_of(&r3, 1, 2, fits).map(drop).map_err(|error| error.context(what.to_owned()))
    };
    let (wire, filler) = (line.routers[0].namespace.socket("m2")?, frame::ipv4(1, 64, 1400));
    m2("traffic", &|attributes| {
        let frame = frame::ethernet(Mac::local(8), Mac::local(9), frame::IPV4, &filler);
        (0..200).all(|_| wire.send(&frame).is_ok()) && attributes["available_bandwidth_bps"] == 0
    })?;
    line.routers[0].namespace.run("tc qdisc add dev m2 root pfifo limit 0")?;
    m2("silence", &|attributes| attributes["loss_anomalous"] == true)?;
    assert!(r3.cli("show members")?.contains("% anomalous"));
    line.routers[0].namespace.run("tc qdisc del dev m2 root")?;
    m2("recovery", &|it| it["loss_percent"] == 0.0 && it["loss_anomalous"].is_null())?;
    undisturbed()
}
