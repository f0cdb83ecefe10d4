//! What all commands share: pipes, terminals, help, and the files that are packaged with them.

use std::io::Read;
use std::process::Stdio;

use anyhow::{Context, Result};
use l2b_lab::wire::{Lsp, SystemId};
use l2b_lab::{Rig, tools};

use crate::decode::{self, l2b, messages};

#[test]
fn a_reader_that_leaves_is_no_failure() -> Result<()> {
    let lsps: Vec<_> = (1..9000).map(|system| Lsp::new(SystemId(system), 1)).collect();
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, decode::capture(&lsps))?;
    for flags in [&[][..], &["--json"]] {
        let mut command = l2b()?;
        command.arg("decode").arg(file.path()).args(flags);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        child.stdout.take().context("no pipe")?.read_exact(&mut [0])?;
        let output = child.wait_with_output()?;
        assert_eq!((output.status.code(), messages(&output)), (Some(0), String::new()));
    }
    Ok(())
}

#[test]
fn a_full_disk_is_a_failure() -> Result<()> {
    let mut command = l2b()?;
    command.args(["decode", "-"]).stdout(std::fs::File::create("/dev/full")?);
    let output = decode::feed(&mut command, &decode::capture(&[Rig::lsp(1, &[1])]))?;
    assert_eq!(output.status.code(), Some(1));
    assert!(messages(&output).contains("No space left"), "{output:?}");
    Ok(())
}

#[test]
fn with_no_agent_a_command_says_how_to_start_one() -> Result<()> {
    let directory = tempfile::tempdir()?;
    drop(std::os::unix::net::UnixListener::bind(directory.path().join("stale"))?);
    for (command, socket) in [("show fib", "absent"), ("watch", "stale")] {
        let socket = directory.path().join(socket);
        let output = l2b()?.args(command.split(' ')).arg("--socket").arg(socket).output()?;
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert!(messages(&output).contains("l2b run"), "{output:?}");
    }
    Ok(())
}

#[test]
fn every_command_has_a_manual_page_and_is_in_the_manual() -> Result<()> {
    let directory = tempfile::tempdir()?;
    tools::output(l2b()?.arg("man").arg(directory.path()))?;
    let page = std::fs::read_to_string(directory.path().join("l2b-show-members.1"))?;
    assert!(page.contains("neighbor") && page.contains("socket"), "{page}");
    for page in std::fs::read_dir(&directory)? {
        let name = page?.file_name().display().to_string();
        let command = name.trim_end_matches(".1").replace('-', " ");
        assert!(include_str!("../../docs/commands.md").contains(&command), "{command}");
    }
    Ok(())
}

#[test]
fn completions_offer_the_commands_and_their_flags() -> Result<()> {
    for shell in ["bash", "zsh", "fish"] {
        let script = tools::output(l2b()?.args(["completions", shell]))?;
        assert!(["decode", "neighbor", "socket"].iter().all(|word| script.contains(word)));
    }
    Ok(())
}

#[test]
fn promtool_accepts_the_alert_rules() -> Result<()> {
    let rules = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/alerts.yml");
    let verdict = tools::output(tools::command("promtool").args(["check", "rules", rules]))?;
    assert!(verdict.contains("SUCCESS"), "{verdict}");
    Ok(())
}
