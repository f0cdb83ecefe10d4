//! The `seen` map: what XDP itself reads from TLV 25.

use std::collections::BTreeMap;

use anyhow::Result;
use l2b_lab::wire::{self, Lsp, Mac, SystemId, isis, tlv25};
use l2b_lab::{Agent, Rig, Signal, bpftool, wait};
use serde_json::{Value, json};

/// One LSP's entry, with only the records in use.
pub struct Entry {
    pub sequence: Value,
    pub overflow: bool,
    pub records: Vec<Value>,
}

impl Entry {
    pub fn column(&self, field: &str) -> Value {
        self.records.iter().map(|record| record[field].clone()).collect()
    }
}

/// An array of octets from a dump, as a system ID followed by any pseudonode and fragment.
pub fn id(octets: &Value) -> String {
    let octets: Vec<u8> = serde_json::from_value(octets.clone()).expect("an array of octets");
    let (system, rest) = octets.split_at(6);
    let system: Vec<_> = system.chunks(2).map(wire::hex).collect();
    let rest = rest.iter().zip(['.', '-']).map(|(octet, mark)| format!("{mark}{octet:02x}"));
    system.join(".") + &rest.collect::<String>()
}

/// The entries of `seen`, by level and LSP ID.
pub fn entries(agent: &Agent) -> Result<BTreeMap<(u8, String), Entry>> {
    let mut entries = BTreeMap::new();
    for mut entry in bpftool::dump(agent, "seen")? {
        let mut value = entry["value"].take();
        let mut records: Vec<Value> = serde_json::from_value(value["records"].take())?;
        records.truncate(serde_json::from_value(value["count"].take())?);
        let key =
            (serde_json::from_value(entry["key"]["level"].take())?, id(&entry["key"]["lsp_id"]));
        entries.insert(
            key,
            Entry { sequence: value["sequence"].take(), overflow: value["overflow"] != 0, records },
        );
    }
    Ok(entries)
}

/// Injects an LSP, waits until the agent has it, and returns what XDP made of it.
fn seen(rig: &Rig, agent: &Agent, lsp: &Lsp) -> Result<Option<Entry>> {
    rig.inject(lsp)?;
    agent.wait_lsp(lsp)?;
    Ok(entries(agent)?.remove(&(lsp.level, lsp.id())))
}

#[test]
fn records_hold_the_neighbour_the_links_and_the_sids() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    let descriptors = [
        tlv25::descriptor(
            &[11, 12],
            &[tlv25::bandwidth(1e9), tlv25::adj_sids(tlv25::LABEL, 3, &[501, 502])],
        ),
        tlv25::descriptor(&[13], &[tlv25::lan_adj_sids(SystemId(8), 0, 4, &[70_000])]),
        tlv25::descriptor(&[14], &[]),
    ];
    let bundle = tlv25::bundle(SystemId(7), 5, &isis::tlv(6, &[192, 0, 2, 1]), &descriptors);
    let lsp = Lsp::new(SystemId(6), 0x0102_0304).with(isis::hostname("six")).with(bundle);
    let entry = seen(&rig, &agent, &lsp)?.expect("an entry");
    assert_eq!(entry.sequence, 0x0102_0304);
    assert!(!entry.overflow);
    assert!(entry.records.iter().all(|record| id(&record["neighbor"]) == "0000.0000.0007.05"));
    assert_eq!(entry.column("link_id"), json!([11, 12, 13, 14]));
    assert_eq!(entry.column("sid"), json!([501, 502, 70_000, 0]));
    assert_eq!(entry.column("sid_kind"), json!([1, 1, 2, 0]));
    assert_eq!(entry.column("weight"), json!([3, 3, 4, 0]));
    assert_eq!(id(&entry.records[2]["lan_neighbor"]), "0000.0000.0008");
    Ok(())
}

