//! `[[bundle]]`: a bond or a set of ports, and settings for its members.

use std::collections::HashSet;
use std::ops::Range;

use serde::Deserialize;
use toml::Spanned;

use super::Invalid;
use super::error::within;
use crate::model::{Label, LinkId, Mac};

/// An interface's name, and where the file gives it.
#[derive(Clone, Debug, Deserialize)]
pub struct Interface(Spanned<String>);

impl Interface {
    pub fn as_str(&self) -> &str {
        self.0.get_ref()
    }

    pub fn span(&self) -> Range<usize> {
        self.0.span()
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Bundle {
    pub name: Interface,
    #[serde(default)]
    pub members: Vec<MemberSettings>,
    pub neighbor_mac: Option<Mac>,
    #[serde(default, deserialize_with = "within::<1, 4094, _, _>")]
    pub vlan: Option<u32>,
    pub lag_indication: Option<bool>,
    /// The far end's LACP port numbers are known to be its link identifiers.
    #[serde(default)]
    pub trust_lacp_ports: bool,
    pub admin_group: Option<u32>,
    #[serde(default, deserialize_with = "within::<0, 0xff_ffff, _, _>")]
    pub te_metric: Option<u32>,
    #[serde(default, deserialize_with = "within::<0, 0xff_ffff, _, _>")]
    pub delay_us: Option<u32>,
    pub measure: Option<super::Measure>,
    pub bfd: Option<super::Bfd>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct MemberSettings {
    pub port: Interface,
    pub link_id: Option<LinkId>,
    pub remote_id: Option<LinkId>,
    pub label: Option<Label>,
    pub ipv6_label: Option<Label>,
    /// In place of the speed that the kernel reports.
    pub speed_mbps: Option<u32>,
    pub admin_group: Option<u32>,
    #[serde(default, deserialize_with = "within::<0, 0xff_ffff, _, _>")]
    pub te_metric: Option<u32>,
    #[serde(default, deserialize_with = "within::<0, 0xff_ffff, _, _>")]
    pub delay_us: Option<u32>,
}

impl Bundle {
    pub(super) fn named(name: &str) -> Self {
        Self {
            name: Interface(Spanned::new(0..0, name.to_owned())),
            members: Vec::new(),
            neighbor_mac: None,
            vlan: None,
            lag_indication: None,
            trust_lacp_ports: false,
            admin_group: None,
            te_metric: None,
            delay_us: None,
            measure: None,
            bfd: None,
        }
    }

    pub fn settings(&self, port: &str) -> Option<&MemberSettings> {
        self.members.iter().find(|member| member.port.as_str() == port)
    }
}

impl MemberSettings {
    pub fn fixed_labels(&self) -> impl Iterator<Item = Label> {
        self.label.into_iter().chain(self.ipv6_label)
    }
}

pub(super) fn check(bundles: &[Bundle], ports: &[Interface]) -> Result<(), Invalid> {
    let members = || bundles.iter().flat_map(|bundle| &bundle.members);
    let mut taken = HashSet::new();
    let mut once = |at: &Interface, what: String, advice: &str| match taken.insert(what.clone()) {
        true => Ok(()),
        false => Err(Invalid::new(at.span(), format!("{what} appears twice: {advice}"))),
    };
    for name in ports
        .iter()
        .chain(bundles.iter().map(|bundle| &bundle.name))
        .chain(members().map(|member| &member.port))
    {
        once(name, format!("interface `{}`", name.as_str()), "list it once")?;
    }
    for bundle in bundles {
        if bundle.neighbor_mac.is_some_and(|mac| !mac.is_unicast()) {
            return Err(Invalid::new(
                bundle.name.span(),
                "this bundle's neighbor-mac must be a unicast address",
            ));
        }
    }
    for member in members() {
        let invalid = |why: &str| Err(Invalid::new(member.port.span(), why));
        if [member.link_id, member.remote_id].contains(&Some(LinkId(0))) {
            return invalid(
                "a link identifier of 0 means unknown (RFC 4202 §2.1): choose another, or leave it out",
            );
        }
        if member.fixed_labels().any(Label::is_reserved) {
            return invalid("labels 0 to 15 are reserved (RFC 3032 §2.1): choose another");
        }
        if let Some(id) = member.link_id {
            once(
                &member.port,
                format!("link-id {id}"),
                "each port on a router needs its own (RFC 4202 §2.1)",
            )?;
        }
        for label in member.fixed_labels() {
            once(&member.port, format!("label {label}"), "each member needs its own")?;
        }
    }
    Ok(())
}
