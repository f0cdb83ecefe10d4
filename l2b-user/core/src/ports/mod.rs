//! Which ports the configuration covers, and what state they are in.

pub mod link;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use l2b_common::maps::Reach;
use link::{Kind, Link, Links};

use crate::config::{self, Config, ConfigError, Interface, Invalid, XdpMode};
use crate::drivers::{Caveat, Standing};
use crate::model::{LinkId, Mac, Tag, Tags};
use crate::problem::{Code, Problem};

/// What the IGP sees as one Ethernet: a bundle, or a port on its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct L3Interface {
    pub name: Arc<str>,
    /// Its place in `Config::bundles`.
    pub bundle: Option<usize>,
    /// Covered only because the IS-IS daemon runs on it.
    pub discovered: bool,
    /// `None` for a bundle that is not an interface.
    pub mac: Option<Mac>,
    /// The VLAN devices on it, with their addresses and MTUs.
    pub vlans: BTreeMap<Tags, (Mac, u32)>,
    pub configured_tags: Option<Tags>,
    pub neighbor_mac: Option<Mac>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub link: Link,
    pub interface: Arc<str>,
    /// Set for a member of a bundle.
    pub link_id: Option<LinkId>,
    pub state: State,
    pub speed_mbps: Option<u32>,
    /// Set once the program is attached.
    pub xdp: Option<XdpMode>,
    /// Whether XDP can redirect the frames that arrive here, and which it can redirect to here.
    pub redirects: bool,
    pub reach: Reach,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Up,
    Down,
    NoCarrier,
    Dormant,
    /// Attaching has reset the link, and it has not been back for long.
    Resetting,
    BondDown,
    NotDistributing,
    Backup,
    /// The link is up, and micro-BFD keeps the member out of use.
    BfdDown,
    /// The link is up, and an operator has taken the member out of use.
    Drained,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inventory {
    pub interfaces: BTreeMap<Arc<str>, L3Interface>,
    /// By ifindex.
    pub ports: BTreeMap<u32, Port>,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::NoCarrier => "no-carrier",
            Self::Dormant => "dormant",
            Self::Resetting => "resetting",
            Self::BondDown => "bond-down",
            Self::NotDistributing => "not-distributing",
            Self::Backup => "backup",
            Self::BfdDown => "bfd-down",
            Self::Drained => "drained",
        }
    }

    /// Whether the kernel would send on the port.
    pub fn is_linked(self) -> bool {
        matches!(self, Self::Up | Self::BfdDown | Self::Drained)
    }

    fn of(link: &Link, links: &Links) -> Self {
        let bond = link.bond_port.map(|port| (port, links.get(&port.bond)));
        match bond {
            _ if !link.up => Self::Down,
            _ if !link.carrier => Self::NoCarrier,
            _ if link.dormant => Self::Dormant,
            None => Self::Up,
            Some((_, bond)) if !bond.is_some_and(|bond| bond.up) => Self::BondDown,
            Some((port, _)) if !port.monitored_up => Self::NoCarrier,
            Some((port, Some(Link { kind: Kind::Bond { lacp: true }, .. })))
                if !(port.active && port.distributing) =>
            {
                Self::NotDistributing
            }
            Some((port, _)) if !port.active => Self::Backup,
            Some(_) => Self::Up,
        }
    }
}

impl Port {
    pub fn is_usable(&self) -> bool {
        self.state == State::Up && self.xdp.is_some()
    }

    /// Whether it would be usable, were it not for BFD or a drain.
    pub fn is_linked(&self) -> bool {
        self.state.is_linked() && self.xdp.is_some()
    }

    /// Where the IGP's frames are sent from: the port's bond, if it has one.
    pub fn sending_interface(&self) -> u32 {
        self.link.bond_port.map_or(self.link.ifindex, |port| port.bond)
    }
}

/// `None` if the port has gone.
pub fn standing(ifindex: u32, links: &Links) -> Option<Standing> {
    let link = links.get(&ifindex)?;
    let up = State::of(link, links) == State::Up;
    Some(Standing { ifindex, bond: link.bond_port.map(|port| port.bond), up })
}

