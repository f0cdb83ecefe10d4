//! Authentication keys.

use std::fmt;
use std::net::Ipv4Addr;

use serde::Deserialize;

use super::digest::Hash;
use crate::model::{Domain, Level};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub algorithm: Algorithm,
    /// Only an OSPFv2 key's exceeds 16 bits.
    pub id: Option<u32>,
    pub secret: Secret,
    pub protocol: Protocol,
    pub level: Option<Level>,
    pub area: Option<Ipv4Addr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "AlgorithmName")]
pub enum Algorithm {
    Cleartext,
    /// OSPFv2's (RFC 2328 Appendix D.3), which is not an HMAC.
    KeyedMd5,
    Hmac(Hash),
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum AlgorithmName {
    Cleartext,
    Md5,
    HmacMd5,
    #[serde(rename = "hmac-sha-1")]
    Sha1,
    #[serde(rename = "hmac-sha-224")]
    Sha224,
    #[serde(rename = "hmac-sha-256")]
    Sha256,
    #[serde(rename = "hmac-sha-384")]
    Sha384,
    #[serde(rename = "hmac-sha-512")]
    Sha512,
}

impl From<AlgorithmName> for Algorithm {
    fn from(name: AlgorithmName) -> Self {
        match name {
            AlgorithmName::Cleartext => Self::Cleartext,
            AlgorithmName::Md5 => Self::KeyedMd5,
            AlgorithmName::HmacMd5 => Self::Hmac(Hash::Md5),
            AlgorithmName::Sha1 => Self::Hmac(Hash::Sha1),
            AlgorithmName::Sha224 => Self::Hmac(Hash::Sha224),
            AlgorithmName::Sha256 => Self::Hmac(Hash::Sha256),
            AlgorithmName::Sha384 => Self::Hmac(Hash::Sha384),
            AlgorithmName::Sha512 => Self::Hmac(Hash::Sha512),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Isis,
    Ospfv2,
    Ospfv3,
}

/// Cannot be printed by accident.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "String")]
pub struct Secret(pub(crate) Vec<u8>);

impl Secret {
    pub fn octets(&self) -> &[u8] {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into_bytes())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("(hidden)")
    }
}

impl Key {
    /// Whether packets of this database must verify, and may do so under this key.
    pub fn covers(&self, domain: Domain) -> bool {
        match (self.protocol, domain) {
            (Protocol::Isis, Domain::Isis { level, .. }) => {
                self.level.is_none_or(|own| own == level)
            }
            (Protocol::Ospfv2, Domain::Ospfv2 { area, .. })
            | (Protocol::Ospfv3, Domain::Ospfv3 { area, .. }) => {
                self.area.is_none_or(|own| own == area)
            }
            _ => false,
        }
    }
}
