//! A bundle's `bfd` table.

use std::net::IpAddr;

use serde::Deserialize;

use super::error::within;
use super::{Config, Invalid};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Bfd {
    pub local: Option<IpAddr>,
    pub peer: Option<IpAddr>,
    #[serde(deserialize_with = "within::<50, 60_000, _, _>")]
    pub interval_ms: u32,
    #[serde(deserialize_with = "within::<1, 255, _, _>")]
    pub multiplier: u32,
    /// A member stays out of use until its session has come up.
    pub strict: bool,
}

impl Default for Bfd {
    fn default() -> Self {
        Self { local: None, peer: None, interval_ms: 300, multiplier: 3, strict: false }
    }
}

pub(super) fn check(config: &Config) -> Result<(), Invalid> {
    for bundle in &config.bundles {
        let Some(Bfd { local, peer, .. }) = bundle.bfd else { continue };
        let is_no_host = |it: &IpAddr| it.is_multicast() || it.is_unspecified() || it.is_loopback();
        let why = match local.zip(peer) {
            _ if config.passive => "sends packets, which `passive` forbids: remove one of the two",
            _ if local.iter().chain(&peer).any(is_no_host) => {
                "needs unicast addresses that can be used on a link, as `local` and `peer`"
            }
            Some((local, peer)) if local.is_ipv4() != peer.is_ipv4() => {
                "has a `local` and a `peer` of different families: make both IPv4, or both IPv6"
            }
            Some((local, peer)) if local == peer => "has the same address as `local` and `peer`",
            _ => continue,
        };
        return Err(Invalid::new(bundle.name.span(), format!("this bundle's `bfd` {why}")));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(top: &str, keys: &str) -> Result<Option<Bfd>, String> {
        let config = Config::parse(&format!("{top}\n[[bundle]]\nname = 'b'\nbfd = {{ {keys} }}"));
        config.map(|config| config.bundles[0].bfd).map_err(|error| error.0)
    }

    #[test]
    fn an_empty_table_takes_the_defaults_and_each_mistake_is_named() {
        assert_eq!(parse("", ""), Ok(Some(Bfd::default())));
        for (top, keys, words) in [
            ("passive = true", "", "`passive` forbids"),
            ("", "peer = '224.0.0.5'", "unicast"),
            ("", "local = '192.0.2.1', peer = 'fe80::2'", "different families"),
            ("", "local = '192.0.2.1', peer = '192.0.2.1'", "same address"),
            ("", "interval-ms = 49", "between 50 and 60000"),
            ("", "multiplier = 0", "between 1 and 255"),
            ("", "intervall-ms = 50", "interval-ms"),
        ] {
            let error = parse(top, keys).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }
}
