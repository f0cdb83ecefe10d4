//! Frames and capture files, built from the specifications and from none of l2b's code.

pub mod backbone;
pub mod frame;
pub mod isis;
pub mod network;
pub mod ospf;
pub mod pcap;
pub mod stamp;
pub mod tlv25;

use std::fmt;
use std::str::FromStr;

use anyhow::Context;

pub use isis::{Key, Lsp};

/// An Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// `02:00:00:00:00:NN`, a locally administered address.
    pub const fn local(last: u8) -> Self {
        Self([2, 0, 0, 0, 0, last])
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}

impl FromStr for Mac {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let octets: Result<Vec<_>, _> =
            text.split(':').map(|octet| u8::from_str_radix(octet, 16)).collect();
        octets
            .ok()
            .and_then(|octets| octets.try_into().ok())
            .map(Self)
            .with_context(|| format!("{text:?} is no MAC address"))
    }
}

/// An IS-IS system ID, as a 48-bit number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SystemId(pub u64);

impl SystemId {
    pub fn octets(self) -> [u8; 6] {
        let [_, _, octets @ ..] = self.0.to_be_bytes();
        octets
    }
}

impl fmt::Display for SystemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.octets().chunks(2).map(hex).collect::<Vec<_>>().join("."))
    }
}

/// Bytes as Wireshark's hex stream.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
