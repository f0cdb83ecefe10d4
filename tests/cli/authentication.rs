//! Cleartext, RFC 5304 and RFC 5310 authentication.

use anyhow::Result;
use l2b_lab::Rig;
use l2b_lab::wire::{Key, Lsp};
use serde_json::json;

use crate::decode::{self, column};

fn keys(secret: &'static str) -> Vec<Key> {
    let sha = [1, 224, 256, 384, 512].map(|number| Key::Sha(number, number, secret));
    [&[Key::Cleartext(secret), Key::Md5(secret)], &sha[..]].concat()
}

fn one_for_each(keys: &[Key]) -> Vec<Lsp> {
    keys.iter()
        .zip(0..)
        .map(|(key, number)| Rig::lsp(1, &[number.into()]).fragment(number).signed(*key))
        .collect()
}

fn config() -> String {
    keys("first").into_iter().chain([Key::Md5("second")]).map(Key::config).collect()
}

#[test]
fn every_key_verifies_at_once() -> Result<()> {
    let keys = [keys("first"), vec![Key::Md5("second")]].concat();
    let report = decode::lsps(&one_for_each(&keys), &config())?;
    assert_eq!(report["problems"], json!([]));
    assert_eq!(column(&report, "members", "link_id"), json!([0, 1, 2, 3, 4, 5, 6, 7]));
    Ok(())
}

#[test]
fn a_wrong_secret_a_wrong_key_id_and_no_signature_are_refused() -> Result<()> {
    let mut lsps = one_for_each(&[keys("wrong"), vec![Key::Sha(256, 99, "first")]].concat());
    lsps.push(Rig::lsp(1, &[1]).fragment(99));
    let report = decode::lsps(&lsps, &config())?;
    assert_eq!(report["lsps"], json!([]));
    assert_eq!(column(&report, "problems", "code"), json!(vec!["bad-authentication"; 9]));
    Ok(())
}

#[test]
fn a_signed_purge_is_obeyed() -> Result<()> {
    let lsps = one_for_each(&keys("first"));
    let purges: Vec<_> = lsps.iter().map(Lsp::purge).collect();
    let report = decode::lsps(&[lsps, purges].concat(), &config())?;
    assert_eq!(json!([report["members"], report["problems"]]), json!([[], []]));
    Ok(())
}

#[test]
fn a_key_for_one_level_leaves_the_other_open() -> Result<()> {
    let lsps = [Rig::lsp(1, &[1]).level(1), Rig::lsp(1, &[2])];
    let report = decode::lsps(&lsps, &(Key::Md5("first").config() + "level = 1\n"))?;
    assert_eq!(column(&report, "members", "level"), json!([2]));
    assert_eq!(column(&report, "problems", "code"), json!(["bad-authentication"]));
    Ok(())
}

#[test]
fn without_keys_a_signature_is_not_examined() -> Result<()> {
    let report = decode::lsps(&one_for_each(&[Key::Md5("any")]), "")?;
    assert_eq!(column(&report, "members", "link_id"), json!([0]));
    Ok(())
}
