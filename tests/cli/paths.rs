//! `l2b path` and `l2b show topology` on captures.

use std::process::Output;

use anyhow::Result;
use l2b_lab::wire::isis::{self, tlv};
use l2b_lab::wire::network::{CODE_POINTS, adj_sid, bundle, neighbor, router, series};
use l2b_lab::wire::ospf::{self, Lsa, POINT_TO_POINT, Speaker};
use l2b_lab::wire::{Lsp, SystemId, pcap};
use serde_json::{Value, json};

use crate::decode::{self, capture, messages, report};

fn run(capture: &[u8], config: &str, line: &str) -> Result<Output> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, config)?;
    let mut command = decode::l2b()?;
    command.args(line.split(' ')).args(["--capture", "-", "--config"]).arg(file.path());
    decode::feed(&mut command, capture)
}

fn text(lsps: &[Lsp], line: &str) -> Result<String> {
    let output = run(&capture(lsps), CODE_POINTS, line)?;
    assert!(output.status.success(), "{}", messages(&output));
    Ok(String::from_utf8(output.stdout)?)
}

/// The exit status and the messages.
fn refusal(lsps: &[Lsp], line: &str) -> Result<(Option<i32>, String)> {
    let output = run(&capture(lsps), CODE_POINTS, line)?;
    Ok((output.status.code(), messages(&output)))
}

#[test]
fn a_path_gives_hops_members_labels_and_a_route() -> Result<()> {
    let expected = "\
Path from r1 to r3 in L2 for a flow of 25G

FROM  TO  MEMBER  FAR-END  CAPACITY  METRIC  STEERED-BY
r1    r2  22      12       40G       10      member SID 24122
r2    r3  33      23       25G       10      member SID 24233

Total:  20
Labels: 24122/24233 (1 on the wire from r1, no MSD advertised)

On r1:
  sysctl -w net.mpls.conf.lo.input=1
  ip route replace 10.0.0.3/32 encap mpls 24122/24233 dev lo mtu 1500
";
    assert_eq!(text(&series(), "path r1 r3 --flow 25G")?, expected);
    let both = text(&series(), "path 0000.0000.0001 10.0.0.3 --flow 25gbps --symmetric --json")?;
    let both: Value = serde_json::from_str(&both)?;
    assert_eq!(both["path"]["hops"][1]["member"], json!({"link_id": 33, "remote_id": 23}));
    assert_eq!(both["reverse"]["labels"], json!([24323, 24212]));
    Ok(())
}

#[test]
fn no_path_names_the_constraint_and_the_link() -> Result<()> {
    let why = "l2b: no path from r1 to r3 in L2 for a flow of 30G:\n  \
               r2 -> r3: one flow gets 25G on the best allowed member, less than 30G\n";
    assert_eq!(refusal(&series(), "path r1 r3 --flow 30G")?, (Some(1), why.to_owned()));
    let output = run(&capture(&series()), "", "path r1 r3 --flow 30G --json")?;
    let answer: Value = serde_json::from_slice(&output.stdout)?;
    assert_eq!((output.status.code(), &answer["path"]), (Some(1), &Value::Null));
    assert_eq!(answer["obstacles"][0]["constraint"], "flow");
    let cases = [
        ("path r1 r33", 1, "the closest names are r3"),
        ("path r1 r3 --level 1", 1, "no router in the database"),
        ("path r1 r3 --flow 25GB", 2, "not a flow size"),
    ];
    for (line, status, words) in cases {
        let (code, messages) = refusal(&series(), line)?;
        assert!(code == Some(status) && messages.contains(words), "{line}: {messages}");
    }
    Ok(())
}

#[test]
fn overload_fragment_zero_and_the_msd_are_read_from_the_wire() -> Result<()> {
    let msd = tlv(242, &[&[10, 0, 0, 1, 0][..], &tlv(23, &[1, 0])].concat());
    let [one, two, three] = <[Lsp; 3]>::try_from(series()).unwrap();
    let cases = [
        (one.clone(), Lsp { flags: 7, ..two.clone() }, "r2 is overloaded"),
        (one.clone(), two.clone().fragment(1), "fragment zero of r2's LSP is missing"),
        (one.with(msd), two, "the path needs 1 and r1's MSD is 0"),
    ];
    for (one, two, words) in cases {
        let (code, messages) = refusal(&[one, two, three.clone()], "path r1 r3")?;
        assert!(code == Some(1) && messages.contains(words), "{messages}");
    }
    Ok(())
}

