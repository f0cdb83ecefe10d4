//! The configuration file.

mod bgp_ls;
mod bundle;
mod code_points;
mod error;
mod key;
mod metrics;
mod originate;
mod sizes;

use std::net::Ipv4Addr;
use std::path::Path;

pub use bgp_ls::*;
pub use bundle::{Bundle, Interface};
pub use code_points::CodePoints;
pub use error::{ConfigError, Invalid, suggestion};
pub use key::{Algorithm, Key, Secret};
pub use metrics::*;
pub use originate::Originate;
use serde::Deserialize;
pub use sizes::Sizes;
use toml::Spanned;

use crate::model::SystemId;

pub const DEFAULT_PATH: &str = "/etc/l2b/l2b.toml";
const MAX_FILE: u64 = 4 << 20;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub system_id: Option<SystemId>,
    /// This router's OSPF router ID.
    pub router_id: Option<Ipv4Addr>,
    pub ports: Vec<Interface>,
    pub passive: bool,
    pub xdp_mode: XdpMode,
    pub on_member_down: OnMemberDown,
    member_down_hold: Option<u16>,
    kernel_routes: Option<bool>,
    #[serde(rename = "bundle")]
    pub bundles: Vec<Bundle>,
    #[serde(rename = "key")]
    written_keys: Vec<Spanned<key::Written>>,
    #[serde(skip)]
    pub keys: Vec<Key>,
    originate: Option<Spanned<Originate>>,
    pub code_points: CodePoints,
    pub maps: Sizes,
    pub bgp_ls: Option<Spanned<BgpLs>>,
    pub metrics: Option<Spanned<Metrics>>,
    /// The file's name and where its lines start, for errors found later.
    #[serde(skip)]
    source: error::Source,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum XdpMode {
    /// Native where the driver can, else generic.
    #[default]
    Auto,
    Native,
    Generic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnMemberDown {
    #[default]
    Drop,
    Bundle,
}

impl Config {
    /// Reads the file that was named. With none named, the default file may be absent.
    pub fn load(path: Option<&Path>) -> Result<Self, ConfigError> {
        let file = path.unwrap_or(Path::new(DEFAULT_PATH));
        match read_bounded(file) {
            Ok(bytes) => {
                let name = file.display().to_string();
                let text = decode_text(&bytes)
                    .ok_or_else(|| ConfigError(format!("{name} is not text: save it as UTF-8")))?;
                Self::parse_named(&text, name, file.parent().unwrap_or(file))
            }
            Err(error) if path.is_none() && error.kind() == std::io::ErrorKind::NotFound => {
                Ok(Self::default())
            }
            Err(error) => Err(ConfigError(format!("cannot read {}: {error}", file.display()))),
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        Self::parse_named(text, "l2b.toml".to_owned(), Path::new("."))
    }

    fn parse_named(text: &str, name: String, directory: &Path) -> Result<Self, ConfigError> {
        let source = error::Source::new(name, text);
        let mut config: Self =
            toml::from_str(text).map_err(|error| source.explain(text, &error))?;
        config.source = source;
        config.complete(directory).map_err(|invalid| config.error(invalid))?;
        Ok(config)
    }

    fn complete(&mut self, directory: &Path) -> Result<(), Invalid> {
        for written in std::mem::take(&mut self.written_keys) {
            let span = written.span();
            self.keys.push(
                written.into_inner().resolve(directory).map_err(|why| Invalid::new(span, why))?,
            );
        }
        bundle::check(&self.bundles, &self.ports)?;
        if let Some(originate) = &self.originate {
            originate.get_ref().check(self).map_err(|why| Invalid::new(originate.span(), why))?;
        }
        if let Some(bgp_ls) = &mut self.bgp_ls {
            BgpLs::complete(bgp_ls, directory)?;
        }
        Ok(())
    }

    /// Adds the bonds named on the command line.
    pub fn with_bonds(mut self, bonds: &[String]) -> Self {
        for bond in bonds {
            self.ports.retain(|port| port.as_str() != bond);
            if self.bundles.iter().all(|bundle| bundle.name.as_str() != bond) {
                self.bundles.push(Bundle::named(bond));
            }
        }
        self
    }

    /// Gives a complaint its file and line.
    pub fn error(&self, invalid: Invalid) -> ConfigError {
        self.source.locate(invalid)
    }

    pub fn originate(&self) -> Option<&Originate> {
        self.originate.as_ref().map(Spanned::get_ref)
    }

    /// How long `on-member-down = "bundle"` keeps a lost member's label working.
    pub fn member_down_hold(&self) -> std::time::Duration {
        std::time::Duration::from_secs(self.member_down_hold.unwrap_or(30).into())
    }

    /// Whether member labels are mirrored in the kernel's MPLS table, where it has one.
    pub fn kernel_routes(&self) -> bool {
        self.kernel_routes.unwrap_or(true)
    }
}

fn read_bounded(path: &Path) -> std::io::Result<Vec<u8>> {
    use std::io::Read;
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(std::io::Error::other(format!("it is larger than {} MiB", MAX_FILE >> 20)));
    }
    Ok(bytes)
}

/// UTF-8 with or without a byte-order mark, or UTF-16 with one.
fn decode_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        char::decode_utf16(rest.as_chunks().0.iter().map(|pair| unit(*pair)))
            .collect::<Result<_, _>>()
            .ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_crlf_and_upper_case_are_read() {
        let text = "\u{feff}system-id = \"00:00:00:00:00:AB\"\r\n[[bundle]]\r\nname = \"bond0\"\r\nneighbor-mac = \"0200.0000.00AB\"\r\n";
        let config = Config::parse(&decode_text(text.as_bytes()).unwrap()).unwrap();
        assert_eq!(config.system_id.unwrap().to_string(), "0000.0000.00ab");
        assert_eq!(config.bundles[0].neighbor_mac.unwrap().to_string(), "02:00:00:00:00:ab");
    }

    #[test]
    fn an_error_gives_the_line_the_cause_and_a_way_out() {
        let member = |extra: &str| {
            format!(
                "[[bundle]]\nname = 'b'\nmembers = [{{ port = 'a', {extra} }},\n{{ port = 'c', {extra} }}]"
            )
        };
        let cases = [
            ("\nsystem_id = '1'".to_owned(), ["line 2", "did you mean `system-id`"]),
            ("[originate]\nlabels = '15500-16500'".to_owned(), ["line 1", "24000-24999"]),
            ("[originate]\n\nlabels = '9-1'".to_owned(), ["line 3", "not a label range"]),
            (
                "passive = true\n[originate]\nlabels = '24000-24999'".to_owned(),
                ["line 2", "passive"],
            ),
            ("[code-points]\nisis-remote-id = 9".to_owned(), ["line 2", "assigned"]),
            ("[[key]]\nalgorithm = 'hmac-sha-1'\nsecret = 'x'".to_owned(), ["line 1", "`id`"]),
            ("[maps]\nlabels = 0".to_owned(), ["line 2", "between"]),
            (member("link-id = 1"), ["line 4", "link-id 1"]),
            (member("label = 24000"), ["line 4", "label 24000"]),
        ];
        for (text, expected) in cases {
            let error = Config::parse(&text).unwrap_err().to_string();
            assert!(expected.iter().all(|part| error.contains(part)), "{error}");
        }
    }

    #[test]
    fn no_error_or_debug_output_shows_a_secret() {
        for line in [
            "secret = 90210",
            "secret = x90210",
            "secret = \"90210",
            "secret = ['90210']",
            "secret 90210",
        ] {
            let error = Config::parse(&format!("[[key]]\nalgorithm = 'hmac-md5'\n{line}"))
                .unwrap_err()
                .to_string();
            assert!(error.contains("line 3") && !error.contains("90210"), "{error}");
        }
        let config = Config::parse("[[key]]\nalgorithm = 'hmac-md5'\nsecret = 'hunter'").unwrap();
        assert!(format!("{config:?}").contains("secret: (hidden)"));
    }
}
