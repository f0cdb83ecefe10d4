//! Every case in `tests/cases`, through XDP and a running agent.

use anyhow::Result;
use l2b_lab::wire::{Lsp, SystemId, pcap};
use l2b_lab::{Agent, Rig, Signal, cases, wait};
use serde_json::Value;

/// Marks the end of a case. It is corrupt, so that it shows in `problems` whatever the keys are.
fn last_frame() -> (String, Vec<u8>) {
    let lsp = Lsp::new(SystemId(0xe0e0_e0e0_e0e0), 1);
    (lsp.id(), lsp.corrupt_frame())
}

#[test]
fn every_case_gives_its_result_live() -> Result<()> {
    let rig = Rig::with_mtu(0, 9000)?;
    let (last_id, last_frame) = last_frame();
    let is_last = |problem: &Value| problem["message"].to_string().contains(&last_id);
    let mut previous: Option<Agent> = None;
    cases::check_each(|case| {
        // SIGINT leaves nothing behind for the next case to inherit.
        previous.take().map(|mut agent| agent.stop(Signal::SIGINT)).transpose()?;
        let config = format!("ports = [\"in0\"]\n{}", case.config);
        let agent = previous.insert(Agent::start(&rig.router, &config)?);
        for record in pcap::read(&std::fs::read(&case.capture)?)? {
            rig.ingress.send(&record.frame)?;
        }
        rig.ingress.send(&last_frame)?;
        agent.wait_rows("problems", "the last frame", |rows| rows.iter().any(is_last))?;
        // Short lifetimes run out in real time.
        wait::until("the case's result", || {
            let mut problems = agent.rows("problems")?;
            problems.retain(|problem| problem["severity"] != "notice" && !is_last(problem));
            case.check(&agent.show("members")?["members"], &problems.into())
        })
    })
}
