//! The agent's pins, as bpftool sees them.

use std::fs;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{Agent, tools};

/// What an XDP program does with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Aborted,
    Drop,
    Pass,
    Transmit,
    Redirect,
}

/// What `bpftool map dump pinned` prints for a pin.
pub fn dump_text(agent: &Agent, pin: &str) -> Result<String> {
    agent.namespace().run(&format!("bpftool map dump pinned {}/{pin}", Agent::PIN_DIR))
}

/// A pinned map's entries, each with a `key` and a `value` (`values` if per-CPU). bpftool prints
/// JSON only for a map with BTF.
pub fn dump(agent: &Agent, pin: &str) -> Result<Vec<Value>> {
    let text = dump_text(agent, pin)?;
    serde_json::from_str(&text)
        .with_context(|| format!("the dump of {pin} has no named fields:\n{text}"))
}

/// Overwrites one entry of a pinned array.
pub fn update(agent: &Agent, pin: &str, index: u32, words: &[u32]) -> Result<()> {
    let octets = |words: &[u32]| -> String {
        words.iter().flat_map(|word| word.to_ne_bytes()).map(|octet| format!(" {octet}")).collect()
    };
    let (key, value, directory) = (octets(&[index]), octets(words), Agent::PIN_DIR);
    agent
        .namespace()
        .run(&format!("bpftool map update pinned {directory}/{pin} key{key} value{value}"))
        .map(drop)
}

/// Runs the pinned XDP program once, and returns its verdict and the frame as it left it.
/// The frame arrives on `port`, which must have an XDP program, or else on the loopback.
pub fn run(agent: &Agent, port: Option<&str>, frame: &[u8]) -> Result<(Verdict, Vec<u8>)> {
    run_split(agent, port, frame, frame.len())
}

/// [`run`], with only `head` octets in the frame's first buffer. Fewer than all need Linux 6.18.
pub fn run_split(
    agent: &Agent,
    port: Option<&str>,
    frame: &[u8],
    head: usize,
) -> Result<(Verdict, Vec<u8>)> {
    let directory = tempfile::tempdir()?;
    let [input, output, context] = ["in", "out", "context"].map(|name| directory.path().join(name));
    fs::write(&input, frame)?;
    let mut command = agent.namespace().command("bpftool");
    command.args(["--json", "prog", "run", "pinned", &format!("{}/xdp", Agent::PIN_DIR)]);
    command.arg("data_in").arg(input).arg("data_out").arg(&output);
    if let Some(port) = port {
        // `struct xdp_md`: data, data_end, data_meta, ingress_ifindex and two more.
        let fields = [0, head.try_into()?, 0, agent.namespace().ifindex(port)?, 0, 0];
        fs::write(&context, fields.map(u32::to_ne_bytes).concat())?;
        command.arg("ctx_in").arg(context);
    }
    let report: Value = serde_json::from_str(&tools::output(&mut command)?)?;
    let verdicts =
        [Verdict::Aborted, Verdict::Drop, Verdict::Pass, Verdict::Transmit, Verdict::Redirect];
    let verdict = report["retval"].as_u64().and_then(|value| verdicts.get(value as usize));
    Ok((*verdict.with_context(|| format!("no verdict in {report}"))?, fs::read(output)?))
}
