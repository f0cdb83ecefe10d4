//! The pins' format: what it is, and what happens to pins of any other.

use std::collections::BTreeSet;

use anyhow::Result;
use l2b_lab::{Agent, Rig, Signal};
use serde_json::Value;

/// Both commands refuse the pins with these words, and change none of them.
fn is_refused(agent: &Agent, words: &str) -> Result<()> {
    let listing = || agent.namespace().run(&format!("ls -iR {}", Agent::PIN_DIR));
    let before = listing()?;
    for command in ["run", "detach"] {
        let refusal = agent.refusal(command, 1)?;
        assert!(refusal.contains(words) && refusal.contains("left alone"), "{refusal}");
    }
    assert_eq!(listing()?, before);
    Ok(())
}

#[test]
fn pins_of_an_unknown_format_are_refused_and_go_on_forwarding() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start_forwarding()?;
    agent.stop(Signal::SIGTERM)?;
    let update = format!("bpftool map update pinned {}/format key 0 0 0 0 value", Agent::PIN_DIR);
    rig.router.run(&format!("{update} 99 0 0 0"))?;
    is_refused(&agent, "format 99")?;
    assert_eq!(rig.steer(24001)?.0, "m1");

    rig.router.run(&format!("{update} 1 0 0 0"))?;
    agent.launch()?;
    assert_eq!(agent.labels()?, [24001]);
    Ok(())
}

#[test]
fn pins_that_are_not_l2bs_are_refused() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = Agent::prepare(&rig.router, &rig.config(), &[])?;
    rig.router.run(&format!("mkdir {}", Agent::PIN_DIR))?;
    for name in ["fib", "format"] {
        let shape = "type hash key 4 value 8 entries 1 name theirs";
        rig.router.run(&format!("bpftool map create {}/{name} {shape}", Agent::PIN_DIR))?;
        is_refused(&agent, "not l2b's")?;
    }
    Ok(())
}

#[test]
fn anothers_pin_beside_l2bs_stays() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start()?;
    rig.router.run(&format!("mkdir {}/theirs", Agent::PIN_DIR))?;
    assert!(agent.stop(Signal::SIGINT)?.success());
    assert_eq!(rig.router.run(&format!("ls {}", Agent::PIN_DIR))?, "theirs\n");
    Ok(())
}

/// The object's BTF, as bpftool lists it.
struct Types(Vec<Value>);

impl Types {
    fn target(&self, of: &Value) -> &Value {
        self.0.iter().find(|found| found["id"] == of["type_id"]).unwrap_or(&Value::Null)
    }

    /// Names the type that `of` refers to, and adds each structure within it to `structures`.
    fn name(&self, of: &Value, structures: &mut BTreeSet<String>) -> String {
        let found = self.target(of);
        let name = found["name"].as_str().unwrap_or_default().to_owned();
        match found["kind"].as_str() {
            Some("PTR") => return self.name(found, structures),
            Some("ARRAY") => {
                return format!("[{}; {}]", self.name(found, structures), found["nr_elems"]);
            }
            // The kernel's own structures are not l2b's to freeze.
            Some("STRUCT") if !name.starts_with("bpf_") => {
                let mut text = format!("{name}, {} octets\n", found["size"]);
                for field in found["members"].as_array().into_iter().flatten() {
                    let (at, kind) = (
                        field["bits_offset"].as_u64().unwrap_or(0) / 8,
                        self.name(field, structures),
                    );
                    text +=
                        &format!("  {at} {}: {kind}\n", field["name"].as_str().unwrap_or_default());
                }
                structures.insert(text);
            }
            _ => {}
        }
        name
    }

    /// A map's definition holds each number as the length of an array.
    fn describe_map(&self, pin: &str, structures: &mut BTreeSet<String>) -> Option<String> {
        let variable =
            self.0.iter().find(|found| found["kind"] == "VAR" && found["name"] == pin)?;
        let fields = self.target(variable)["members"].as_array()?.iter();
        let parts = fields.filter_map(|field| match field["name"].as_str()? {
            name @ ("key" | "value") => Some(format!("{name} {}", self.name(field, structures))),
            name @ ("type" | "map_flags") => {
                Some(format!("{name} {}", self.target(self.target(field))["nr_elems"]))
            }
            _ => None,
        });
        Some(parts.collect::<Vec<_>>().join(", "))
    }
}

/// A running router keeps its pins through an upgrade. So when this fails, do not edit
/// `format-1.txt`: raise `FORMAT_VERSION`, write the migration, and freeze the new format.
#[test]
fn format_1_is_frozen() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    assert_eq!(l2b_lab::bpftool::dump(&agent, "format")?[0]["value"], 1);
    let btf =
        rig.router.run(&format!("bpftool -j btf dump map pinned {}/fib all", Agent::PIN_DIR))?;
    let types =
        Types(serde_json::from_value(serde_json::from_str::<Value>(&btf)?["types"].take())?);
    let (mut text, mut structures) = (String::new(), BTreeSet::new());
    for pin in rig.router.run(&format!("env LC_ALL=C ls {}", Agent::PIN_DIR))?.lines() {
        text += &format!(
            "{pin}: {}\n",
            types.describe_map(pin, &mut structures).unwrap_or("not a map".into())
        );
    }
    text.extend(structures);
    assert!(text == include_str!("format-1.txt"), "the pins are now:\n{text}");
    Ok(())
}