/// The device under any VLAN devices, and their tags.
pub fn under_vlans<'a>(mut link: &'a Link, links: &'a Links) -> (&'a Link, Option<Tags>) {
    let mut stack = Vec::new();
    while let Kind::Vlan { parent, tag } = link.kind
        && let Some(parent) = links.get(&parent).filter(|_| stack.len() < 8)
    {
        stack.push(tag);
        link = parent;
    }
    (
        link,
        stack.iter().rev().try_fold(Tags::default(), |tags, tag| tags.with(tag.protocol, tag.id)),
    )
}

/// The ports that carry an interface's frames.
pub fn ports_under<'a>(link: &'a Link, links: &'a Links) -> Vec<&'a Link> {
    let (link, _) = under_vlans(link, links);
    match link.kind {
        Kind::Bond { .. } => links
            .values()
            .filter(|port| port.bond_port.is_some_and(|port| port.bond == link.ifindex))
            .collect(),
        _ => vec![link],
    }
}

impl Inventory {
    /// Link identifiers are the configured ones, else the ifindex. `discovered` are more interfaces to cover.
    pub fn new(config: &Config, links: &Links, discovered: &BTreeSet<u32>) -> Self {
        let mut inventory = Self::default();
        for (at, bundle) in config.bundles.iter().enumerate() {
            let device =
                link::named(links, bundle.name.as_str()).map(|link| under_vlans(link, links));
            let listed =
                bundle.members.iter().filter_map(|member| link::named(links, member.port.as_str()));
            let members = match device {
                Some((bond @ Link { kind: Kind::Bond { .. }, .. }, _)) => ports_under(bond, links),
                _ => listed.collect(),
            };
            let own_tags =
                device.and_then(|(_, tags)| tags).filter(|tags| *tags != Tags::default());
            let vlan = bundle.vlan.and_then(|id| Tags::default().with(Tag::CUSTOMER, id as u16));
            let mut interface = L3Interface::new(
                bundle.name.as_str().into(),
                device.map(|(device, _)| device),
                &members,
                links,
            );
            (interface.bundle, interface.configured_tags, interface.neighbor_mac) =
                (Some(at), vlan.or(own_tags), bundle.neighbor_mac);
            inventory.add(interface, &members, links, Some(bundle));
        }
        let listed = config
            .ports
            .iter()
            .filter_map(|name| link::named(links, name.as_str()))
            .map(|link| (link, false));
        // A bond passes its multicast groups down, so its members look discovered too.
        let found = discovered
            .iter()
            .filter_map(|ifindex| links.get(ifindex))
            .filter(|link| link.bond_port.is_none());
        for (link, discovered) in listed.chain(found.map(|link| (link, true))) {
            let (device, members) = (under_vlans(link, links).0, ports_under(link, links));
            if members
                .iter()
                .any(|member| member.ethernet && !inventory.ports.contains_key(&member.ifindex))
            {
                let interface = L3Interface {
                    discovered,
                    ..L3Interface::new(device.name.clone(), Some(device), &members, links)
                };
                inventory.add(interface, &members, links, None);
            }
        }
        inventory
    }

    fn add(
        &mut self,
        interface: L3Interface,
        members: &[&Link],
        links: &Links,
        bundle: Option<&config::Bundle>,
    ) {
        for link in members.iter().filter(|link| link.ethernet) {
            let settings = bundle.and_then(|bundle| bundle.settings(&link.name));
            self.ports.entry(link.ifindex).or_insert_with(|| Port {
                link: (*link).clone(),
                interface: interface.name.clone(),
                link_id: bundle.map(|_| {
                    settings.and_then(|member| member.link_id).unwrap_or(LinkId(link.ifindex))
                }),
                state: State::of(link, links),
                speed_mbps: settings.and_then(|member| member.speed_mbps),
                xdp: None,
                redirects: false,
                reach: Reach::None,
            });
        }
        self.interfaces.entry(interface.name.clone()).or_insert(interface);
    }

    pub fn ports_of<'a>(&'a self, interface: &'a str) -> impl Iterator<Item = &'a Port> {
        self.ports.values().filter(move |port| &*port.interface == interface)
    }

