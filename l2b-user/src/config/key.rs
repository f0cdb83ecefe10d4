//! `[[key]]`: authentication keys.

use std::fmt;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::model::{Domain, Level};
use crate::wire::digest::Hash;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub algorithm: Algorithm,
    /// Only an OSPFv2 key's exceeds 16 bits.
    pub id: Option<u32>,
    pub secret: Secret,
    protocol: Protocol,
    level: Option<Level>,
    area: Option<Ipv4Addr>,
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
enum Protocol {
    #[default]
    Isis,
    Ospfv2,
    Ospfv3,
}

/// Cannot be printed by accident.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "String")]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn octets(&self) -> &[u8] {
        &self.0
    }

    /// A secret given in place or as a file, whose path is relative to `directory`.
    pub fn resolve(
        inline: Option<Self>,
        file: Option<&Path>,
        directory: &Path,
    ) -> Result<Option<Self>, String> {
        let Some(file) = file else { return Ok(inline) };
        if inline.is_some() {
            return Err("give the secret in place or as a file, not both".to_owned());
        }
        let path = directory.join(file);
        let bytes = super::read_bounded(&path)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let line = bytes.strip_suffix(b"\n").unwrap_or(&bytes);
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        Ok(Some(Self(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).to_vec())))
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

/// A key as the file has it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Written {
    algorithm: Algorithm,
    id: Option<u32>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    #[serde(default)]
    protocol: Protocol,
    level: Option<Level>,
    area: Option<Ipv4Addr>,
}

impl Written {
    pub fn resolve(self, directory: &Path) -> Result<Key, String> {
        let Self { algorithm, id, protocol, level, area, .. } = self;
        let secret = Secret::resolve(self.secret, self.secret_file.as_deref(), directory)?;
        let secret = secret.ok_or("this key needs `secret` or `secret-file`")?;
        let (needs_id, longest) = match (protocol, algorithm) {
            (Protocol::Isis, Algorithm::KeyedMd5) => {
                Err("`md5` is OSPFv2's: write `hmac-md5`, or add protocol = \"ospfv2\"")?
            }
            (Protocol::Isis, Algorithm::Cleartext | Algorithm::Hmac(Hash::Md5)) => (false, 254),
            (_, Algorithm::Hmac(Hash::Md5)) => Err("OSPF has no `hmac-md5`: OSPFv2's is `md5`")?,
            (_, Algorithm::Hmac(_)) => (true, 1024),
            (Protocol::Ospfv2, Algorithm::Cleartext) => (false, 8),
            (Protocol::Ospfv2, Algorithm::KeyedMd5) => (true, 16),
            (Protocol::Ospfv3, _) => {
                Err("OSPFv3's trailer needs one of the hmac-sha algorithms (RFC 7166)")?
            }
        };
        let isis = protocol == Protocol::Isis;
        let rules = [
            (
                needs_id && id.is_none(),
                "this algorithm needs the key's `id`, as the routers have it",
            ),
            (
                algorithm == Algorithm::KeyedMd5 && id > Some(255),
                "an `md5` key's `id` is at most 255",
            ),
            (
                protocol != Protocol::Ospfv2 && id > Some(u16::MAX.into()),
                "an IS-IS or OSPFv3 key's `id` is at most 65535",
            ),
            (isis && area.is_some(), "`area` is for OSPF keys: add `protocol`, or use `level`"),
            (!isis && level.is_some(), "`level` is for IS-IS keys: use `area`"),
        ];
        if let Some((_, why)) = rules.into_iter().find(|(broken, _)| *broken) {
            return Err(why.to_owned());
        }
        if !(1..=longest).contains(&secret.0.len()) {
            return Err(format!("this algorithm takes a secret of 1 to {longest} octets"));
        }
        Ok(Key { algorithm, id, secret, protocol, level, area })
    }
}
