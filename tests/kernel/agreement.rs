//! A seeded property: XDP's reading of TLV 25 agrees with the agent's, whatever the LSP.

use std::collections::BTreeSet;

use anyhow::Result;
use fastrand::Rng;
use l2b_lab::wire::{self, Lsp, Mac, SystemId, isis, pcap, tlv25};
use l2b_lab::{Rig, tools};
use serde_json::{Value, json};

use crate::seen;

const SEED: u64 = 8668;
const LSPS: u64 = 240;

fn bytes(random: &mut Rng, count: usize) -> Vec<u8> {
    (0..count).map(|_| random.u8(..)).collect()
}

fn descriptor(random: &mut Rng) -> Vec<u8> {
    let links: Vec<_> = (0..random.usize(1..=4)).map(|_| random.u32(..)).collect();
    let mut sub_tlvs = Vec::new();
    sub_tlvs.extend(random.bool().then(|| tlv25::bandwidth(1e9)));
    for weight in 0..random.u8(..=2) {
        let flags = random.u8(..) & !tlv25::LABEL | if random.bool() { tlv25::LABEL } else { 0 };
        let sids: Vec<_> = links.iter().map(|_| random.u32(..)).collect();
        // An index must lie inside the SRGB for the LSP to be free of problems.
        let sids: Vec<_> = sids
            .iter()
            .map(|sid| if flags & tlv25::LABEL == 0 { sid % 8000 } else { *sid })
            .collect();
        sub_tlvs.push(match random.bool() {
            true => tlv25::adj_sids(flags, weight, &sids),
            false => tlv25::lan_adj_sids(SystemId(random.u64(1..1 << 48)), flags, weight, &sids),
        });
    }
    random.shuffle(&mut sub_tlvs);
    tlv25::descriptor(&links, &sub_tlvs)
}

fn bundle(random: &mut Rng) -> Vec<u8> {
    let parent = match random.choice([(4, 8), (6, 4), (12, 16), (0, 0)]) {
        Some((kind @ 1.., length)) => isis::tlv(kind, &bytes(random, length)),
        _ => Vec::new(),
    };
    let descriptors: Vec<_> = (0..random.usize(1..=2)).map(|_| descriptor(random)).collect();
    tlv25::bundle(SystemId(random.u64(..1 << 48)), random.u8(..), &parent, &descriptors)
}

fn lsp(random: &mut Rng, system: SystemId) -> Lsp {
    let mut lsp =
        Lsp::new(system, random.u32(1..)).level(random.u8(1..=2)).with(isis::srgb(16000, 8000));
    let damaged = random.bool();
    let most = if random.u8(..8) == 0 { 30 } else { 4 };
    for _ in 0..random.usize(1..=most) {
        let mut tlv = bundle(random);
        match random.u8(..6) {
            // The same octets under another type must not be read.
            0 => tlv[0] = 250,
            1 | 2 if damaged => {
                let at = random.usize(2..tlv.len());
                tlv[at] = if random.bool() {
                    random.u8(..)
                } else {
                    tlv[at].wrapping_add_signed(random.i8(-2..=2))
                };
            }
            3 if damaged => tlv = isis::tlv(25, &tlv[2..random.usize(2..tlv.len())]),
            _ => {}
        }
        lsp = lsp.with(tlv);
    }
    if damaged && random.u8(..8) == 0 {
        lsp.tlvs.truncate(random.usize(..lsp.tlvs.len()));
    }
    lsp
}

/// What XDP says of an LSP: one fact for each member, and one for each of its SIDs.
fn facts_seen(entry: &seen::Entry) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for record in &entry.records {
        let member = format!("{} {}", seen::id(&record["neighbor"]), record["link_id"]);
        if record["sid_kind"] != 0 {
            let lan = seen::id(&record["lan_neighbor"]);
            facts.insert(format!(
                "{member} {} {} {} {}",
                record["sid_kind"],
                record["sid"],
                record["weight"],
                json!(lan)
            ));
        }
        facts.insert(member);
    }
    facts
}

/// The same facts, from `l2b decode`.
fn facts_decoded<'a>(members: impl Iterator<Item = &'a Value>) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for member in members {
        let name =
            format!("{} {}", member["neighbor"].as_str().unwrap_or_default(), member["link_id"]);
        for sid in member["adj_sids"].as_array().into_iter().flatten() {
            let (kind, value) =
                if sid["index"].is_null() { (1, &sid["label"]) } else { (2, &sid["index"]) };
            let lan = sid["lan_neighbor"].as_str().unwrap_or("0000.0000.0000");
            facts.insert(format!("{name} {kind} {value} {} {}", sid["weight"], json!(lan)));
        }
        facts.insert(name);
    }
    facts
}

#[test]
fn seen_agrees_with_the_decoder() -> Result<()> {
    let mut random = Rng::with_seed(SEED);
    let lsps: Vec<_> = (0..LSPS).map(|number| lsp(&mut random, SystemId(0x100 + number))).collect();
    let frames: Vec<_> = lsps.iter().map(|lsp| lsp.frame(Mac::local(9))).collect();

    let rig = Rig::with_mtu(1, 9000)?;
    let agent = rig.start()?;
    let stack = rig.router.socket("in0")?;
    for frame in &frames {
        rig.ingress.send(frame)?;
        assert_eq!(&stack.receive(|_| true)?, frame, "the daemon gets every PDU unchanged");
    }
    let entries = seen::entries(&agent)?;

    let capture = tempfile::NamedTempFile::new()?;
    std::fs::write(&capture, pcap::file(&frames))?;
    let report = tools::output(agent.command("decode --json").arg(capture.path()))?;
    let report: Value = serde_json::from_str(&report)?;
    let list = |name: &str| report[name].as_array().into_iter().flatten();

    let [mut sound, mut faulty, mut refused, mut overflowed] = [0; 4];
    for (lsp, number) in lsps.iter().zip(1..) {
        let (router, id) = (lsp.system.to_string(), lsp.id());
        if !list("lsps").any(|live| live["lsp_id"] == id) {
            refused += 1;
            continue;
        }
        let decoded = facts_decoded(list("members").filter(|member| member["router"] == router));
        let entry = entries.get(&(lsp.level, id));
        assert!(entry.is_none_or(|entry| entry.sequence == lsp.sequence));
        let seen = entry.map(facts_seen).unwrap_or_default();
        let has_problem = list("problems").any(|problem| problem["frame"] == number);
        let context = format!("LSP {number}: {}", wire::hex(&lsp.pdu()));
        // `seen` is not validated, so it may hold what the agent refuses; and it may overflow.
        let overflow = entry.is_some_and(|entry| entry.overflow);
        assert!(!overflow || lsp.tlvs.len() > 400, "a short LSP is truncated: {context}");
        assert!(
            overflow || decoded.is_subset(&seen),
            "XDP missed {:?} in {context}",
            &decoded - &seen
        );
        assert!(
            has_problem || seen.is_subset(&decoded),
            "XDP made up {:?} in {context}",
            &seen - &decoded
        );
        *(if has_problem { &mut faulty } else { &mut sound }) += 1;
        overflowed += u32::from(overflow);
    }
    let kinds = [sound, faulty, refused, overflowed];
    assert!(kinds.iter().all(|count| *count >= 5), "the seed covers too little: {kinds:?}");
    Ok(())
}
