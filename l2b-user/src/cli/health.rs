//! `l2b drain`, `l2b undrain`, and the table of `l2b show health`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::Result;
use l2b_core::model::{Bandwidth, LinkId};
use serde::Deserialize;

use super::tables::{Table, optional};
use super::{Paths, client};

#[derive(clap::Args)]
pub struct Drain {
    /// The member, as `l2b show health` names it
    port: String,
    /// Drain it even if it is its bundle's last working member
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub struct Undrain {
    /// The member, as `l2b show health` names it
    port: String,
}

pub fn drain(Drain { port, force }: Drain, paths: &Paths) -> Result<()> {
    client::post(&paths.socket, "/v1/drain", &[("port", port), ("force", force.to_string())])
}

pub fn undrain(Undrain { port }: Undrain, paths: &Paths) -> Result<()> {
    client::post(&paths.socket, "/v1/undrain", &[("port", port)])
}

#[derive(Deserialize)]
pub struct Health {
    members: Vec<Member>,
}

#[derive(Deserialize)]
struct Member {
    port: String,
    bundle: String,
    link_id: LinkId,
    state: String,
    reason: Option<String>,
    bfd: Option<Session>,
    delay_us: Option<u32>,
    loss_percent: Option<f64>,
    stamp: Option<Reading>,
}

#[derive(Deserialize)]
struct Reading {
    delay_variation_us: Option<u32>,
    utilized_bandwidth_bps: Option<u64>,
    anomalous: bool,
    probes: u64,
    replies: u64,
}

#[derive(Deserialize)]
struct Session {
    state: String,
    remote_state: Option<String>,
    peer: Option<String>,
    detection_ms: Option<u64>,
    held_ms: Option<u64>,
    failures: u64,
    discarded: BTreeMap<String, u64>,
}

impl Member {
    fn note(&self) -> String {
        let mut notes = Vec::from_iter(self.reason.clone());
        if let Some(session) = &self.bfd {
            notes.extend(session.held_ms.map(|ms| format!("back in {}s", ms.div_ceil(1000))));
            let is_off = session.remote_state.as_deref() == Some("admin-down");
            notes.extend(is_off.then(|| "far end is admin-down".to_owned()));
            let discarded: u64 = session.discarded.values().sum();
            notes.extend((discarded > 0).then(|| format!("{discarded} discarded")));
        }
        if let Some(reading) = &self.stamp {
            notes.extend(reading.anomalous.then(|| "anomalous".to_owned()));
            notes.extend(
                (reading.replies == 0 && reading.probes > 1).then(|| "no STAMP reply".to_owned()),
            );
        }
        notes.join(", ")
    }
}

pub fn table(out: &mut impl Write, health: &Health) -> io::Result<()> {
    let mut table = Table::new([
        "PORT",
        "BUNDLE",
        "LINK-ID",
        "STATE",
        "BFD",
        "PEER",
        "DETECTION",
        "FAILURES",
        "DELAY",
        "VARIATION",
        "LOSS",
        "SENDING",
        "NOTE",
    ]);
    for member in &health.members {
        let session = member.bfd.as_ref();
        let reading = member.stamp.as_ref();
        table.row([
            &member.port,
            &member.bundle,
            &member.link_id,
            &member.state,
            &optional(session.map(|it| &it.state)),
            &optional(session.and_then(|it| it.peer.as_ref())),
            &optional(session.and_then(|it| it.detection_ms).map(|ms| format!("{ms}ms"))),
            &optional(session.map(|it| it.failures)),
            &optional(member.delay_us.map(|us| format!("{us}us"))),
            &optional(reading.and_then(|it| it.delay_variation_us).map(|us| format!("{us}us"))),
            &optional(member.loss_percent.map(|percent| format!("{percent:.2}%"))),
            &optional(reading.and_then(|it| it.utilized_bandwidth_bps).map(Bandwidth::from_bps)),
            &member.note(),
        ]);
    }
    table.print(out, "No members. Name a bond, as in `l2b run bond0`, or configure a [[bundle]].")
}
