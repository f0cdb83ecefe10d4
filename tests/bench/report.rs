//! The targets, and the results for people and for programs.

use std::fs;

use serde_json::{Map, Value, json};

use crate::figures::Figures;

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

use Target::{AtLeast, AtMost};

const RATIOS: [(&str, Target); 12] = [
    ("transit", AtMost(1.1)),
    ("lsp_repeat", AtMost(2.5)),
    ("lsp_new", AtMost(3.0)),
    ("worst_lsp", AtMost(3.0)),
    ("forward_pop", AtMost(1.12)),
    ("forward_floor", AtMost(1.15)),
    ("forward_ipv4", AtLeast(5.5)),
    ("forward_mpls", AtLeast(3.0)),
    ("forward_mpls_6_12", AtLeast(3.0)),
    ("ingest", AtLeast(8.0)),
    ("decode", AtLeast(20.0)),
    ("scale", AtMost(1.3)),
];

const LIMITS: [(&str, Target); 5] = [
    ("memory_default_mb", AtMost(25.0)),
    ("memory_200000_members_agent_mb", AtMost(150.0)),
    ("link_down_p99_ms", AtMost(10.0)),
    // The detection time of 3 x 50 ms, and 20 ms more.
    ("bfd_failover_worst_ms", AtMost(170.0)),
    ("bfd_bond_worst_ms", AtMost(170.0)),
];

/// Times for one frame, and its length on the wire without the preamble and the gap.
const FRAME_TIMES: [(&str, f64); 4] =
    [("transit_ns", 64.0), ("forward_ns", 64.0), ("lsp_repeat_ns", 1513.0), ("lsp_new_ns", 1513.0)];
const GIGABITS: [f64; 3] = [10.0, 25.0, 100.0];

impl Target {
    /// How many times better than the target a value is. Below 1, it falls short.
    pub fn margin(self, value: f64) -> f64 {
        match self {
            AtMost(limit) => limit / value,
            AtLeast(limit) => value / limit,
        }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            AtMost(limit) => write!(out, "at most {limit}"),
            AtLeast(limit) => write!(out, "at least {limit}"),
        }
    }
}

/// The ratios that were measured.
pub fn ratios(figures: &Figures) -> impl Iterator<Item = (&'static str, Target, [f64; 3])> {
    RATIOS.into_iter().filter_map(|(name, target)| Some((name, target, *figures.0.get(name)?)))
}

fn others(figures: &Figures) -> impl Iterator<Item = (&str, [f64; 3])> {
    let all = figures.0.iter().map(|(name, values)| (name.as_str(), *values));
    all.filter(|(name, _)| RATIOS.iter().all(|(ratio, _)| ratio != name))
}

fn target(name: &str) -> Option<Target> {
    RATIOS.iter().chain(&LIMITS).find(|(key, _)| *key == name).map(|(_, target)| *target)
}

/// The cores that it would take to keep up with a port full of such frames, at each speed.
fn cores(figures: &Figures) -> impl Iterator<Item = (&'static str, [f64; 3])> {
    FRAME_TIMES.into_iter().filter_map(|(name, length)| {
        let [_, time, _] = *figures.0.get(name)?;
        let cores = GIGABITS.map(|speed| time * speed / (8.0 * (length + 20.0)));
        Some((name.trim_end_matches("_ns"), cores))
    })
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let models: Vec<_> =
        processors.lines().filter_map(|it| it.strip_prefix("model name")).collect();
    let model = models.first().unwrap_or(&"").trim_start_matches(['\t', ':', ' ']);
    format!("{} x {model}, Linux {}", models.len(), read("/proc/sys/kernel/osrelease").trim())
}

/// With three significant digits, or as a whole number.
pub fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().filter(|limit| value < **limit).count();
    format!("{value:.decimals$}")
}

pub fn text(figures: &Figures, emulated: bool) -> String {
    let row = |name: &str, [low, median, high]: [f64; 3]| {
        let spread = if low == high {
            String::new()
        } else {
            format!("{} to {}", rounded(low), rounded(high))
        };
        let verdict = target(name).map(|target| {
            format!("{target}: {}", if target.margin(median) >= 1.0 { "met" } else { "MISSED" })
        });
        let line = format!(
            "{name:<36}{:>9}  {spread:<20}{}",
            rounded(median),
            verdict.unwrap_or_default()
        );
        format!("{}\n", line.trim_end())
    };
    let heading = |name: &str| format!("\n{name:<36}{:>9}  {:<20}TARGET\n", "MEDIAN", "QUARTILES");
    let mut text = format!("{}\n{}", machine(), heading("RATIO"));
    text.extend(ratios(figures).map(|(name, _, values)| row(name, values)));
    text += &heading("FIGURE");
    text.extend(others(figures).map(|(name, values)| row(name, values)));
    if cores(figures).next().is_some() {
        let columns = |cells: [String; 3]| cells.map(|cell| format!("{cell:>9}")).concat();
        let speeds = columns(GIGABITS.map(|speed| format!("{speed} GbE")));
        text += &format!("\n{:<36}{speeds}\n", "CORES FOR LINE RATE");
        let row =
            |(name, cores): (_, [f64; 3])| format!("{name:<36}{}\n", columns(cores.map(rounded)));
        text.extend(cores(figures).map(row));
    }
    if emulated {
        text +=
            "\nThe guest was emulated, so its times follow instruction counts and not hardware.\n";
    }
    text
}

pub fn json(figures: &Figures, emulated: bool) -> Value {
    fn object<K: ToString>(entries: impl Iterator<Item = (K, Value)>) -> Map<String, Value> {
        entries.map(|(name, value)| (name.to_string(), value)).collect()
    }
    let all = || figures.0.iter();
    let met =
        all().filter_map(|(name, values)| Some((name, target(name)?.margin(values[1]) >= 1.0)));
    let speeds = |cores: [f64; 3]| object(GIGABITS.iter().zip(cores.map(Value::from)));
    json!({
        "machine": machine(),
        "guest_emulated": emulated,
        "ratios": object(ratios(figures).map(|(name, _, [_, median, _])| (name, median.into()))),
        "figures": object(others(figures).map(|(name, [_, median, _])| (name, median.into()))),
        "quartiles": object(all().map(|(name, [low, _, high])| (name, json!([low, high])))),
        "targets_met": object(met.map(|(name, met)| (name, met.into()))),
        "cores_for_line_rate": object(cores(figures).map(|(name, cores)| (name, speeds(cores).into()))),
    })
}
