//! The Prometheus metrics of drains and micro-BFD.

use std::fmt;

use l2b_core::health::bfd::Status;
use l2b_core::wire::bfd::State;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType::{Counter, Gauge};

use super::health::{HealthRow, MemberState};
use super::metrics::family;

pub fn encode(rows: &[HealthRow], out: &mut DescriptorEncoder) -> fmt::Result {
    let labels =
        |row: &HealthRow| [("port", row.port.to_string()), ("bundle", row.bundle.to_string())];
    let drained = rows.iter().map(|row| (labels(row), (row.state == MemberState::Drained).into()));
    family(out, Gauge, "member_drained", "1 if the member is drained.", drained)?;

    let sessions = || rows.iter().filter_map(|row| Some((row, row.bfd.as_ref()?)));
    type Value = fn(&Status) -> u64;
    let metrics: [(_, _, _, Value); 5] = [
        (Gauge, "bfd_up", "1 if the member's BFD session is up.", |it| {
            (it.state == State::Up).into()
        }),
        (Counter, "bfd_failures", "Times that the session failed.", |it| it.counters.failures),
        (Counter, "bfd_sent_packets", "BFD packets that the agent sent.", |it| it.counters.sent),
        (Counter, "bfd_received_packets", "BFD packets accepted.", |it| it.counters.received),
        (Counter, "bfd_answered_packets", "BFD packets that XDP answered for the agent.", |it| {
            it.counters.answered
        }),
    ];
    for (kind, name, help, value) in metrics {
        family(out, kind, name, help, sessions().map(|(row, it)| (labels(row), value(it))))?;
    }
    let discarded = sessions().flat_map(|(row, session)| {
        session.counters.discarded.named().map(|(reason, count)| {
            let [port, bundle] = labels(row);
            ([port, bundle, ("reason", reason.to_owned())], count)
        })
    });
    family(out, Counter, "bfd_discarded_packets", "BFD packets that changed nothing.", discarded)
}
