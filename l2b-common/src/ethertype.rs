//! The EtherTypes that are not IS-IS's or MPLS's own.

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const SLOW_PROTOCOLS: u16 = 0x8809;
pub const LLDP: u16 = 0x88cc;

pub const CUSTOMER_VLAN: u16 = 0x8100;
const SERVICE_VLAN: u16 = 0x88a8;
/// Double tagging from before IEEE 802.1ad.
const LEGACY_VLAN: u16 = 0x9100;

#[inline(always)]
pub const fn is_vlan(ethertype: u16) -> bool {
    matches!(ethertype, CUSTOMER_VLAN | SERVICE_VLAN | LEGACY_VLAN)
}
