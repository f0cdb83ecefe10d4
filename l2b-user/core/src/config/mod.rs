//! The configuration file.

mod bfd;
mod bgp_ls;
mod bundle;
mod code_points;
mod error;
mod explain;
mod key;
mod measure;
mod metrics;
mod originate;
mod ospf_api;
mod sizes;
#[cfg(test)]
mod tests;
mod unused;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

pub use bfd::Bfd;
pub use bgp_ls::*;
pub use bundle::{Bundle, Interface};
pub use code_points::CodePoints;
pub use error::{ConfigError, Invalid, suggestion};
pub use key::Files;
pub use measure::{Figure, Measure, Thresholds};
pub use metrics::*;
pub use originate::Originate;
pub use ospf_api::OspfApi;
use serde::Deserialize;
pub use sizes::Sizes;
use toml::Spanned;

use crate::model::{Label, SystemId};
use crate::wire::key::Key;

/// The default, in seconds.
const MEMBER_DOWN_HOLD: u16 = 30;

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
    member_down_hold: Option<Spanned<u16>>,
    kernel_routes: Option<bool>,
    #[serde(rename = "bundle")]
    pub bundles: Vec<Bundle>,
    #[serde(rename = "key")]
    written_keys: Vec<Spanned<key::Written>>,
    #[serde(skip)]
    pub keys: Vec<Key>,
    originate: Option<Spanned<Originate>>,
    pub ospf_api: Option<OspfApi>,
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
    /// Reads a file's contents. `name` is for messages.
    pub fn read(bytes: &[u8], name: String, files: Files<'_>) -> Result<Self, ConfigError> {
        let text = &decode_text(bytes).map_err(|line| {
            ConfigError(format!("{name}, line {line}: unknown encoding: save it as UTF-8"))
        })?;
        let source = error::Source::new(name, text);
        let mut config: Self =
            toml::from_str(text).map_err(|error| source.explain(text, &error))?;
        config.source = source;
        config.complete(text, files).map_err(|invalid| config.error(invalid))?;
        Ok(config)
    }

    /// For a text that names no secret file.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        Self::read(text.as_bytes(), "l2b.toml".to_owned(), &|path| {
            Err(format!("cannot read {}", path.display()))
        })
    }

    fn complete(&mut self, text: &str, files: Files<'_>) -> Result<(), Invalid> {
        for written in std::mem::take(&mut self.written_keys) {
            let span = written.span();
            self.keys
                .push(written.into_inner().resolve(files).map_err(|why| Invalid::new(span, why))?);
        }
        bundle::check(&self.bundles, &self.ports)?;
        measure::check(self)?;
        bfd::check(self)?;
        if let Some(originate) = &self.originate {
            Originate::check(originate, self, text)?;
        }
        if let Some(bgp_ls) = &mut self.bgp_ls {
            BgpLs::complete(bgp_ls, files)?;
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

    /// `[originate]`, unless it says to send nothing into the IGP.
    pub fn flooding(&self) -> Option<&Originate> {
        self.originate().filter(|settings| settings.flood)
    }

    /// The names that have to be interfaces.
    pub fn interface_names(&self) -> BTreeSet<&str> {
        let bonds = self.bundles.iter().filter(|bundle| bundle.members.is_empty());
        let members = self.bundles.iter().flat_map(|bundle| &bundle.members);
        let names = bonds.map(|bond| &bond.name).chain(members.map(|member| &member.port));
        names.chain(&self.ports).map(|name| name.as_str()).collect()
    }

    /// The labels that members are given by name, each with its port.
    pub fn fixed_labels(&self) -> impl Iterator<Item = (&Interface, Label)> {
        let members = self.bundles.iter().flat_map(|bundle| &bundle.members);
        members.flat_map(|member| member.fixed_labels().map(|label| (&member.port, label)))
    }

    /// How long `on-member-down = "bundle"` keeps a lost member's label working.
    pub fn member_down_hold(&self) -> std::time::Duration {
        let seconds = self.member_down_hold.as_ref().map_or(MEMBER_DOWN_HOLD, |it| *it.get_ref());
        std::time::Duration::from_secs(seconds.into())
    }

    /// Whether member labels are mirrored in the kernel's MPLS table, where it has one.
    pub fn kernel_routes(&self) -> bool {
        self.kernel_routes.unwrap_or(true)
    }
}

/// UTF-8 or UTF-16, with or without a byte-order mark. The error is the line that is neither.
pub fn decode_text(bytes: &[u8]) -> Result<String, usize> {
    let line = |sound: &[u8]| 1 + sound.iter().filter(|octet| **octet == b'\n').count();
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let mut text = String::new();
        for character in char::decode_utf16(bytes.as_chunks().0.iter().map(|pair| unit(*pair))) {
            text.push(character.map_err(|_| line(text.as_bytes()))?);
        }
        Ok(text)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => (str::from_utf8(bytes).map(str::to_owned))
            .map_err(|error| line(&bytes[..error.valid_up_to()])),
    }?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}
