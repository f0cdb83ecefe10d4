//! `[metrics]`: the Prometheus endpoint.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::de::Error;
use serde::{Deserialize, Deserializer};

const DEFAULT_PORT: u16 = 9668;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Metrics {
    #[serde(deserialize_with = "address")]
    pub listen: SocketAddr,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into() }
    }
}

/// An IP address, with or without a port.
fn address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(input)?;
    let bare = |_| text.parse::<IpAddr>().map(|ip| (ip, DEFAULT_PORT).into());
    let address: Option<SocketAddr> = text.parse().or_else(bare).ok();
    address.filter(|address| address.port() != 0).ok_or_else(|| {
        D::Error::custom(format!(
            "{text:?} is not an address to listen on: write it as \
             \"127.0.0.1:{DEFAULT_PORT}\" or \"[::1]:{DEFAULT_PORT}\""
        ))
    })
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    fn listen(text: &str) -> Result<Option<String>, String> {
        let config = Config::parse(text).map_err(|error| error.to_string())?;
        Ok(config.metrics.map(|metrics| metrics.get_ref().listen.to_string()))
    }

    #[test]
    fn metrics_are_off_by_default_and_on_loopback_unless_moved() {
        assert_eq!(listen(""), Ok(None));
        assert_eq!(listen("[metrics]"), Ok(Some("127.0.0.1:9668".into())));
        assert_eq!(listen("[metrics]\nlisten = '::'"), Ok(Some("[::]:9668".into())));
        assert_eq!(listen("[metrics]\nlisten = '192.0.2.1:80'"), Ok(Some("192.0.2.1:80".into())));
        for bad in ["router:80", ":80", "127.0.0.1:0"] {
            let error = listen(&format!("[metrics]\nlisten = '{bad}'")).unwrap_err();
            assert!(error.contains("line 2") && error.contains("127.0.0.1:9668"), "{error}");
        }
    }
}
