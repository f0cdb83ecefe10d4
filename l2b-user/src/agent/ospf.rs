//! Takes OSPF packets from the ring to the database.
//!
//! To call from here: `self.trunk_of(record)`, `record.is_own()` and `record.time()`;
//! `self.greet(record, frame, Speaker { level: None, .. }, dead_interval, Says::Ospf { .. })` for each
//! verified hello, which journals it, learns the router ID (`pipeline.rules.own`) and gives
//! forwarding its MAC addresses; `self.dataplane.journal.{keep, forget}` with `Record::synthetic`
//! for this router's own LSAs, which the next agent replays through `ospf_frame`; and
//! `self.report.{event, conditions(Topic::Ospf, ..)}`. Changes to the database reach the maps, the
//! plan and BGP-LS by themselves.

use super::Agent;
use crate::dataplane::Record;
use crate::members::Router;
use crate::wire::ethernet::Frame;

#[derive(Default)]
pub struct Ospf {}

impl Agent {
    pub(super) fn ospf_frame(&mut self, record: Record<'_>, _frame: &Frame<'_>, packet: &[u8]) {
        let mut turn = self.pipeline.at(record.time(), None);
        turn.ospf.receive(packet, &mut turn.context);
    }

    /// Five times a second, after the database has aged.
    pub(super) fn ospf_tick(&mut self) {}

    /// This router's LSAs are to be put in the journal, or dropped from it, because its ID has changed.
    pub(super) fn ospf_identity(&mut self, _router: &Router, _keep: bool) {}
}