#[test]
fn a_pseudonode_is_crossed_and_a_node_sid_covers_the_rest() -> Result<()> {
    let lan_sid = [&[0x30, 0][..], &SystemId(2).octets(), &15002u32.to_be_bytes()[1..]].concat();
    let to = |number| neighbor(22, number, 0, &[]);
    let lsps = [
        router(1).with(neighbor(22, 2, 7, &[tlv(32, &lan_sid)])),
        Lsp { pseudonode: 7, ..Lsp::new(SystemId(2), 1) }.with(to(1)).with(to(2)),
        router(2).with(neighbor(22, 2, 7, &[])).with(to(3)),
        router(3).with(to(2)).with(to(4)),
        router(4).with(to(3)),
    ];
    let answer: Value = serde_json::from_str(&text(&lsps, "path r1 r4 --json")?)?;
    assert_eq!(answer["path"]["labels"], json!([15002, 16004]));
    assert_eq!(answer["path"]["hops"][0]["lan"], "0000.0000.0002.07");
    Ok(())
}

/// Whether each of r1's links is marked as a LAG.
fn lags(tlvs: &[Vec<u8>], config: &str) -> Result<Vec<Value>> {
    let lsps = [router(1).with(tlvs.concat())];
    let topology = report(&run(&capture(&lsps), config, "show topology --json")?)?;
    let links = topology["databases"][0]["links"].as_array().into_iter().flatten();
    Ok(links.map(|link| link["a"]["lag"].clone()).collect())
}

#[test]
fn the_lag_bit_is_read_from_each_neighbour_tlv() -> Result<()> {
    let flags = |bits: u8| [tlv(19, &[0, bits])];
    for (base, kind) in [(None, 22), (Some(22), 23), (None, 222), (Some(222), 223), (Some(222), 23)]
    {
        let with = |bits| {
            let base = base.map(|base| neighbor(base, 2, 0, &flags(1)));
            [base.unwrap_or_default(), neighbor(kind, 2, 0, &flags(bits))]
        };
        assert_eq!(lags(&with(0x9), CODE_POINTS)?, [true], "TLV {kind}");
        assert_eq!(lags(&with(0x17), CODE_POINTS)?, [false], "TLV {kind}");
        assert_eq!(lags(&with(0x9), "")?, [false], "TLV {kind}");
    }
    let address = |subnet| tlv(6, &[192, 168, subnet, 1]);
    let parallel = [
        neighbor(22, 2, 0, &[address(1)]),
        neighbor(22, 2, 0, &[address(2)]),
        neighbor(23, 2, 0, &[address(2), tlv(19, &[0, 8])]),
    ];
    assert_eq!(lags(&parallel, CODE_POINTS)?, [false, true]);
    Ok(())
}

#[test]
fn an_admin_group_can_mark_a_lag() -> Result<()> {
    let links = [
        neighbor(22, 2, 0, &[tlv(3, &[0, 0, 0, 0x20])]),
        neighbor(22, 3, 0, &[tlv(14, &[0, 0, 0, 0, 0, 0, 0, 0x20])]),
    ];
    assert_eq!(lags(&links, "code-points.lag-admin-group = 5")?, [true, false]);
    assert_eq!(lags(&links, "code-points.lag-admin-group = 37")?, [false, true]);
    Ok(())
}

#[test]
fn a_marked_lag_is_avoided_for_a_flow() -> Result<()> {
    let lsps = [
        router(1).with(neighbor(22, 2, 0, &[adj_sid(15002)])).with(neighbor(
            23,
            2,
            0,
            &[tlv(19, &[0, 8])],
        )),
        router(2).with(neighbor(22, 1, 0, &[])),
    ];
    assert!(text(&lsps, "path r1 r2")?.contains("Adj-SID 15002"));
    assert!(refusal(&lsps, "path r1 r2 --flow 1G")?.1.contains("a LAG whose members are unknown"));
    Ok(())
}

