//! The options that narrow a command to some of the databases.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use crate::model::Domain;

#[derive(Clone, Debug, Default, clap::Args, Serialize, Deserialize)]
pub struct Scope {
    /// Only this protocol's databases
    #[arg(long, value_enum)]
    pub protocol: Option<Protocol>,
    /// Only this IS-IS level
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=2), conflicts_with = "area")]
    pub level: Option<u8>,
    /// Only this OSPF area, as a number or a dotted quad
    #[arg(long, value_parser = area)]
    pub area: Option<Ipv4Addr>,
    /// Only this instance of the protocol
    #[arg(long)]
    pub instance: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Isis,
    Ospfv2,
    Ospfv3,
}

fn area(text: &str) -> Result<Ipv4Addr, &'static str> {
    let number = text.parse::<u32>().map(Ipv4Addr::from);
    number.or_else(|_| text.parse()).map_err(|_| "write an area as 0 or as 0.0.0.0")
}

impl Scope {
    pub fn covers(&self, domain: Domain) -> bool {
        let (protocol, level, area, instance) = match domain {
            Domain::Isis { level, instance, .. } => {
                (Protocol::Isis, Some(level.into()), None, instance)
            }
            Domain::Ospfv2 { area, instance } => {
                (Protocol::Ospfv2, None, Some(area), instance.into())
            }
            Domain::Ospfv3 { area, instance } => {
                (Protocol::Ospfv3, None, Some(area), instance.into())
            }
        };
        self.protocol.is_none_or(|wanted| wanted == protocol)
            && (self.level.is_none() || self.level == level)
            && (self.area.is_none() || self.area == area)
            && self.instance.is_none_or(|wanted| wanted == instance)
    }
}
