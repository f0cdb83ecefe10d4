//! The benchmark, which `cargo xtask bench` builds and runs. docs/performance.md gives the method.

mod bfd;
mod chart;
mod decode;
mod figures;
mod floors;
mod forward;
mod ingest;
mod link_down;
mod polls;
mod program;
mod report;
mod router;
mod stamp;
mod sys;
mod two_cores;
mod usage;

use std::path::PathBuf;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use figures::Figures;
use l2b_lab::guest::{self, Guest, Kernel};
use l2b_lab::{host, tools};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Anywhere,
    /// On this kernel, as root.
    Host,
    Guest(Kernel),
}

type Part = (&'static str, Place, fn(&mut Figures) -> Result<()>);

const PARTS: [Part; 20] = [
    ("transit", Place::Host, program::transit),
    ("lsp_repeat", Place::Host, program::lsp_repeat),
    ("lsp_new", Place::Host, program::lsp_new),
    ("worst_lsp", Place::Host, program::worst_lsp),
    ("forward", Place::Host, forward::against_floors_and_ipv4),
    ("forward_other", Place::Host, forward::other_traffic),
    ("two_cores", Place::Host, two_cores::measure),
    ("ingest", Place::Host, ingest::against_isisd),
    ("scale", Place::Host, ingest::scale),
    ("burst", Place::Host, ingest::burst),
    ("map_sizes", Place::Host, ingest::map_sizes),
    ("link_down", Place::Host, link_down::measure),
    ("bfd_failover", Place::Host, bfd::failover),
    ("bfd_cost", Place::Host, bfd::cost),
    ("stamp_cost", Place::Host, stamp::cost),
    ("decode", Place::Anywhere, decode::against_tshark),
    ("forward_mpls", Place::Guest(Kernel::V6_1), |figures| forward::against_mpls("", figures)),
    ("forward_mpls_6_12", Place::Guest(Kernel::V6_12), |figures| {
        forward::against_mpls("_6_12", figures)
    }),
    ("bfd_bond", Place::Guest(Kernel::V6_1), bfd::failover_on_a_bond),
    ("verifier", Place::Guest(Kernel::V6_1), program::verifier),
];

/// Starts the line that brings the guest's figures out, among whatever else it prints.
const MARKER: &str = "figures: ";

/// Measures l2b beside its floors and its peers.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Draw the ratios in this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Run only these parts
    #[arg(value_name = "PART", value_parser = PossibleValuesParser::new(PARTS.map(|part| part.0)))]
    parts: Vec<String>,
    #[arg(long, hide = true)]
    in_guest: bool,
}

fn measure<'a>(parts: impl IntoIterator<Item = &'a Part>, figures: &mut Figures) -> Result<()> {
    parts.into_iter().try_for_each(|(name, _, measure)| {
        eprintln!("Measuring {name}");
        measure(figures).with_context(|| format!("cannot measure {name}"))
    })
}

/// Measures those of the parts that belong on this kernel.
fn measure_in_guest(kernel: Kernel, parts: &[&Part], figures: &mut Figures) -> Result<()> {
    let parts = parts.iter().filter(|part| part.1 == Place::Guest(kernel));
    let names: Vec<_> = parts.map(|part| part.0).collect();
    if names.is_empty() {
        return Ok(());
    }
    eprintln!("Measuring {} in a Linux {kernel} guest", names.join(" and "));
    let mut inside = tools::command(env::current_exe()?);
    inside.arg("--in-guest").args(names).env("L2B", tools::l2b()?);
    let mut output = Vec::new();
    let outcome = Guest::new(kernel).run_into(&[inside], &mut output);
    let output = String::from_utf8_lossy(&output);
    outcome.with_context(|| output.to_string())?;
    let line = output.lines().find_map(|line| line.strip_prefix(MARKER));
    figures.0.append(&mut serde_json::from_str(line.with_context(|| output.to_string())?)?);
    Ok(())
}

fn main() -> Result<()> {
    let options = Options::parse();
    l2b_lab::hide_logs();
    let wanted =
        |part: &&Part| options.parts.is_empty() || options.parts.iter().any(|it| it == part.0);
    let (there, here): (Vec<_>, Vec<_>) =
        PARTS.iter().filter(wanted).partition(|part| matches!(part.1, Place::Guest(_)));
    let mut figures = Figures::default();
    if options.in_guest {
        measure(there, &mut figures)?;
        println!("{MARKER}{}", serde_json::to_string(&figures.0)?);
        return Ok(());
    }

    if here.iter().any(|part| part.1 == Place::Host) {
        host::check_privileges().context(
            "only decode, forward_mpls, forward_mpls_6_12, bfd_bond and verifier can run here",
        )?;
    }
    measure(here, &mut figures)?;
    for kernel in [Kernel::V6_1, Kernel::V6_12] {
        measure_in_guest(kernel, &there, &mut figures)?;
    }
    let emulated = !there.is_empty() && !guest::has_kvm();
    if options.json {
        println!("{:#}", report::json(&figures, emulated));
    } else {
        print!("{}", report::text(&figures, emulated));
    }
    if let Some(path) = options.chart {
        fs::write(&path, chart::svg(&figures)).with_context(|| path.display().to_string())?;
    }
    Ok(())
}