#[test]
fn a_newer_lsp_leaves_no_stale_record() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    let links = |lsp| {
        Ok::<_, anyhow::Error>(seen(&rig, &agent, &lsp)?.map(|entry| entry.column("link_id")))
    };
    assert_eq!(links(Rig::lsp(1, &[1, 2, 3]))?, Some(json!([1, 2, 3])));
    assert_eq!(links(Rig::lsp(2, &[2]))?, Some(json!([2])));
    let dump = bpftool::dump_text(&agent, "seen")?;
    assert!(!dump.contains("24003"), "an unused record still shows the old label");
    assert_eq!(links(Rig::lsp(3, &[]))?, None);

    assert_eq!(links(Rig::lsp(4, &[1]))?, Some(json!([1])));
    rig.inject(&Rig::lsp(4, &[]).purge())?;
    agent.wait_rows("lsdb", "the purge", <[_]>::is_empty)?;
    assert!(entries(&agent)?.is_empty());
    Ok(())
}

#[test]
fn an_overflow_is_flagged_and_the_agent_gets_everything() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    for (count, overflow) in [(64, false), (65, true), (160, true)] {
        let links: Vec<_> = (1..=count).collect();
        let entry = seen(&rig, &agent, &Rig::lsp(count, &links))?.expect("an entry");
        assert_eq!((entry.column("link_id"), entry.overflow), (json!(links[..64]), overflow));
        assert_eq!(agent.rows("members")?.len(), links.len());
    }
    Ok(())
}

#[test]
fn an_lsp_past_the_budget_is_flagged_and_the_agent_gets_everything() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    let member = |link: u32| tlv25::labelled(Rig::NEIGHBOR, &[(link, 24000 + link)]);
    let empty_descriptors = vec![tlv25::descriptor(&[], &[]); 117];
    let ballasts =
        [isis::tlv(8, &[]).repeat(700), tlv25::bundle(SystemId(7), 0, &[], &empty_descriptors)];
    for (ballast, sequence) in ballasts.iter().zip([1, 4]) {
        for (before, step) in [(vec![], 0), (vec![1], 1)] {
            let start: Vec<_> = before.iter().copied().flat_map(member).collect();
            let lsp =
                Lsp::new(Rig::ROUTER, sequence + step).with(start).with(ballast).with(member(2));
            let entry = seen(&rig, &agent, &lsp)?.expect("an entry");
            assert_eq!((entry.column("link_id"), entry.overflow), (json!(before), true));
            assert_eq!(agent.rows("members")?.len(), before.len() + 1);
        }
        let entry = seen(&rig, &agent, &Rig::lsp(sequence + 2, &[1]))?.expect("an entry");
        assert!(!entry.overflow);
    }
    assert_eq!(agent.counter("xdp", "lsp_malformed")?, 0);
    Ok(())
}

#[test]
fn versions_that_arrive_on_two_processors_at_once_are_never_left_mixed() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start()?;
    // So that every copy is new.
    agent.stop(Signal::SIGTERM)?;
    let links =
        |sequence: u32| Vec::from_iter((1..=30 * sequence).map(|link| 100 * sequence + link));
    for _ in 0..10 {
        std::thread::scope(|scope| {
            let senders =
                [(1, &rig.ingress), (2, rig.wires.port("m1")?)].map(|(sequence, port)| {
                    let frame = Rig::lsp(sequence, &links(sequence)).frame(Mac::local(9));
                    scope.spawn(move || (0..200).try_for_each(|_| port.send(&frame)))
                });
            senders.into_iter().try_for_each(|sender| sender.join().expect("a sender panicked"))
        })?;
        let entry = entries(&agent)?.into_values().next().expect("an entry");
        let sequence = serde_json::from_value(entry.sequence.clone())?;
        assert_eq!(entry.column("link_id"), json!(links(sequence)));
    }
    Ok(())
}

#[test]
fn garbage_cannot_fill_it_for_good() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = Agent::start(&rig.router, &(rig.config() + "[maps]\nseen = 16\n"))?;
    for system in 100..200 {
        let mut frame = Lsp { system: SystemId(system), ..Rig::lsp(1, &[1]) }.frame(Mac::local(9));
        frame[41] ^= 0x55;
        rig.ingress.send(&frame)?;
    }
    wait::until_equal("the garbage", 100, || agent.counter("xdp", "lsp_new"))?;
    assert!(seen(&rig, &agent, &Rig::lsp(1, &[1]))?.is_some());
    assert!(entries(&agent)?.len() <= 16);
    Ok(())
}