    /// Whether a port is covered only because the IS-IS daemon runs on it.
    pub fn is_discovered(&self, port: &Port) -> bool {
        self.interfaces.get(&port.interface).is_some_and(|interface| interface.discovered)
    }

    /// A problem for each two members that have one link identifier.
    pub fn clashing_ids(&self) -> Vec<Problem> {
        let members = self.ports.values().filter_map(|port| Some((port.link_id?, &port.link.name)));
        let mut ids = Vec::from_iter(members);
        ids.sort();
        let clashes =
            ids.array_windows().filter(|[(a, _), (b, _)]| a == b).map(|[(id, a), (_, b)]| {
                format!("{a} and {b} both have link identifier {id}: give each a `link-id`")
            });
        clashes.map(|message| Problem::new(Code::UnknownMember, message)).collect()
    }

    /// Whether every port under an interface has the programs.
    pub fn covers(&self, link: &Link, links: &Links) -> bool {
        ports_under(link, links)
            .iter()
            .all(|port| self.ports.get(&port.ifindex).is_some_and(|port| port.xdp.is_some()))
    }
}

impl L3Interface {
    fn new(name: Arc<str>, device: Option<&Link>, members: &[&Link], links: &Links) -> Self {
        let is_ours = |base: &Link| {
            device.into_iter().chain(members.iter().copied()).any(|own| own.ifindex == base.ifindex)
        };
        let vlans = links
            .values()
            .filter(|link| matches!(link.kind, Kind::Vlan { .. }))
            .filter_map(|link| {
                let (base, tags) = under_vlans(link, links);
                tags.filter(|_| is_ours(base)).map(|tags| (tags, (link.mac, link.mtu)))
            });
        let mac = device.map(|device| device.mac);
        Self {
            name,
            bundle: None,
            discovered: false,
            mac,
            vlans: vlans.collect(),
            configured_tags: None,
            neighbor_mac: None,
        }
    }

    /// This router's address on a VLAN of the interface, as seen on one of its ports.
    pub fn local_mac(&self, tags: Tags, port: &Port) -> Mac {
        self.vlans.get(&tags).map(|(mac, _)| *mac).or(self.mac).unwrap_or(port.link.mac)
    }
}

/// Refuses a configuration that names nothing, or an interface that cannot be used.
///
/// An agent that takes over from another must start even if an interface has gone meanwhile.
pub fn check(config: &Config, links: &Links, strict: bool) -> Result<(), ConfigError> {
    if config.bundles.is_empty() && config.ports.is_empty() {
        return Err(ConfigError("there is nothing to attach to: name a bond, as in `l2b run bond0`, or configure a [[bundle]]".to_owned()));
    }
    unavailable(config, links).into_iter().find(|_| strict).map_or(Ok(()), |(_, fault)| Err(fault))
}

/// Each configured interface that cannot be used as written, and why.
pub fn unavailable<'a>(config: &'a Config, links: &Links) -> Vec<(&'a str, ConfigError)> {
    let mut faults = Vec::new();
    let mut fault = |name: &'a Interface, why: String| {
        let invalid = Invalid::new(name.span(), format!("interface `{}` {why}", name.as_str()));
        faults.push((name.as_str(), config.error(invalid)));
    };
    let absent = |name: &Interface| {
        let hint = config::suggestion(name.as_str(), links.values().map(|link| &*link.name));
        format!(
            "does not exist{}",
            if hint.is_empty() { "; `ip link` lists those that do" } else { &hint }
        )
    };
    let mut bonds = BTreeMap::new();
    for bundle in &config.bundles {
        let name = &bundle.name;
        match link::named(links, name.as_str()).map(|link| under_vlans(link, links).0) {
            Some(bond @ Link { kind: Kind::Bond { .. }, .. }) => {
                if let Some(other) = bonds.insert(bond.ifindex, name.as_str()) {
                    let remedy = format!("name `{}` once, which covers all its VLANs", bond.name);
                    fault(name, format!("is on the same bond as `{other}`: {remedy}"));
                }
            }
            _ if !bundle.members.is_empty() => {}
            Some(_) => fault(
                name,
                "is not a bond: give the bundle `members`, or list it in `ports`".to_owned(),
            ),
            None => fault(name, absent(name)),
        }
    }
    let members =
        config.bundles.iter().flat_map(|bundle| &bundle.members).map(|member| (&member.port, true));
    for (name, member) in members.chain(config.ports.iter().map(|name| (name, false))) {
        match link::named(links, name.as_str()) {
            None => fault(name, absent(name)),
            Some(link) if !link.ethernet => {
                fault(name, "is not Ethernet, which l2b needs".to_owned())
            }
            Some(link) if member && link.kind != Kind::Other => {
                fault(name, "is a bond or a VLAN, and a member must be a port".to_owned())
            }
            Some(_) => {}
        }
    }
    faults
}

