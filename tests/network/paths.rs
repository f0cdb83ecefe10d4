//! `l2b path` and `l2b show topology` on the live database.

use anyhow::Result;
use l2b_lab::wire::network::{CODE_POINTS, series};
use l2b_lab::wire::{Mac, pcap};
use l2b_lab::{Agent, Rig};

#[test]
fn the_agent_answers_as_a_capture_does() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = Agent::start(&rig.router, &(rig.config() + CODE_POINTS))?;
    assert!(agent.cli("show topology")?.starts_with("No routers."));
    let (lsps, file) = (series(), tempfile::NamedTempFile::new()?);
    let frames: Vec<_> = lsps.iter().map(|lsp| lsp.frame(Mac::local(9))).collect();
    std::fs::write(&file, pcap::file(&frames))?;
    for lsp in &lsps {
        rig.inject(lsp)?;
        agent.wait_lsp(lsp)?;
    }
    let cases = [
        ("path r1 r3 --flow 25G --symmetric --exclude 0x6 --level 2 --metric te", 0, "24323/24212"),
        (
            "path r1 r3 --flow 2.5G --known-bandwidth --msd 1 --prefix 192.0.2.0/24 --json",
            0,
            "[24122,24233]",
        ),
        ("path r1 r3 --flow 30G", 1, "r2 -> r3"),
        ("path r1 r9", 1, "the closest names"),
        ("show topology --protocol isis", 0, "r2 -- r3: 3 members"),
        ("show topology --format svg", 0, ">24233<"),
    ];
    for (line, status, words) in cases {
        let live = agent.command(line).output()?;
        assert_eq!(live, agent.command(line).arg("--capture").arg(file.path()).output()?, "{line}");
        let printed = String::from_utf8([live.stdout, live.stderr].concat())?;
        assert!(live.status.code() == Some(status) && printed.contains(words), "{line}: {printed}");
    }
    for format in ["json", "dot", "svg"] {
        let printed = agent.cli(&format!("show topology --format {format}"))?;
        assert_eq!(agent.get(&format!("/v1/topology?format={format}"))?, (200, printed));
    }
    assert_eq!(agent.get("/v1/path?from=r1&to=r9")?.0, 404);
    assert_eq!(agent.get("/v1/path?from=r1&to=r3&flow=fast")?.0, 400);
    Ok(())
}
