//! Member attributes, as named fields with units.

use anyhow::Result;
use l2b_lab::Rig;
use l2b_lab::wire::isis::tlv;
use l2b_lab::wire::{Lsp, tlv25};
use serde_json::{Value, json};

use crate::decode;

fn attributes(sub_tlvs: &[Vec<u8>]) -> Result<Value> {
    let bundle = tlv25::bundle(Rig::NEIGHBOR, 0, &[], &[tlv25::descriptor(&[1], sub_tlvs)]);
    let mut report = decode::lsps(&[Lsp::new(Rig::ROUTER, 1).with(bundle)], "")?;
    assert_eq!(report["problems"], json!([]));
    Ok(report["members"][0]["attributes"].take())
}

fn gigabits(count: f32) -> [u8; 4] {
    (count * 125e6).to_be_bytes()
}

fn ipv6(host: u128) -> [u8; 16] {
    (0x2001_0db8 << 96 | host).to_be_bytes()
}

#[test]
fn traffic_engineering() -> Result<()> {
    let found = attributes(&[
        tlv(3, &[0, 0, 0, 5]),
        tlv(6, &[192, 0, 2, 1]),
        tlv(8, &[192, 0, 2, 2]),
        tlv(9, &gigabits(100.0)),
        tlv(10, &gigabits(2.0)),
        tlv(11, &gigabits(1.0).repeat(8)),
        tlv(12, &ipv6(1)),
        tlv(13, &ipv6(2)),
        tlv(14, &[0, 0, 0, 5, 0, 0, 1, 0]),
        tlv(18, &[1, 0, 0]),
    ])?;
    let expected = json!({
        "admin_group": 5,
        "ipv4_address": "192.0.2.1",
        "ipv4_neighbor": "192.0.2.2",
        "max_bandwidth_bps": 100_000_000_000_u64,
        "max_reservable_bandwidth_bps": 2_000_000_000,
        "unreserved_bandwidth_bps": vec![1_000_000_000; 8],
        "ipv6_address": "2001:db8::1",
        "ipv6_neighbor": "2001:db8::2",
        "extended_admin_group": [5, 256],
        "te_metric": 65536,
    });
    assert_eq!(found, expected);
    Ok(())
}

#[test]
fn rfc_8570_measurements() -> Result<()> {
    let found = attributes(&[
        tlv(33, &[0x80, 0, 0, 250]),
        tlv(34, &[0, 0, 0, 200, 0, 0, 1, 44]),
        tlv(35, &[0, 0, 0, 7]),
        // A million units of 0.000003%.
        tlv(36, &1_000_000_u32.to_be_bytes()),
        tlv(37, &gigabits(4.0)),
        tlv(38, &gigabits(2.0)),
        tlv(39, &gigabits(1.0)),
    ])?;
    let expected = json!({
        "delay_us": 250,
        "delay_anomalous": true,
        "min_delay_us": 200,
        "max_delay_us": 300,
        "delay_variation_us": 7,
        "loss_percent": 3.0,
        "residual_bandwidth_bps": 4_000_000_000_u64,
        "available_bandwidth_bps": 2_000_000_000,
        "utilized_bandwidth_bps": 1_000_000_000,
    });
    assert_eq!(found, expected);
    Ok(())
}

#[test]
fn msd_asla_and_srv6() -> Result<()> {
    let found = attributes(&[
        tlv(15, &[1, 10]),
        tlv(16, &[&[1, 0, 0x40][..], &tlv(18, &[0, 0, 20])].concat()),
        tlv(43, &[&[0x20, 128, 3, 0, 5][..], &ipv6(9), &[0]].concat()),
    ])?;
    assert_eq!(found["msd"], json!([{"type": 1, "value": 10}]));
    assert_eq!(found["asla"][0]["applications"], json!(["sr-policy"]));
    assert_eq!(found["asla"][0]["attributes"], json!({"te_metric": 20}));
    let sid = &found["srv6_end_x"][0];
    let fields = ["sid", "behavior", "algorithm", "weight", "flags"].map(|name| &sid[name]);
    assert_eq!(json!(fields), json!(["2001:db8::9", 5, 128, 3, ["P"]]));
    Ok(())
}

#[test]
fn other_sub_tlvs_are_kept_as_hex() -> Result<()> {
    // Without a configured code point, 200 is as unknown as any other.
    let found = attributes(&[tlv(200, &[0xde, 0xad, 0xbe, 0xef])])?;
    assert_eq!(found, json!({"other": [{"type": 200, "hex": "deadbeef"}]}));
    Ok(())
}
