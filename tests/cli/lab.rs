//! The lab's own encoders, held against tshark: every other test relies on them.

use anyhow::Result;
use l2b_lab::wire::pcap::{self, Format};
use l2b_lab::wire::{Key, Mac, SystemId, frame, isis};
use l2b_lab::{Rig, tools};

#[test]
fn tshark_accepts_what_the_lab_builds() -> Result<()> {
    let (mac, lsp) = (Mac::local(1), Rig::lsp(7, &[1, 2]).with(isis::srgb(16000, 100)));
    let frames = [
        lsp.frame(mac),
        lsp.signed(Key::Sha(256, 1, "secret")).frame(mac),
        isis::framed(mac, &isis::p2p_hello(SystemId(1), SystemId(2))),
        isis::framed(mac, &isis::lan_hello(SystemId(3), SystemId(2), 5, &[mac])),
        frame::labelled(mac, &[100, 200], 64, &frame::ipv4(5, 64, 61)),
        frame::labelled(mac, &[100], 64, &frame::ipv6(5, 64, 61)),
    ];
    let format = Format { big_endian: true, nanoseconds: true, ..Format::default() };
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, format.pcapng(&pcap::records(&frames)))?;
    let fields = [
        "isis.lsp.checksum.status",
        "isis.hello.source_id",
        "mpls.label",
        "ip.checksum.status",
        "udp.checksum.status",
        "_ws.malformed",
    ];
    let mut tshark = tools::command("tshark");
    tshark.args(["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]);
    tshark.args(["-T", "fields", "-E", "separator=|", "-r"]).arg(file.path());
    let report = tools::output(tshark.args(fields.iter().flat_map(|field| ["-e", field])))?;
    let expected = [
        "1|||||",
        "1|||||",
        "|0000.0000.0001||||",
        "|0000.0000.0003||||",
        "||100,200|1|1|",
        "||100||1|",
    ];
    assert_eq!(report.lines().collect::<Vec<_>>(), expected);
    Ok(())
}
