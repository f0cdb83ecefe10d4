//! What a path is asked for with. The command's options and the API's parameters are the same.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::model::Bandwidth;
use crate::text::{deserialize_from_text, serialize_as_text};

#[derive(Clone, Debug, Default, clap::Args, Serialize, Deserialize)]
pub struct Request {
    /// The head end: a hostname, a system ID, a router ID or a loopback address
    pub from: String,
    /// The tail end, named in the same ways
    pub to: String,
    /// The size of the single flow, in bits a second: 25G, 2.5Gbps, 100M
    #[arg(long, value_name = "SIZE")]
    pub flow: Option<Flow>,
    /// Avoid links and members that advertise no bandwidth
    #[arg(long, requires = "flow")]
    #[serde(default)]
    pub known_bandwidth: bool,
    /// Fit the flow into the available bandwidth, where that is advertised
    #[arg(long, requires = "flow")]
    #[serde(default)]
    pub available: bool,
    /// Avoid links and members that advertise more loss than this
    #[arg(long, value_name = "PERCENT")]
    pub max_loss: Option<Percent>,
    /// Avoid links and members that advertise their delay or loss as anomalous
    #[arg(long)]
    #[serde(default)]
    pub avoid_anomalous: bool,
    /// What to minimise
    #[arg(long, value_enum, default_value_t)]
    #[serde(default)]
    pub metric: Metric,
    /// Use only links in one of these admin groups: bit numbers (0,3) or a mask (0x9)
    #[arg(long, value_name = "GROUPS")]
    pub include_any: Option<Groups>,
    /// Use only links in all of these admin groups
    #[arg(long, value_name = "GROUPS")]
    pub include_all: Option<Groups>,
    /// Use no link in any of these admin groups
    #[arg(long, value_name = "GROUPS")]
    pub exclude: Option<Groups>,
    /// Also give the way back, over the same physical links
    #[arg(long)]
    #[serde(default)]
    pub symmetric: bool,
    /// The most labels that the head end may impose [default: its advertised MSD]
    #[arg(long, value_name = "LABELS")]
    pub msd: Option<u8>,
    /// The IPv4 prefix to route [default: the tail end's loopback]
    #[arg(long)]
    pub prefix: Option<Destination>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Metric {
    /// The IGP metric
    #[default]
    Igp,
    /// The TE metric, or the IGP metric of a link without one
    Te,
    /// The delay; links that advertise none are avoided
    Delay,
}

/// Bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow(pub u64);

impl FromStr for Flow {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unreadable = || {
            format!("{text:?} is not a flow size: write bits a second, as in 25G, 2.5Gbps or 100M")
        };
        let digits = |character: char| character.is_ascii_digit() || character == '.';
        let unit = text.trim().trim_start_matches(digits);
        let number = text.trim().strip_suffix(unit).and_then(|number| number.parse::<f64>().ok());
        // "GB/s" is eight times "Gb/s", and too easily meant as it.
        if unit.contains('B') && unit.contains(char::is_lowercase) && !unit.contains("Bit")
            || unit.ends_with('B')
        {
            return Err(unreadable());
        }
        let unit = unit.trim_start().to_ascii_lowercase();
        let scales = [("k", 1e3), ("m", 1e6), ("g", 1e9), ("t", 1e12), ("", 1.0)];
        let scale = scales.into_iter().find_map(|(letter, scale)| {
            let rest = unit.strip_prefix(letter)?;
            ["", "b", "bps", "b/s", "bit", "bits", "bit/s", "bits/s"]
                .contains(&rest)
                .then_some(scale)
        });
        let bps = number.zip(scale).map(|(number, scale)| (number * scale).round());
        bps.filter(|bps| (1.0..1e18).contains(bps))
            .map(|bps| Self(bps as u64))
            .ok_or_else(unreadable)
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        Bandwidth::from_bps(self.0).fmt(out)
    }
}

/// Exact, where `Display` rounds.
impl Serialize for Flow {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u64(self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Percent(pub f64);

impl FromStr for Percent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim().trim_end_matches('%').parse().ok();
        number.filter(|number| (0.0..=100.0).contains(number)).map(Self).ok_or_else(|| {
            format!("{text:?} is not a percentage: write a number from 0 to 100, as in 0.5")
        })
    }
}

/// Admin groups, by bit number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Groups(pub Vec<u32>);

impl FromStr for Groups {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        /// The last bit that an IS-IS extended admin group has room for.
        const LAST: u32 = 2015;
        let group = |item: &str| match item.trim().to_ascii_lowercase().strip_prefix("0x") {
            Some(hex) => {
                let mask = u128::from_str_radix(hex, 16).ok().filter(|mask| *mask != 0)?;
                Some((0..u128::BITS).filter(|bit| mask >> bit & 1 == 1).collect())
            }
            None => item.trim().parse().ok().filter(|bit| *bit <= LAST).map(|bit| vec![bit]),
        };
        let bits: Option<Vec<Vec<u32>>> = text.split(',').map(group).collect();
        let mut bits = bits.map(|bits| bits.concat()).ok_or_else(|| {
            format!("{text:?} names no admin groups: write bit numbers from 0 to {LAST}, as in 0,3, or a mask, as in 0x9")
        })?;
        bits.sort_unstable();
        bits.dedup();
        Ok(Self(bits))
    }
}

impl fmt::Display for Groups {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.iter().map(u32::to_string).collect::<Vec<_>>().join(","))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destination {
    pub address: Ipv4Addr,
    pub length: u8,
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (address, length) = text.split_once('/').unwrap_or((text, "32"));
        let (Ok(address), Ok(length @ ..=32)) = (address.parse::<Ipv4Addr>(), length.parse::<u8>())
        else {
            return Err(format!("{text:?} is not an IPv4 prefix: write it as 203.0.113.0/24"));
        };
        let network = address.to_bits() & !u32::MAX.checked_shr(length.into()).unwrap_or(0);
        if network != address.to_bits() {
            let network = Ipv4Addr::from(network);
            return Err(format!("{text} has host bits set: write {network}/{length}"));
        }
        Ok(Self { address, length })
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.address, self.length)
    }
}

serialize_as_text!(Groups, Destination);
deserialize_from_text!(Flow, Percent, Groups, Destination);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flows_are_read_as_people_write_them() {
        for text in ["2.5G", "2.5g", "2.5Gbps", "2500M", "2.5 Gbit/s", "2.5Gb/s", "2500000000"] {
            assert_eq!(text.parse(), Ok(Flow(2_500_000_000)), "{text}");
        }
        for text in ["", "G", "0", "-1G", "1e9", "25GB", "25GB/s", "25GBps", "1.2.3G", "25X", "9é"]
        {
            assert!(text.parse::<Flow>().is_err(), "{text}");
        }
    }

    #[test]
    fn groups_are_bit_numbers_or_masks() {
        assert_eq!("40, 0x9,3".parse(), Ok(Groups(vec![0, 3, 40])));
        for text in ["", "0x0", "red", "2016", "1,"] {
            assert!(text.parse::<Groups>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_prefix_is_one_that_the_kernel_takes() {
        for (text, read) in [("192.0.2.1", "192.0.2.1/32"), ("0.0.0.0/0", "0.0.0.0/0")] {
            assert_eq!(text.parse::<Destination>().unwrap().to_string(), read);
        }
        assert!("192.0.2.1/24".parse::<Destination>().unwrap_err().contains("192.0.2.0/24"));
        assert!("192.0.2.0/33".parse::<Destination>().is_err());
    }
}
