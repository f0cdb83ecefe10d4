//! `l2b decode`.

use std::borrow::Cow;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use anyhow::{Result, ensure};
use l2b_core::database::Router;
use l2b_core::model::Member;
use l2b_core::text::escape;

use super::tables::{self, Names, Table};
use super::{Output, Paths, answers};
use crate::api::json::Object;
use crate::api::lsdb::{self, Version};
use crate::bgp_ls::capture::{Report, Sessions};
use crate::replay::{self, Replayed};

#[derive(clap::Args)]
pub struct Args {
    /// A pcap, pcapng or hex dump, plain or in gzip, zstd or LZ4; - for standard input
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
    let mut sessions = Sessions::new(&config.code_points);
    let replayed = replay::file(&args.file, &config, |frame, ip| sessions.packet(frame, ip))?;
    // The process is about to end, and freeing a large database takes as long as printing it.
    let (mut replayed, mut bgp_ls) = (ManuallyDrop::new(replayed), sessions.finish());
    replayed.problems.append(&mut bgp_ls.problems);
    let write = if args.json { json } else { text };
    super::print(|out| write(out, &replayed, &bgp_ls))?;
    let mut remarks = replayed.census.remarks(replayed.routers.is_empty() && bgp_ls.is_empty());
    replayed.warnings.append(&mut remarks.warnings);
    for note in &remarks.notes {
        super::complain(format_args!("note: {note}"));
    }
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

fn json(out: &mut Output, replayed: &Replayed, bgp_ls: &Report) -> Result<()> {
    let Replayed { routers, problems, end, .. } = replayed;
    let versions = |isis| {
        let routers = routers.iter().filter(move |router| lsdb::is_isis(router) == isis);
        routers.flat_map(|router| lsdb::entries(router, *end, false)).map(Version)
    };
    let members = members(routers);
    let mut report = Object::default()
        .members(members.iter().flat_map(|members| members.iter()))
        .list("lsps", versions(true))
        .list("problems", problems);
    if versions(false).next().is_some() {
        report = report.list("lsas", versions(false));
    }
    if !bgp_ls.is_empty() {
        report = report.value("bgp_ls", bgp_ls);
    }
    report.pieces().try_for_each(|piece| Ok(out.write_all(&piece?)?))
}

fn text(out: &mut Output, replayed: &Replayed, bgp_ls: &Report) -> Result<()> {
    let Replayed { routers, problems, frames, end, .. } = replayed;
    let names = Names::of_capture(routers);
    let parts = on_every_core(routers, |routers| {
        let entries = routers.iter().flat_map(|router| lsdb::entries(router, *end, false));
        let members = members(routers);
        (
            tables::lsdb(entries),
            tables::members(members.iter().flat_map(|some| some.iter()), &names),
        )
    });
    let (lsdb, members): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
    Table::print_as_one(&lsdb, out, &format!("No LSP or LSA is live after frame {frames}."))?;
    if !routers.is_empty() {
        writeln!(out)?;
        Table::print_as_one(&members, out, "No members: none of these describes a bundle.")?;
    }
    if !bgp_ls.is_empty() {
        write!(out, "\n{bgp_ls}")?;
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

/// Each router's members. They are copied only where they need merging or resolving.
fn members(routers: &[Arc<Router>]) -> Vec<Cow<'_, [Member]>> {
    let has_index = |member: &Member| member.adj_sids.iter().any(|sid| sid.sid.index().is_some());
    let of_each = routers.iter().filter_map(|router| {
        let mut lists =
            router.adverts().map(|advert| &*advert.members).filter(|list| !list.is_empty());
        let first = lists.next()?;
        let as_it_is = lists.next().is_none() && !first.iter().any(has_index);
        Some(if as_it_is { first.into() } else { router.members().into() })
    });
    of_each.collect()
}

/// Does `job` on consecutive shares of `items`, and returns the results in order.
fn on_every_core<T: Sync, R: Send>(items: &[T], job: impl Fn(&[T]) -> R + Sync) -> Vec<R> {
    /// Fewer items are done before a thread would have started.
    const LEAST_SHARE: usize = 1024;
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut shares = items.chunks(items.len().div_ceil(cores).max(LEAST_SHARE));
    let (first, job) = (shares.next(), &job);
    thread::scope(|scope| {
        let start = |share| (share, thread::Builder::new().spawn_scoped(scope, move || job(share)));
        let others: Vec<_> = shares.map(start).collect();
        let others = others.into_iter().map(|(share, thread)| {
            thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| job(share))
        });
        first.map(job).into_iter().chain(others).collect()
    })
}
