//! `[bgp-ls]`: the BGP-LS speaker and its peers.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use serde::de::{self, Deserializer};
use toml::Spanned;

use super::Invalid;
use super::error::within;
use super::key::{self, Files};
use crate::wire::key::Secret;

const BGP_PORT: u16 = 179;
const AS_TRANS: u32 = 23_456;
/// RFC 4271 §10.
const HOLD_TIME: u16 = 90;
/// RFC 9687 §6.
const LEAST_SEND_HOLD_TIME: u32 = 480;
const CONNECT_RETRY: u32 = 60;
/// Linux's limit.
pub const MAX_TCP_MD5_SECRET: usize = 80;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct BgpLs {
    #[serde(deserialize_with = "as_number")]
    pub asn: u32,
    #[serde(deserialize_with = "bgp_identifier")]
    pub router_id: Ipv4Addr,
    /// The Identifier field of every NLRI (RFC 9552 §5.2).
    #[serde(default)]
    pub instance_id: u64,
    /// The deprecated TLV 513, for networks whose other producers send it.
    pub bgp_ls_identifier: Option<u32>,
    #[serde(default, rename = "peer")]
    peers: Vec<Spanned<BgpPeer>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct BgpPeer {
    address: IpAddr,
    port: Option<u16>,
    #[serde(deserialize_with = "as_number")]
    pub asn: u32,
    pub source_address: Option<IpAddr>,
    hold_time: Option<u16>,
    #[serde(default, deserialize_with = "within::<1, 86_400, _, _>")]
    send_hold_time: Option<u32>,
    #[serde(default, deserialize_with = "within::<1, 3600, _, _>")]
    connect_retry: Option<u32>,
    default_routes: Option<bool>,
    /// For TCP MD5 (RFC 2385).
    pub secret: Option<Secret>,
    secret_file: Option<PathBuf>,
}

impl BgpLs {
    pub fn peers(&self) -> impl Iterator<Item = &BgpPeer> {
        self.peers.iter().map(Spanned::get_ref)
    }

    /// Checks the table, and reads any secret files.
    pub(super) fn complete(table: &mut Spanned<Self>, files: Files<'_>) -> Result<(), Invalid> {
        let mut seen = std::collections::BTreeSet::new();
        for peer in &mut table.get_mut().peers {
            let span = peer.span();
            let peer = peer.get_mut();
            peer.complete(files).map_err(|why| Invalid::new(span.clone(), why))?;
            if !seen.insert(peer.endpoint()) {
                return Err(Invalid::new(
                    span,
                    format!("peer {} is listed twice", peer.endpoint()),
                ));
            }
        }
        Ok(())
    }
}

impl BgpPeer {
    pub fn endpoint(&self) -> SocketAddr {
        SocketAddr::new(self.address, self.port.unwrap_or(BGP_PORT))
    }

    /// The hold time to offer, in seconds.
    pub fn hold_time(&self) -> u16 {
        self.hold_time.unwrap_or(HOLD_TIME)
    }

    /// How long the peer may accept nothing before it is dropped.
    pub fn send_hold_time(&self) -> Duration {
        let default = LEAST_SEND_HOLD_TIME.max(2 * u32::from(self.hold_time()));
        Duration::from_secs(self.send_hold_time.unwrap_or(default).into())
    }

    /// The longest wait between attempts to connect.
    pub fn connect_retry(&self) -> Duration {
        Duration::from_secs(self.connect_retry.unwrap_or(CONNECT_RETRY).into())
    }

    /// Whether the peer is sent prefixes of length zero, which gobgpd 3.10 takes for malformed.
    pub fn default_routes(&self) -> bool {
        self.default_routes.unwrap_or(true)
    }

    fn complete(&mut self, files: Files<'_>) -> Result<(), String> {
        self.secret = key::secret(self.secret.take(), self.secret_file.as_deref(), files)?;
        self.address = self.address.to_canonical();
        self.source_address = self.source_address.map(|source| source.to_canonical());
        let address = self.address;
        let secret_length = self.secret.as_ref().map(|secret| secret.octets().len());
        let rules = [
            (
                address.is_unspecified()
                    || address.is_multicast()
                    || address == Ipv4Addr::BROADCAST,
                "`address` must be one router's address",
            ),
            (
                matches!(address, IpAddr::V6(address) if address.is_unicast_link_local()),
                "a link-local `address` names no interface: use the peer's global address",
            ),
            (self.port == Some(0), "`port` cannot be 0: BGP's own is 179"),
            (
                self.source_address.is_some_and(|source| source.is_ipv4() != address.is_ipv4()),
                "`source-address` and `address` must both be IPv4 or both IPv6",
            ),
            (
                matches!(self.hold_time, Some(1 | 2)),
                "`hold-time` is 0, for no keepalives, or at least 3 seconds (RFC 4271 §4.2)",
            ),
            (
                self.send_hold_time().as_secs() <= self.hold_time().into(),
                "`send-hold-time` must be longer than `hold-time`, which is 90 unless set (RFC 9687 §4.4)",
            ),
            (
                secret_length.is_some_and(|length| !(1..=MAX_TCP_MD5_SECRET).contains(&length)),
                "TCP MD5 takes a secret of 1 to 80 octets",
            ),
        ];
        rules.into_iter().find(|(broken, _)| *broken).map_or(Ok(()), |(_, why)| Err(why.into()))
    }
}

/// A number, or either of RFC 5396's spellings in quotes.
fn as_number<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let dotted = |(high, low): (&str, &str)| {
        Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?))
    };
    let asn = match toml::Value::deserialize(input)? {
        toml::Value::Integer(number) => number.try_into().ok(),
        toml::Value::String(text) => text.split_once('.').map_or(text.parse().ok(), dotted),
        _ => None,
    };
    match asn {
        Some(AS_TRANS) => Err(de::Error::custom(
            "23456 only stands in for a four-octet AS number: write the number itself",
        )),
        Some(asn @ 1..) => Ok(asn),
        _ => Err(de::Error::custom(
            "an AS number is from 1 to 4294967295, or dotted and in quotes, as in \"1.10\"",
        )),
    }
}

