//! The OpenAPI description, held against a running agent's answers.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};
use l2b_lab::cases::Case;
use l2b_lab::wire::isis::{hostname, tlv};
use l2b_lab::wire::{Lsp, SystemId, network, tlv25};
use l2b_lab::{Agent, Rig};
use serde_json::Value;

use crate::api;

struct Description(Value);

impl Description {
    fn of(agent: &Agent) -> Result<Self> {
        agent.show("openapi.json").map(Self)
    }

    fn schema(&self, route: &str, media: &str) -> &Value {
        &self.0["paths"][route]["get"]["responses"]["200"]["content"][media]["schema"]
    }

    fn named(&self, name: &str) -> &Value {
        &self.0["components"]["schemas"][name]
    }

    /// Stricter than JSON Schema: a field that is not described is an error.
    fn check(&self, schema: &Value, value: &Value) -> Result<()> {
        if let Some(name) = schema["$ref"].as_str() {
            return self.check(self.0.pointer(&name[1..]).context("no such schema")?, value);
        }
        if let Some(choices) = schema["oneOf"].as_array() {
            let fitting = choices.iter().filter(|choice| self.check(choice, value).is_ok()).count();
            ensure!(fitting == 1, "{value} fits {fitting} choices");
            return Ok(());
        }
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "number",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(_) => "array",
            Value::Object(_) => "object",
        };
        let typed = schema["type"] == kind || items(&schema["type"]).contains(&kind.into());
        ensure!(typed, "{value} is not of type {}", schema["type"]);
        ensure!(schema["enum"].is_null() || items(&schema["enum"]).contains(value), "{value}");
        for name in items(&schema["required"]).iter().filter_map(Value::as_str) {
            ensure!(value.is_null() || value.get(name).is_some(), "{value} lacks {name}");
        }
        for (name, field) in value.as_object().into_iter().flatten() {
            match schema["properties"].get(name).or(schema.get("additionalProperties")) {
                Some(schema) => self.check(schema, field).with_context(|| name.clone())?,
                None => bail!("{name} is not described"),
            }
        }
        items(value).iter().try_for_each(|item| self.check(&schema["items"], item))
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// This router's LSP, with one member that has an attribute of every shape.
fn rich_lsp() -> Lsp {
    let gigabit = 125e6_f32.to_be_bytes();
    let mut sub_tlvs = vec![
        tlv(11, &gigabit.repeat(8)),
        tlv(15, &[1, 10]),
        tlv(16, &[&[1, 0, 0x40][..], &tlv(18, &[0, 0, 20])].concat()),
        tlv(18, &[0, 0, 10]),
        tlv(34, &[0x80, 0, 0, 1, 0, 0, 0, 2]),
        tlv(43, &[&[0x20, 0, 1, 0, 5][..], &[1; 16], &[6], &tlv(1, &[32, 16, 16, 0])].concat()),
        tlv(222, &[1]),
        tlv25::adj_sids(tlv25::LABEL, 1, &[24001]),
    ];
    sub_tlvs.extend([3, 6, 8, 14, 33, 35, 36].map(|kind| tlv(kind, &[0x80, 0, 0, 1])));
    sub_tlvs.extend([9, 10, 37, 38, 39].map(|kind| tlv(kind, &gigabit)));
    sub_tlvs.extend([12, 13].map(|kind| tlv(kind, &[0x20; 16])));
    let descriptors = [tlv25::descriptor(&[1], &sub_tlvs)];
    let bundle = tlv25::bundle(Rig::NEIGHBOR, 0, &tlv(6, &[192, 0, 2, 1]), &descriptors);
    Lsp::new(Rig::ROUTER, 1).with(hostname("edge")).with(link(Rig::NEIGHBOR, 1, 2)).with(bundle)
}

/// TLV 22 for one link, between two hosts of 192.0.2.0/24.
fn link(neighbor: SystemId, near: u8, far: u8) -> Vec<u8> {
    let addresses = [tlv(6, &[192, 0, 2, near]), tlv(8, &[192, 0, 2, far])];
    network::neighbor(22, neighbor.0 as u32, 0, &addresses)
}

#[test]
fn every_answer_has_exactly_the_fields_described() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = Agent::start(&rig.router, &(rig.config() + "bfd = {}\n" + api::ABSENT_PEER))?;
    rig.inject(&Lsp::new(Rig::NEIGHBOR, 1).with(hostname("core")).with(link(Rig::ROUTER, 2, 1)))?;
    // First, because XDP skips a copy whose header is that of an accepted version.
    rig.ingress.send(&rich_lsp().corrupt_frame())?;
    rig.inject(&rich_lsp())?;
    agent.wait_labels(&[24001])?;
    agent.wait_problem("bad-checksum")?;

    let description = Description::of(&agent)?;
    for view in ["members", "fib", "ports", "lsdb", "stats", "problems", "peers", "topology"] {
        let answer = agent.show(view)?;
        assert_ne!(answer[view], Value::Array(Vec::new()), "{view} proves nothing when empty");
        let schema = description.schema(&format!("/v1/{view}"), "application/json");
        description.check(schema, &answer).with_context(|| format!("{view} is {answer}"))?;
    }
    let health = agent.show("health")?;
    assert!(health["members"][0]["bfd"].is_object(), "{health}");
    description.check(description.schema("/v1/health", "application/json"), &health)?;
    for (flow, found) in [("500M", true), ("5G", false)] {
        let answer = agent.show(&format!("path?from=edge&to=core&flow={flow}"))?;
        assert_eq!(answer["path"].is_object(), found, "{answer}");
        description.check(description.schema("/v1/path", "application/json"), &answer)?;
    }
    for route in ["/v1/none", "/v1/members?router=none", "/v1/members?none=1"] {
        let refusal = serde_json::from_str(&agent.get(route)?.1)?;
        description.check(description.named("Error"), &refusal)?;
    }
    Ok(())
}

#[test]
fn ospf_has_exactly_the_fields_described() -> Result<()> {
    let rig = Rig::new(0)?;
    let agent = api::start_case(&rig, &Case::load("ospfv2-members")?)?;
    agent.wait_rows("members", "members", |rows| !rows.is_empty())?;
    let description = Description::of(&agent)?;
    ["members", "lsdb", "topology"].into_iter().try_for_each(|view| {
        let schema = description.schema(&format!("/v1/{view}"), "application/json");
        description.check(schema, &agent.show(view)?)
    })
}

#[test]
fn every_event_has_exactly_the_fields_described() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start_forwarding()?;
    let description = Description::of(&agent)?;
    let mut lines = api::request(&agent, "/v1/watch")?.lines();
    let mut check_until = |last: &str| -> Result<()> {
        loop {
            let event: Value = serde_json::from_str(&lines.next().context("the watch ended")??)?;
            description.check(description.schema("/v1/watch", "application/x-ndjson"), &event)?;
            if event["event"] == last {
                return Ok(());
            }
        }
    };
    check_until("snapshot-end")?;
    rig.inject(&Rig::lsp(2, &[2]))?;
    check_until("label-removed")?;
    rig.ingress.send(&rich_lsp().corrupt_frame())?;
    check_until("problem")
}