/// Each bundle that lists members of a bond which it does not name. A bundle's name need not be an
/// interface, so only this shows that a bond's name is misspelt.
pub fn bond_mismatches(config: &Config, links: &Links) -> Vec<Caveat> {
    let mismatch = |bundle: &config::Bundle| {
        let name = bundle.name.as_str();
        let named = link::named(links, name).map(|link| under_vlans(link, links).0);
        let (port, bond) = bundle.members.iter().find_map(|member| {
            let port = link::named(links, member.port.as_str())?;
            let bond = links.get(&port.bond_port?.bond).filter(|bond| Some(*bond) != named)?;
            Some((&port.name, &bond.name))
        })?;
        let effect = match named {
            Some(Link { kind: Kind::Bond { .. }, .. }) => {
                format!("so its settings do not apply to {port}")
            }
            _ => format!("so l2b does not follow the members and VLANs of {bond}"),
        };
        Some(Caveat {
            code: Code::BondMismatch,
            message: format!(
                "bundle `{name}` lists {port}, which is a member of the bond `{bond}`, {effect}"
            ),
            remedy: format!("Name the bundle `{bond}`, or correct its `members`"),
        })
    };
    config.bundles.iter().filter_map(mismatch).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_of_a_bond_that_the_bundle_does_not_name_are_a_mismatch() {
        let bond_port =
            link::BondPort { bond: 1, monitored_up: true, active: true, distributing: true };
        let bond = Kind::Bond { lacp: true };
        let vlan = Kind::Vlan { parent: 1, tag: Tag { protocol: Tag::CUSTOMER, id: 7 } };
        let links = Links::from(
            [
                (1, "bond0", bond, None),
                (2, "bond1", bond, None),
                (3, "v7", vlan, None),
                (4, "eth0", Kind::Other, Some(bond_port)),
                (5, "eth1", Kind::Other, None),
            ]
            .map(|(ifindex, name, kind, bond_port)| {
                (ifindex, Link { ifindex, name: name.into(), kind, bond_port, ..Link::default() })
            }),
        );
        for (name, port, count) in [
            ("bnd0", "eth0", 1),
            ("bond1", "eth0", 1),
            ("bond0", "eth0", 0),
            ("v7", "eth0", 0),
            ("lag", "eth1", 0),
        ] {
            let text = format!("[[bundle]]\nname = '{name}'\nmembers = [{{ port = '{port}' }}]");
            assert_eq!(
                bond_mismatches(&Config::parse(&text).unwrap(), &links).len(),
                count,
                "{name}"
            );
        }
    }

    #[test]
    fn a_bond_can_be_only_one_bundle() {
        let vlan = |id| Kind::Vlan { parent: 1, tag: Tag { protocol: Tag::CUSTOMER, id } };
        let kinds = [
            (1, "bond0", Kind::Bond { lacp: true }),
            (2, "bond0.10", vlan(10)),
            (3, "bond0.20", vlan(20)),
        ];
        let links = Links::from(kinds.map(|(ifindex, name, kind)| {
            (ifindex, Link { ifindex, name: name.into(), kind, ..Link::default() })
        }));
        let config =
            Config::parse("[[bundle]]\nname = 'bond0.10'\n[[bundle]]\nname = 'bond0.20'").unwrap();
        let faults: Vec<_> =
            unavailable(&config, &links).into_iter().map(|(_, fault)| fault.to_string()).collect();
        let why =
            "is on the same bond as `bond0.10`: name `bond0` once, which covers all its VLANs";
        assert_eq!(faults, [format!("l2b.toml, line 4: interface `bond0.20` {why}")]);
    }
}
