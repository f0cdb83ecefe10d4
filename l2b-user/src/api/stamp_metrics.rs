//! The Prometheus metrics of the members that are measured, in base units.

use std::fmt;

use l2b_core::health::measure::Reading;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType::{Counter, Gauge};
use prometheus_client::metrics::gauge::ConstGauge;

use super::health::HealthRow;
use super::metrics::family;

type Value = fn(&Reading) -> Option<f64>;

const GAUGES: [(&str, &str, Value); 8] = [
    ("member_delay_seconds", "The mean one-way delay.", |it| seconds(it.delay_us)),
    ("member_min_delay_seconds", "The least one-way delay.", |it| seconds(it.min_delay_us)),
    ("member_max_delay_seconds", "The most one-way delay.", |it| seconds(it.max_delay_us)),
    ("member_delay_variation_seconds", "The mean change of delay.", |it| {
        seconds(it.delay_variation_us)
    }),
    ("member_loss_ratio", "The share of probes lost on the way out.", |it| {
        Some(it.loss_percent? / 100.0)
    }),
    ("member_utilized_bytes", "Bytes sent a second.", |it| bytes(it.utilized_bandwidth_bps)),
    ("member_available_bytes", "Bytes a second to spare.", |it| bytes(it.available_bandwidth_bps)),
    ("member_anomalous", "1 if a figure has its A bit set.", |it| Some(it.anomalous.into())),
];

fn seconds(us: Option<u32>) -> Option<f64> {
    us.map(|us| f64::from(us) / 1e6)
}

fn bytes(bits: Option<u64>) -> Option<f64> {
    bits.map(|bits| (bits / 8) as f64)
}

pub fn encode(rows: &[HealthRow], out: &mut DescriptorEncoder) -> fmt::Result {
    let members = || {
        rows.iter().filter_map(|row| {
            Some(([("port", row.port.to_string()), ("bundle", row.bundle.to_string())], row.stamp?))
        })
    };
    for (name, help, value) in GAUGES {
        let mut metric = out.encode_descriptor(name, help, None, Gauge)?;
        for (labels, reading) in members() {
            if let Some(value) = value(&reading) {
                ConstGauge::new(value).encode(metric.encode_family(&labels)?)?;
            }
        }
    }
    let probes = members().map(|(labels, it)| (labels, it.counts.probes));
    family(out, Counter, "stamp_probes", "STAMP probes sent on the member.", probes)?;
    let replies = members().flat_map(|([port, bundle], Reading { counts, .. })| {
        let outcomes = [
            ("accepted", counts.replies),
            ("malformed", counts.malformed_replies),
            ("wrong_member", counts.wrong_member_replies),
            ("unexpected", counts.unexpected_replies),
        ];
        outcomes.map(|(name, count)| {
            ([port.clone(), bundle.clone(), ("outcome", name.to_owned())], count)
        })
    });
    family(out, Counter, "stamp_replies", "STAMP replies that arrived on the member.", replies)
}
