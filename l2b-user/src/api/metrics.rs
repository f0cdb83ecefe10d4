//! Prometheus metrics.
//!
//! A label's values come from a fixed list, from this router's interfaces and configuration, or
//! from the `fib` map, whose size is limited. No name or ID from the wire becomes one.

use std::fmt;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use l2b_core::config::XdpMode;
use l2b_core::problem::{Code, Listed};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::health::HealthRow;
use super::{Error, health_metrics, stamp_metrics};
use crate::api::Handle;
use crate::api::status::{FibRow, PortRow, Stats};
use crate::bgp_ls::PeerStatus;

pub async fn scrape(State(agent): State<Handle>) -> Result<impl IntoResponse, Error> {
    let reading = Reading {
        stats: agent.stats().await?,
        ports: agent.ports().await?,
        totals: agent.problem_totals().await?,
        problems: agent.problems().await?,
        peers: agent.peers().await?,
        fib: agent.fib().await?,
        health: agent.health().await?,
    };
    let mut registry = Registry::with_prefix("l2b");
    registry.register_collector(Box::new(reading));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry).map_err(anyhow::Error::from)?;
    Ok(([(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text))
}

#[derive(Debug)]
struct Reading {
    stats: Stats,
    ports: Vec<PortRow>,
    totals: Vec<(Code, u64)>,
    problems: Vec<Listed>,
    peers: Vec<PeerStatus>,
    fib: Vec<FibRow>,
    health: Vec<HealthRow>,
}

impl Collector for Reading {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let version = [([("version", env!("CARGO_PKG_VERSION").to_owned())], 1)];
        family(&mut out, Gauge, "build_info", "The agent's version.", version)?;
        self.labels(&mut out)?;
        self.xdp(&mut out)?;
        self.agent(&mut out)?;
        self.problems(&mut out)?;
        self.ports(&mut out)?;
        health_metrics::encode(&self.health, &mut out)?;
        stamp_metrics::encode(&self.health, &mut out)?;
        self.peers(&mut out)
    }
}

impl Reading {
    fn labels(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let each = |value: fn(&FibRow) -> u64| {
            self.fib.iter().map(move |row| {
                let port = match row.next_hops.as_slice() {
                    [hop] if !row.rerouted => hop.port.to_string(),
                    _ => String::new(),
                };
                let (label, bundle) = (row.label.to_string(), row.bundle.to_string());
                ([("label", label), ("bundle", bundle), ("port", port)], value(row))
            })
        };
        let help = "Frames forwarded for a member label.";
        family(out, Counter, "label_packets", help, each(|row| row.packets))?;
        let help = "Bytes forwarded for a member label.";
        family(out, Counter, "label_bytes", help, each(|row| row.bytes))?;
        let rerouted = self.fib.iter().filter(|row| row.rerouted).count() as u64;
        let help = "Labels whose member is down, and that use the rest of its bundle.";
        family(out, Gauge, "labels_rerouted", help, [([], rerouted)])
    }

    fn xdp(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let own_families = [
            ("forwarded", "forwarded_packets", "Frames popped and sent on a member."),
            (
                "ring_full",
                "ring_overflows",
                "Frames that the agent missed because its ring was full.",
            ),
        ];
        for (counter, name, help) in own_families {
            family(
                out,
                Counter,
                name,
                help,
                self.stats.xdp.get(counter).map(|count| ([], *count)),
            )?;
        }
        let (mut drops, mut events) = (Vec::new(), Vec::new());
        for (name, count) in &self.stats.xdp {
            if let Some(reason) = name.strip_prefix("drop_") {
                drops.push(([("reason", reason.to_owned())], *count));
            } else if own_families.iter().all(|(counter, ..)| counter != name) {
                events.push(([("event", name.to_string())], *count));
            }
        }
        let help = "Frames dropped by l2b, or refused after a redirect.";
        family(out, Counter, "drops", help, drops)?;
        family(out, Counter, "xdp_events", "The XDP and tc programs' other counters.", events)
    }