/// Routers 1.1.1.1 and 2.2.2.2 on one link, where the first has these sub-TLVs.
fn ospf_pair(version: u8, sub_tlvs: &[Vec<u8>]) -> Vec<u8> {
    let update = |(near, far, sub_tlvs): (u8, u8, &[Vec<u8>])| {
        let (speaker, neighbor) = (Speaker::new(version, near), [far; 4].into());
        if version == 3 {
            let link = (POINT_TO_POINT, near.into(), far.into(), neighbor);
            return speaker.update(&[Lsa::extended_router(speaker.router, link, sub_tlvs)]);
        }
        let address = [10, 0, 0, near];
        let link = (POINT_TO_POINT, neighbor, address.into());
        let extended = Lsa::extended_link(speaker.router, 0, link, sub_tlvs);
        let body = [[0, 0, 0, 1], [far; 4], address, [POINT_TO_POINT, 0, 0, 10]].concat();
        let router = Lsa { kind: 0x4201, id: speaker.router.into(), body, ..extended.clone() };
        speaker.update(&[router, extended])
    };
    pcap::file(&[(1, 2, sub_tlvs), (2, 1, &[])].map(update))
}

#[test]
fn ospf_members_and_lags_count_as_those_of_is_is_do() -> Result<()> {
    let line = "path 1.1.1.1 2.2.2.2 --area 0 --flow 1G --prefix 192.0.2.0/24 --json";
    for (version, link_bits) in [(2, 21), (3, 10)] {
        let members = ospf_pair(version, &[ospf::member(version, 7, 24007, None)]);
        assert_eq!(report(&run(&members, "", line)?)?["path"]["labels"], json!([24007]));
        let marked = ospf_pair(version, &[ospf::tlv(link_bits, &[0x20, 0, 0, 0])]);
        let refused = messages(&run(&marked, "code-points.ospf-lag-bit = 2", line)?);
        assert!(refused.contains("a LAG whose members are unknown"), "{refused}");
    }
    Ok(())
}

#[test]
fn the_topology_marks_ends_that_disagree() -> Result<()> {
    let lsps = [
        router(1).with(bundle(1, 2, &[10.0, 40.0, 10.0])),
        router(2).with(bundle(2, 1, &[10.0, 25.0])).with(neighbor(22, 3, 0, &[])),
    ];
    let expected = "\
L2: 3 routers, 1 bundle, 1 plain link, 3 mismatches

NODE            ID              NOTE
r1              0000.0000.0001  -
r2              0000.0000.0002  -
0000.0000.0003  0000.0000.0003  not in the database

r1 -- r2: 3 members, metric 10
  MEMBER  SPEED  LABEL  FAR-END  FAR-SPEED  FAR-LABEL  NOTE
  21      10G    24121  11       10G        24211      -
  22      40G    24122  12       25G        24212      ! speeds differ
  23      10G    24123  13       -          -          ! pairing disagrees
  ! r1 lists 3 members and r2 lists 2
  ! member 22 is 40G at r1 and 25G at r2
  ! r1 pairs its member 23 with 13, and r2 does not

r2 -- 0000.0000.0003: metric 10
";
    assert_eq!(text(&lsps, "show topology")?, expected);
    Ok(())
}

#[test]
fn a_hostile_hostname_is_text_in_every_format() -> Result<()> {
    let mut lsps = series();
    lsps[1].tlvs.splice(..0, isis::hostname("<a>\"\u{1b}\u{202e}\n;`id`"));
    let escaped = r#"<a>"\u{1b}\u{202e}\n;`id`"#;
    let cases = [
        ("path r1 r3", escaped.to_owned()),
        ("path r1 r3 --json", json!(escaped).to_string()),
        ("show topology", escaped.to_owned()),
        ("show topology --format json", json!(escaped).to_string()),
        ("show topology --format dot", escaped.replace('\\', "\\\\").replace('"', "\\\"")),
        ("show topology --format svg", escaped.replace('<', "&lt;").replace('>', "&gt;")),
    ];
    for (line, expected) in cases {
        let printed = text(&lsps, line)?;
        assert!(printed.contains(&expected), "{line}: {printed}");
        assert!(printed.bytes().all(|octet| matches!(octet, b' '..=b'~' | b'\n')), "{line}");
    }
    Ok(())
}
