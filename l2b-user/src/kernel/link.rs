//! Interfaces, as rtnetlink describes them.

use std::collections::BTreeMap;
use std::io;

use l2b_core::model::{Mac, Tag};
use l2b_core::ports::link::{BondPort, Kind, Link, Links};

use super::netlink::{Attributes, Netlink, attribute, field};

// From linux/if_link.h.
const BOND_MODE: u16 = 1;
const BOND_MODE_802_3AD: u8 = 4;
const BOND_PORT_STATE: u16 = 1;
const BOND_PORT_MII_STATUS: u16 = 2;
const BOND_PORT_PERMANENT_ADDRESS: u16 = 4;
const BOND_PORT_ACTOR_STATE: u16 = 7;
const VLAN_ID: u16 = 1;
const VLAN_PROTOCOL: u16 = 5;
const XDP_NATIVE_PROGRAM: u16 = 5;
const XDP_GENERIC_PROGRAM: u16 = 6;
const LACP_DISTRIBUTING: u8 = 0x20;
const SKIP_STATISTICS: u32 = 1 << 3;
/// The size of `struct ifinfomsg`.
const HEADER: usize = 16;

/// `None` for a message that describes only part of a link: the bridge's and other families',
/// and wireless events, which have no MTU.
pub fn parse(body: &[u8]) -> Option<Link> {
    (field::<u8>(body, 0)? == libc::AF_UNSPEC as u8).then_some(())?;
    let (hardware, ifindex, flags) =
        (field::<u16>(body, 2)?, field(body, 4)?, field::<i32>(body, 8)?);
    let attributes = Attributes(body.get(HEADER..)?);
    let info = attributes.nested(libc::IFLA_LINKINFO);
    let (data, port) = (info.nested(libc::IFLA_INFO_DATA), info.nested(libc::IFLA_INFO_SLAVE_DATA));
    let parent_is_here = attributes.get(libc::IFLA_LINK_NETNSID).is_none();
    let kind = match info.text(libc::IFLA_INFO_KIND).as_deref() {
        Some("bond") => Kind::Bond { lacp: data.value(BOND_MODE) == Some(BOND_MODE_802_3AD) },
        Some("vlan") if parent_is_here => Kind::Vlan {
            parent: attributes.value(libc::IFLA_LINK).unwrap_or(0),
            tag: Tag {
                protocol: data.value(VLAN_PROTOCOL).map_or(Tag::CUSTOMER, u16::from_be),
                id: data.value(VLAN_ID).unwrap_or(0),
            },
        },
        _ => Kind::Other,
    };
    let bond = attributes
        .value(libc::IFLA_MASTER)
        .filter(|_| info.text(libc::IFLA_INFO_SLAVE_KIND).as_deref() == Some("bond"));
    let bond_port = bond.map(|bond| BondPort {
        bond,
        monitored_up: port.value(BOND_PORT_MII_STATUS) == Some(0u8),
        active: port.value(BOND_PORT_STATE) == Some(0u8),
        distributing: port
            .value::<u8>(BOND_PORT_ACTOR_STATE)
            .is_some_and(|state| state & LACP_DISTRIBUTING != 0),
    });
    let mac = attributes.value(libc::IFLA_ADDRESS).unwrap_or_default();
    let before_bond = bond.and_then(|_| port.value(BOND_PORT_PERMANENT_ADDRESS));
    Some(Link {
        ifindex,
        name: attributes.text(libc::IFLA_IFNAME)?.into(),
        ethernet: hardware == libc::ARPHRD_ETHER,
        up: flags & libc::IFF_UP != 0,
        carrier: flags & libc::IFF_LOWER_UP != 0,
        dormant: attributes.value::<u8>(libc::IFLA_OPERSTATE).is_some_and(|state| {
            matches!(state.into(), libc::IF_OPER_DORMANT | libc::IF_OPER_TESTING)
        }),
        mtu: attributes.value(libc::IFLA_MTU)?,
        mac: Mac(mac),
        permanent_mac: Mac(attributes
            .value(libc::IFLA_PERM_ADDRESS)
            .or(before_bond)
            .unwrap_or(mac)),
        kind,
        bond_port,
    })
}

/// Every interface, or only the members of one bond.
pub fn list(netlink: &mut Netlink, bond: Option<u32>) -> io::Result<Links> {
    let mut request = request();
    if let Some(bond) = bond {
        attribute(&mut request, libc::IFLA_MASTER, &bond.to_ne_bytes());
    }
    Ok(netlink
        .dump(libc::RTM_GETLINK, &request, parse)?
        .into_iter()
        .map(|link| (link.ifindex, link))
        .collect())
}

#[derive(Clone, Copy)]
pub struct XdpProgram {
    pub id: u32,
    pub native: bool,
}

/// By ifindex. A program offloaded to the NIC is left out, because it is in no other's way.
pub fn xdp_programs(netlink: &mut Netlink) -> io::Result<BTreeMap<u32, XdpProgram>> {
    let parse = |body: &[u8]| {
        let xdp = Attributes(body.get(HEADER..)?).nested(libc::IFLA_XDP);
        let native = xdp.value(XDP_NATIVE_PROGRAM);
        let id = native.or(xdp.value(XDP_GENERIC_PROGRAM))?;
        Some((field(body, 4)?, XdpProgram { id, native: native.is_some() }))
    };
    Ok(netlink.dump(libc::RTM_GETLINK, &request(), parse)?.into_iter().collect())
}

fn request() -> Vec<u8> {
    let mut request = vec![0; HEADER];
    attribute(&mut request, libc::IFLA_EXT_MASK, &SKIP_STATISTICS.to_ne_bytes());
    request
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wireless_event_is_not_taken_for_the_whole_link() {
        let mut body = vec![0; HEADER];
        attribute(&mut body, libc::IFLA_IFNAME, b"wlan0\0");
        attribute(&mut body, libc::IFLA_WIRELESS, &[0; 8]);
        assert_eq!(parse(&body), None);
        attribute(&mut body, libc::IFLA_MTU, &1500u32.to_ne_bytes());
        assert_eq!(parse(&body).map(|link| link.mtu), Some(1500));
    }
}