fn bgp_identifier<'de, D: Deserializer<'de>>(input: D) -> Result<Ipv4Addr, D::Error> {
    Some(Ipv4Addr::deserialize(input)?).filter(|id| !id.is_unspecified()).ok_or_else(|| {
        de::Error::custom("`router-id` cannot be 0.0.0.0: use one of this router's IPv4 addresses")
    })
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    fn with_peer(lines: &str) -> Result<Config, String> {
        let text =
            format!("[bgp-ls]\nasn = '1.10'\nrouter-id = '192.0.2.1'\n[[bgp-ls.peer]]\n{lines}");
        Config::parse(&text).map_err(|error| error.to_string())
    }

    #[test]
    fn peers_may_come_first_and_have_defaults() {
        let text = "[[bgp-ls.peer]]\naddress = '192.0.2.9'\nasn = 64512\n[bgp-ls]\nasn = '1.10'\nrouter-id = '192.0.2.1'";
        let table = Config::parse(text).unwrap().bgp_ls.unwrap().into_inner();
        let peer = table.peers().next().unwrap();
        assert_eq!((table.asn, peer.endpoint().port(), peer.hold_time()), (65_546, 179, 90));
    }

    #[test]
    fn an_error_gives_the_line_and_never_the_secret() {
        let good = "address = '192.0.2.9'\nasn = 1";
        let cases = [
            ("address = '192.0.2.9'\nasn = 0".to_owned(), ["line 6", "from 1 to"]),
            ("address = '192.0.2.9'\nasn = 1.10".to_owned(), ["line 6", "in quotes"]),
            ("address = '192.0.2.9'\nasn = 23456".to_owned(), ["line 6", "stands in"]),
            ("address = '192.0.2.9'".to_owned(), ["line 4", "`asn`"]),
            ("address = 'fe80::1'\nasn = 1".to_owned(), ["line 4", "link-local"]),
            ("address = '224.0.0.5'\nasn = 1".to_owned(), ["line 4", "one router's"]),
            (format!("{good}\nport = 0"), ["line 4", "179"]),
            (format!("{good}\nhold-time = 2"), ["line 4", "at least 3"]),
            (format!("{good}\nsend-hold-time = 90"), ["line 4", "longer than"]),
            (format!("{good}\nholdtime = 9"), ["line 7", "did you mean `hold-time`"]),
            (format!("{good}\nsource-address = '::1'"), ["line 4", "both"]),
            (format!("{good}\nsecret = '{}'", "90210".repeat(17)), ["line 4", "80 octets"]),
            (format!("{good}\nsecret = 90210"), ["line 7", "not shown"]),
            (format!("{good}\nsecret-file = 'absent'"), ["line 4", "absent"]),
            (format!("{good}\n[[bgp-ls.peer]]\n{good}\nport = 179"), ["line 7", "twice"]),
        ];
        for (lines, expected) in cases {
            let error = with_peer(&lines).unwrap_err();
            assert!(expected.iter().all(|part| error.contains(part)), "{error}");
            assert!(!error.contains("90210"), "{error}");
        }
    }
}
