//! Members that an operator has taken out of use.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::config::suggestion;
use crate::ports::{Inventory, Port};

/// By name, which outlives a reboot and a new NIC. The drain file holds this field.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drains {
    drained: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Drain { force: bool },
    Undrain,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("`{port}` is not a member of any bundle{hint}")]
    NoMember { port: String, hint: String },
    #[error(
        "{port} is the last working member of {bundle}, so its traffic has nowhere else to go: \
         bring another member back, or give --force"
    )]
    LastMember { port: String, bundle: String },
}

impl Drains {
    pub fn contains(&self, port: &str) -> bool {
        self.drained.contains(port)
    }

    /// The drains after an order. Giving the same order again changes nothing.
    pub fn after(&self, order: Order, port: &str, inventory: &Inventory) -> Result<Self, Refusal> {
        let members = || inventory.ports.values().filter(|it| it.link_id.is_some());
        let (member, mut next) = (members().find(|it| &*it.link.name == port), self.clone());
        let is_last = |member: &Port| {
            member.is_usable()
                && inventory.ports_of(&member.interface).filter(|it| it.is_usable()).count() == 1
        };
        match (order, member) {
            // A port that has gone can still be undrained, before it comes back.
            (_, None) if !self.contains(port) => {
                let mut hint = suggestion(port, members().map(|it| &*it.link.name));
                if hint.is_empty() {
                    hint.push_str("; `l2b show health` lists those that are");
                }
                return Err(Refusal::NoMember { port: port.to_owned(), hint });
            }
            (Order::Drain { force: false }, Some(member)) if is_last(member) => {
                let (port, bundle) = (port.to_owned(), member.interface.to_string());
                return Err(Refusal::LastMember { port, bundle });
            }
            (Order::Drain { .. }, _) => next.drained.insert(port.to_owned()),
            (Order::Undrain, _) => next.drained.remove(port),
        };
        Ok(next)
    }
}
