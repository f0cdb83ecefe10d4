//! ISO 10589's rules for which LSP counts, beyond those that the cases cover.

use anyhow::Result;
use l2b_lab::Rig;
use l2b_lab::wire::{Mac, isis, pcap};
use serde_json::json;

use crate::decode::{self, column};

#[test]
fn a_bad_checksum_names_its_frame_and_lsp() -> Result<()> {
    let mut frames = [1, 2, 3].map(|sequence| Rig::lsp(sequence, &[sequence]).frame(Mac::local(2)));
    frames[1][50] ^= 1;
    // A checksum of zero is not "no checksum" in a live LSP.
    frames[2][41..43].fill(0);
    let report = decode::report(&decode::run(&pcap::file(&frames), "", &["--json"])?)?;
    assert_eq!(column(&report, "lsps", "sequence"), json!([1]));
    assert_eq!(column(&report, "problems", "code"), json!(["bad-checksum", "bad-checksum"]));
    assert_eq!(column(&report, "problems", "frame"), json!([2, 3]));
    let message = report["problems"][0]["message"].to_string();
    assert!(message.contains("0000.0000.0001.00-00"), "{message}");
    Ok(())
}

#[test]
fn a_newer_lsp_revives_a_purged_one() -> Result<()> {
    let first = Rig::lsp(5, &[1]);
    let report = decode::lsps(&[first.clone(), first.purge(), Rig::lsp(6, &[2])], "")?;
    assert_eq!(column(&report, "members", "link_id"), json!([2]));
    Ok(())
}

#[test]
fn an_older_purge_changes_nothing() -> Result<()> {
    let report = decode::lsps(&[Rig::lsp(0x8000_0000, &[1]), Rig::lsp(4, &[]).purge()], "")?;
    assert_eq!(column(&report, "members", "link_id"), json!([1]));
    Ok(())
}

#[test]
fn instances_are_kept_apart() -> Result<()> {
    let in_instance = |instance, sequence, link| {
        let mut lsp = Rig::lsp(sequence, &[link]);
        lsp.tlvs.splice(..0, isis::tlv(7, &[0, instance, 0, 0]));
        lsp
    };
    let lsps = [Rig::lsp(5, &[1]), in_instance(1, 9, 2), in_instance(2, 1, 3)];
    let report = decode::lsps(&lsps, "")?;
    assert_eq!(column(&report, "members", "link_id"), json!([1, 2, 3]));
    Ok(())
}
