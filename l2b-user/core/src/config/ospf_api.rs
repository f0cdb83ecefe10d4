//! `[ospf-api]`: where the local `ospfd -a` listens.

use std::net::{Ipv4Addr, SocketAddrV4};

use serde::de::Error;
use serde::{Deserialize, Deserializer};

const DEFAULT_PORT: u16 = 2607;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct OspfApi {
    #[serde(deserialize_with = "address")]
    pub address: SocketAddrV4,
}

impl Default for OspfApi {
    fn default() -> Self {
        Self { address: SocketAddrV4::new(Ipv4Addr::LOCALHOST, DEFAULT_PORT) }
    }
}

/// Only on loopback: ospfd connects back to its client, and does nothing else until that ends.
fn address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddrV4, D::Error> {
    let text = String::deserialize(input)?;
    let bare = |_| text.parse().map(|ip| SocketAddrV4::new(ip, DEFAULT_PORT));
    let address: Option<SocketAddrV4> = text.parse().or_else(bare).ok();
    address.filter(|address| address.ip().is_loopback() && address.port() != 0).ok_or_else(|| {
        D::Error::custom(format!(
            "{text:?} is not an IPv4 loopback address, which the local ospfd's must be: write it \
             as \"127.0.0.1:{DEFAULT_PORT}\""
        ))
    })
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn the_api_is_off_by_default_and_only_ever_on_loopback() {
        let address = |text: &str| {
            let config = Config::parse(text).map_err(|error| error.to_string())?;
            Ok::<_, String>(config.ospf_api.map(|api| api.address.to_string()))
        };
        assert_eq!(address(""), Ok(None));
        assert_eq!(address("[ospf-api]"), Ok(Some("127.0.0.1:2607".into())));
        assert_eq!(address("[ospf-api]\naddress = '127.0.0.2'"), Ok(Some("127.0.0.2:2607".into())));
        for bad in ["192.0.2.1:2607", "[::1]:2607", "localhost", "127.0.0.1:0"] {
            let error = address(&format!("[ospf-api]\naddress = '{bad}'")).unwrap_err();
            assert!(error.contains("line 2") && error.contains("127.0.0.1:2607"), "{error}");
        }
    }
}
