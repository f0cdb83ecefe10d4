//! Answers `show health`, and carries out drains.

use l2b_core::engine::Engine;
use l2b_core::health::drain::Order;
use l2b_core::ports::{Port, State};

use super::sentry::Sentry;
use crate::api::health::{DrainError, HealthRow, MemberState};
use crate::drain_file::DrainFile;
use crate::sys;

pub fn rows(engine: &Engine, sentry: &Sentry) -> Vec<HealthRow> {
    let sessions = sentry.statuses();
    let row = |port: &Port| {
        let is_drained = engine.drains().contains(&port.link.name);
        let reason = if port.xdp.is_some() { port.state.name() } else { "not-attached" };
        let stamp = engine.measurements.reading(port.link.ifindex);
        Some(HealthRow {
            port: port.link.name.clone(),
            bundle: port.interface.clone(),
            link_id: port.link_id?,
            state: match () {
                () if is_drained => MemberState::Drained,
                () if port.is_usable() => MemberState::Up,
                () => MemberState::Down,
            },
            reason: (!port.is_linked() || port.state == State::BfdDown).then_some(reason),
            bfd: sessions.get(&port.link.ifindex).copied(),
            delay_us: stamp.and_then(|it| it.delay_us),
            loss_percent: stamp.and_then(|it| it.loss_percent),
            stamp,
        })
    };
    engine.inventory().ports.values().filter_map(row).collect()
}

/// A drain is stored before it takes effect, so that no restart can forget one.
pub fn drain(
    order: Order,
    port: &str,
    engine: &mut Engine,
    file: &DrainFile,
) -> Result<(), DrainError> {
    let next =
        engine.drains().after(order, port, engine.inventory()).map_err(DrainError::Refused)?;
    if next != *engine.drains() {
        file.save(&next).map_err(DrainError::Unstored)?;
        engine.set_drains(next, sys::now());
        if order == Order::Undrain {
            log::info!("{} is no longer drained", l2b_core::text::escape(port));
        }
    }
    Ok(())
}
