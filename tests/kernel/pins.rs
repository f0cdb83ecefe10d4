//! The pins' format: what it is, and what happens to pins of any other.

use std::collections::BTreeSet;

use anyhow::Result;
use l2b_lab::{Agent, Rig, Signal, bpftool, stream};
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
    bpftool::update(&agent, "format", 0, &[99])?;
    is_refused(&agent, "format 99")?;
    assert_eq!(rig.steer(24001)?.0, "m1");

    bpftool::update(&agent, "format", 0, &[3])?;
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

    /// `shown` is what `bpftool map show` says of the pin, which may be older than these types.
    fn describe_map(
        &self,
        pin: &str,
        shown: &Value,
        structures: &mut BTreeSet<String>,
    ) -> Option<String> {
        let variable =
            self.0.iter().find(|found| found["kind"] == "VAR" && found["name"] == pin)?;
        let fields = self.target(variable)["members"].as_array()?.iter();
        let parts = fields.filter_map(|field| match field["name"].as_str()? {
            name @ ("key" | "value") => Some(format!("{name} {}", self.name(field, structures))),
            // A map's definition holds each number as the length of an array.
            "type" => Some(format!("type {}", self.target(self.target(field))["nr_elems"])),
            // The kernel adds flags of its own. This one makes a map sparse.
            "map_flags" => Some(format!("map_flags {}", shown["flags"].as_u64()? & 1)),
            _ => None,
        });
        Some(parts.collect::<Vec<_>>().join(", "))
    }
}

/// Every pin, and every structure in one.
fn layout(rig: &Rig) -> Result<String> {
    let btf =
        rig.router.run(&format!("bpftool -j btf dump map pinned {}/seen all", Agent::PIN_DIR))?;
    let types =
        Types(serde_json::from_value(serde_json::from_str::<Value>(&btf)?["types"].take())?);
    let (mut text, mut structures) = (String::new(), BTreeSet::new());
    for pin in rig.router.run(&format!("env LC_ALL=C ls {}", Agent::PIN_DIR))?.lines() {
        let shown = rig.router.run(&format!("bpftool -j map show pinned {}/{pin}", Agent::PIN_DIR));
        let shown = shown.map_or(Ok(Value::Null), |text| serde_json::from_str(&text))?;
        text += &format!(
            "{pin}: {}\n",
            types.describe_map(pin, &shown, &mut structures).unwrap_or("not a map".into())
        );
    }
    text.extend(structures);
    Ok(text)
}

/// A running router keeps its pins through an upgrade. So when this fails, do not edit
/// `format-3.txt`: raise `FORMAT_VERSION`, write the migration, and freeze the new format.
#[test]
fn format_3_is_frozen() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    assert_eq!(bpftool::dump(&agent, "format")?[0]["value"], 3);
    let text = layout(&rig)?;
    assert!(text == include_str!("format-3.txt"), "the pins are now:\n{text}");
    Ok(())
}

/// The lines of a layout that describe pins. The structures come from the newest object's BTF.
///
/// `members` was sparse before format 3, and an agent uses either kind.
fn pins_of(layout: &str) -> Vec<String> {
    let pins = layout.lines().take_while(|line| line.starts_with(char::is_lowercase));
    pins.map(|line| line.replace("MemberValue, map_flags 1", "MemberValue, map_flags 0")).collect()
}

