//! No secret leaves the agent, whether it came from the configuration or from the wire.

use std::fs;

use anyhow::Result;
use l2b_lab::wire::{self, Key, Lsp, SystemId};
use l2b_lab::{Agent, Process, Rig, Signal};

/// In every secret here.
const MARK: &str = "hunter2";

fn assert_hidden(place: &str, text: &str) {
    let numbers = format!("{:?}", MARK.as_bytes());
    let numbers = numbers.trim_matches(['[', ']']);
    for form in [MARK, &wire::hex(MARK.as_bytes()), numbers, &numbers.replace(' ', "")] {
        assert!(!text.contains(form), "{place} shows a secret:\n{text}");
    }
}

#[test]
fn no_log_error_or_answer_shows_a_secret() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.router.ip("link set lo up")?;
    let keys =
        [Key::Cleartext("hunter2-clear"), Key::Md5("hunter2-md5"), Key::Sha(256, 1, "hunter2-sha")];
    let peer = "[bgp-ls]\nasn = 64512\nrouter-id = '192.0.2.1'\n[[bgp-ls.peer]]\naddress = '127.0.0.1'\nasn = 64512\n";
    let config = rig.config() + &keys.map(Key::config).concat() + peer + "secret-file = 'bgp'\n";
    let agent = Agent::prepare(&rig.router, &config, &[])?;
    fs::write(agent.config_path().with_file_name("bgp"), "hunter2-bgp\n")?;
    let mut process = Process::spawn(agent.command("run").env("L2B_LOG", "trace"))?;
    process.wait_ready(|| agent.show("ports").map(drop))?;
    let watch = Process::spawn(&mut agent.command("watch --json"))?;

    for (key, system) in keys.into_iter().zip(5..) {
        rig.inject(&Lsp::new(SystemId(system), 1).signed(key))?;
    }
    rig.inject(&Rig::lsp(1, &[1]).signed(keys[0]))?;
    agent.wait_labels(&[24001])?;
    watch.wait_log("24001")?;
    // Another's password is as secret as this router's.
    rig.inject(&Rig::lsp(2, &[]).signed(Key::Cleartext("hunter2-wrong")))?;
    watch.wait_log("bad-authentication")?;

    let mistakes = [
        format!("key = '{MARK}'"),
        format!("key = ['{MARK}']"),
        format!("[[key]]\nalgorithm = 'hmac-md5'\nsecret = {MARK}"),
        format!("[[key]]\nalgorithm = 'hmac-md5'\nsecret = [\n'{MARK}']"),
        format!("[[key]]\nalgorithm = 'hmac-md5'\npassword = '{MARK}'"),
        format!("[[key]]\nalgorithm = 'hmac-md5'\nsecret = '{}'", MARK.repeat(99)),
    ];
    for mistake in &mistakes {
        agent.write_config(mistake)?;
        assert_hidden("a refusal to start", &agent.refusal("run", 2)?);
    }
    process.signal(Signal::SIGHUP)?;
    agent.wait_problem("bad-configuration")?;
    process.wait_log("BGP-LS peer")?;

    for route in agent.show("openapi.json")?["paths"].as_object().into_iter().flatten() {
        if !route.0.ends_with("watch") {
            assert_hidden(route.0, &agent.get(route.0)?.1);
        }
    }
    assert_hidden("`l2b watch`", &watch.log());
    assert_hidden("the log", &process.log());
    Ok(())
}