    fn agent(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let stats = self.stats.agent;
        let counters = [
            ("frames_read", stats.frames_read, "Frames that the agent read from its ring."),
            ("lsps_accepted", stats.lsps_accepted, "New versions of LSPs and LSAs accepted."),
            ("lsps_sent", stats.lsps_sent, "LSPs flooded, including retransmissions."),
            ("snps_sent", stats.snps_sent, "SNPs sent to request or acknowledge LSPs."),
            ("resyncs", stats.resyncs, "Times that the agent found its ring had overflowed."),
            ("reloads", stats.reloads, "Successful reloads of the configuration."),
        ];
        let gauges = [
            ("database_lsps", stats.lsps, "Live LSPs and LSAs."),
            ("database_members", stats.members, "Members, once for each LSP or LSA naming them."),
            ("database_bytes", stats.database_bytes, "The size of the live LSPs and LSAs."),
            ("labels", stats.labels, "Labels that this router forwards."),
            ("originate_configured", stats.originate_configured.into(), "1 with [originate]."),
            ("originating", stats.originating.into(), "1 while the members are advertised."),
            ("own_fragments", stats.own_fragments, "Own LSP fragments that are not empty."),
            (
                "unacknowledged_fragments",
                stats.unacknowledged_fragments,
                "Own fragments that await an acknowledgement, once for each circuit.",
            ),
        ];
        for (kind, metrics) in [(Counter, counters.as_slice()), (Gauge, &gauges)] {
            for (name, value, help) in metrics {
                family(out, kind, name, help, [([], *value)])?;
            }
        }
        Ok(())
    }

    fn problems(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let labels = |code: Code| {
            let severity = format!("{:?}", code.severity()).to_lowercase();
            [("code", code.name().to_owned()), ("severity", severity)]
        };
        let totals = self.totals.iter().map(|(code, count)| (labels(*code), *count));
        family(out, Counter, "problems", "Problems that the agent has reported.", totals)?;
        let ongoing = Code::ALL.iter().map(|code| {
            let holds = |listed: &&Listed| listed.age.is_none() && listed.problem.code == *code;
            (labels(*code), self.problems.iter().filter(holds).count() as u64)
        });
        family(out, Gauge, "ongoing_problems", "Problems that hold now.", ongoing)
    }

    fn ports(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        type Value = fn(&PortRow) -> Option<u64>;
        let gauges: [(_, _, Value); 5] = [
            ("port_carrier", "1 if the port has carrier.", |port| Some(port.carrier.into())),
            ("port_usable", "1 if labels may leave on the member.", |port| {
                port.bundle.as_ref().map(|_| port.usable.into())
            }),
            ("port_attached", "1 if the XDP program is on the port.", |port| {
                Some(port.xdp_mode.is_some().into())
            }),
            ("port_native", "1 if the XDP program runs in the port's driver.", |port| {
                Some((port.xdp_mode == Some(XdpMode::Native)).into())
            }),
            ("port_speed_bytes", "The port's speed, in bytes a second.", |port| {
                port.speed_bps.map(|bits| bits / 8)
            }),
        ];
        gauges.into_iter().try_for_each(|(name, help, value)| {
            let samples = self.ports.iter().filter_map(|port| {
                let bundle = port.bundle.as_deref().unwrap_or_default().to_owned();
                Some(([("port", port.name.to_string()), ("bundle", bundle)], value(port)?))
            });
            family(out, Gauge, name, help, samples)
        })
    }

    fn peers(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let each = |value: fn(&PeerStatus) -> u64| {
            self.peers.iter().map(move |peer| {
                let address = std::net::SocketAddr::new(peer.address, peer.port);
                ([("peer", address.to_string())], value(peer))
            })
        };
        let established = each(|peer| (peer.state == "established").into());
        family(out, Gauge, "peer_established", "1 if the BGP-LS session is up.", established)?;
        family(out, Gauge, "peer_nlri", "NLRI that the peer holds.", each(|peer| peer.nlri_sent))?;
        let help = "Routers whose changes the peer has yet to be sent.";
        family(out, Gauge, "peer_backlog", help, each(|peer| peer.backlog))?;
        let updates = each(|peer| peer.updates_sent);
        family(out, Counter, "peer_updates", "UPDATE messages sent to the peer.", updates)
    }
}

pub(super) fn family<const N: usize>(
    out: &mut DescriptorEncoder,
    kind: MetricType,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = ([(&'static str, String); N], u64)>,
) -> fmt::Result {
    let mut metric = out.encode_descriptor(name, help, None, kind)?;
    samples.into_iter().try_for_each(|(labels, value)| {
        let series = metric.encode_family(&labels)?;
        match kind {
            Counter => ConstCounter::new(value).encode(series),
            _ => ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX)).encode(series),
        }
    })
}