/// Turns a stopped agent's pins into those of format 2.
fn make_format_2(rig: &Rig, agent: &Agent) -> Result<()> {
    let control = format!("{}/control", Agent::PIN_DIR);
    rig.router.run(&format!("rm {control}"))?;
    rig.router.run(&format!(
        "bpftool map create {control} type array key 4 value 24 entries 1 name control"
    ))?;
    // TTLs propagate, and nothing is hidden.
    bpftool::update(agent, "control", 0, &[0, 0, 0, 0, 1, 1])?;
    let run = |line: &str| rig.router.run(&line.replace("PINS", Agent::PIN_DIR));
    run("rm PINS/log PINS/refusals PINS/fallbacks PINS/loaded PINS/stamp PINS/stats")?;
    run("rm PINS/backlog")?;
    run("rm PINS/bfd PINS/bfd_heard PINS/bfd_ring PINS/detours PINS/detours_until")?;
    run("bpftool map create PINS/stats type percpu_array key 4 value 128 entries 1 name stats")?;
    let mut counts = [0; 32];
    // `drop_no_headroom`, on each CPU.
    counts[30] = 7;
    bpftool::update(agent, "stats", 0, &counts)?;
    // Format 2 had no tc program for arriving frames, and joined no group.
    for port in ["in0", "m1", "m2"] {
        let ifindex = rig.router.ifindex(port)?;
        run(&format!("rm -df PINS/links/tcx_ingress-{ifindex} PINS/links/lldp-{ifindex}"))?;
        run(&format!("ip maddress del 01:80:c2:00:00:0e dev {port}"))?;
        if l2b_lab::host::kernel_version()? < [6, 6] {
            run(&format!("tc filter del dev {port} ingress"))?;
        }
    }
    bpftool::update(agent, "format", 0, &[2])?;
    assert_eq!(pins_of(&layout(rig)?), pins_of(include_str!("format-2.txt")));
    Ok(())
}

/// Turns a stopped agent's pins into those of format 1.
fn make_format_1(rig: &Rig, agent: &Agent) -> Result<()> {
    make_format_2(rig, agent)?;
    let run = |line: &str| rig.router.run(&line.replace("PINS", Agent::PIN_DIR));
    // With the arrays out of use, the program reads only what format 1's did.
    bpftool::update(agent, "fast_state", 0, &[0, 0])?;
    let entries: Vec<Value> = serde_json::from_str(&run("bpftool -j map dump pinned PINS/fib")?)?;
    run("rm PINS/fast_state PINS/fast_fib PINS/fast_ingress PINS/fib")?;
    run("bpftool map create PINS/fib type hash key 4 value 44 entries 16384 name fib flags 1")?;
    for entry in entries {
        let octets = |part: &str| entry[part].to_string().replace(['[', ']', '"', ','], " ");
        run(&format!(
            "bpftool map update pinned PINS/fib key {} value {}",
            octets("key"),
            octets("value")
        ))?;
    }
    bpftool::update(agent, "format", 0, &[1])?;
    assert_eq!(pins_of(&layout(rig)?), pins_of(include_str!("format-1.txt")));
    Ok(())
}

#[test]
fn format_1_is_migrated_without_loss() -> Result<()> {
    is_migrated_without_loss(make_format_1)
}

#[test]
fn format_2_is_migrated_without_loss() -> Result<()> {
    is_migrated_without_loss(make_format_2)
}

fn is_migrated_without_loss(make_old: fn(&Rig, &Agent) -> Result<()>) -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = rig.start_forwarding()?;
    agent.stop(Signal::SIGTERM)?;
    let kept = |agent: &Agent| {
        anyhow::Ok([bpftool::dump(agent, "fib")?, bpftool::dump(agent, "members")?])
    };
    let (before, labels) = (kept(&agent)?, [(24001, "m1"), (24002, "m2")]);
    make_old(&rig, &agent)?;
    stream::without_loss((&rig.ingress, rig.mac), &rig.wires, &labels, || agent.launch())?;
    assert_eq!(agent.labels()?, [24001, 24002]);
    for (before, after) in before.iter().zip(kept(&agent)?) {
        assert!(before.len() == after.len() && before.iter().all(|entry| after.contains(entry)));
    }
    let carried = agent.counter("xdp", "drop_no_headroom")?;
    assert!(carried > 0 && carried % 7 == 0, "{carried}");
    assert_eq!(bpftool::dump(&agent, "format")?[0]["value"], 3);
    assert_eq!(layout(&rig)?, include_str!("format-3.txt"));
    Ok(())
}

#[test]
fn detach_removes_pins_of_format_1() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = rig.start_forwarding()?;
    agent.stop(Signal::SIGTERM)?;
    make_format_1(&rig, &agent)?;
    agent.cli("detach")?;
    assert!(rig.router.run(&format!("ls {}", Agent::PIN_DIR)).is_err());
    rig.expect_passed(24001)
}
