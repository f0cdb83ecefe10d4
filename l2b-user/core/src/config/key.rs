//! `[[key]]`: authentication keys.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::model::Level;
use crate::wire::digest::Hash;
use crate::wire::key::{Algorithm, Key, Protocol, Secret};

/// Gives the contents of a file that the configuration names, or why it cannot be read.
pub type Files<'a> = &'a dyn Fn(&Path) -> Result<Vec<u8>, String>;

/// A secret given in place or as a file.
pub(super) fn secret(
    inline: Option<Secret>,
    file: Option<&Path>,
    files: Files<'_>,
) -> Result<Option<Secret>, String> {
    let Some(file) = file else { return Ok(inline) };
    if inline.is_some() {
        return Err("give the secret in place or as a file, not both".to_owned());
    }
    let bytes = files(file)?;
    let line = bytes.strip_suffix(b"\n").unwrap_or(&bytes);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    Ok(Some(Secret(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).to_vec())))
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
    pub fn resolve(self, files: Files<'_>) -> Result<Key, String> {
        let Self { algorithm, id, protocol, level, area, .. } = self;
        let secret = secret(self.secret, self.secret_file.as_deref(), files)?;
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
