//! `l2b decode`.

use std::io::Write;
use std::mem::ManuallyDrop;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::tables::{self, Names};
use super::{Output, Paths, answers};
use crate::api::json::Object;
use crate::api::lsdb::{self, Version};
use crate::replay::{self, Replayed};
use crate::text::escape;

#[derive(clap::Args)]
pub struct Args {
    /// A pcap, pcapng or hex dump, gzipped or not; - for standard input
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Exit with status 1 if there is any problem or warning
    #[arg(long)]
    strict: bool,
}

pub fn run(args: Args, paths: &Paths) -> Result<()> {
    let config = paths.load_config()?;
    // The process is about to end, and freeing a large database takes as long as printing it.
    let replayed = ManuallyDrop::new(replay::file(&args.file, &config, |_, _| {})?);
    super::print(|out| if args.json { json(out, &replayed) } else { text(out, &replayed) })?;
    for warning in &replayed.warnings {
        super::complain(format_args!("warning: {}", escape(warning)));
    }
    let (problems, warnings) = (replayed.problems.len(), replayed.warnings.len());
    ensure!(
        !args.strict || problems + warnings == 0,
        "the capture fails --strict (problems: {problems}, warnings: {warnings})"
    );
    Ok(())
}

fn json(out: &mut Output, Replayed { routers, problems, end, .. }: &Replayed) -> Result<()> {
    let versions = |isis| {
        let routers = routers.iter().filter(move |router| lsdb::is_isis(router) == isis);
        routers.flat_map(|router| lsdb::entries(router, *end, false)).map(Version)
    };
    let mut report = Object::default()
        .list("members", routers.iter().flat_map(|router| router.members()))
        .list("lsps", versions(true))
        .list("problems", problems);
    if versions(false).next().is_some() {
        report = report.list("lsas", versions(false));
    }
    report.pieces().try_for_each(|piece| Ok(out.write_all(&piece?)?))
}

fn text(
    out: &mut Output,
    Replayed { routers, problems, frames, end, .. }: &Replayed,
) -> Result<()> {
    let entries = routers.iter().flat_map(|router| lsdb::entries(router, *end, false));
    tables::lsdb(out, entries, &format!("No LSP or LSA is live after frame {frames}."))?;
    if !routers.is_empty() {
        writeln!(out)?;
        let members = routers.iter().flat_map(|router| router.members());
        let if_empty = "No members: none of these describes a bundle.";
        tables::members(out, members, &Names::of_capture(routers), if_empty)?;
    }
    if !problems.is_empty() {
        let rows = problems.iter().map(|problem| answers::Problem {
            code: problem.code.name().to_owned(),
            frame: problem.frame,
            message: problem.message.clone(),
            ..Default::default()
        });
        writeln!(out)?;
        tables::problems(out, &rows.collect::<Vec<_>>())?;
    }
    Ok(())
}
