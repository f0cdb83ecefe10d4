//! The sizes in `[maps]`, against the pinned maps and the machine's memory.

use std::path::Path;

use l2b_core::config::Sizes;

use super::Report;
use super::Severity::{Error, Warning};
use crate::dataplane::{self, Pins};

pub fn check(report: &mut Report, sizes: &Sizes, directory: &Path) {
    // Pins that cannot be read have their own finding.
    let pins = Pins::look(directory).ok().filter(|pins| pins.inherited);
    let resized = match pins.as_ref().map(|pins| dataplane::resized(pins, sizes)) {
        Some(Ok(resized)) => resized,
        Some(Err(error)) => {
            let remedy = "Run `l2b detach`, and then start l2b";
            return report.add(Error, "unknown-pins", format!("{error:#}"), remedy);
        }
        None => Vec::new(),
    };
    if !resized.is_empty() {
        let names = resized.join(", ");
        let message =
            format!("these pinned maps do not have the sizes that [maps] asks for: {names}");
        let remedy = "Restart l2b, which forwarding survives; a reload cannot resize a map";
        report.add(Warning, "maps-resized", message, remedy);
    }
    let cpus = aya::util::nr_cpus().unwrap_or(1);
    let shapes = dataplane::shapes(sizes).into_iter();
    let new = shapes.filter(|shape| pins.is_none() || resized.contains(&shape.name));
    let needed = new.map(|shape| shape.octets(cpus)).sum::<u64>() >> 20;
    if let Some(available) = available_mebibytes().filter(|available| needed > *available) {
        let message =
            format!("the maps need at least {needed} MiB, and {available} MiB are available");
        report.add(Error, "maps-too-large", message, "Lower the sizes in [maps]");
    }
}

fn available_mebibytes() -> Option<u64> {
    let table = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kibibytes = table.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(kibibytes.split_whitespace().next()?.parse::<u64>().ok()? >> 10)
}
