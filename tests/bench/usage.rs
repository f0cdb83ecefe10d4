//! The processor time and the memory that a process uses.

use std::collections::BTreeMap;
use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use l2b_lab::wait::PATIENCE;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

/// The number after `name:` in a file of /proc.
pub fn field(path: &str, name: &str) -> Result<u64> {
    let text = fs::read_to_string(path)?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let number = value.and_then(|value| value.split_whitespace().next()?.parse().ok());
    number.with_context(|| format!("no {name} in {path}"))
}

/// In all its threads, in the kernel and out of it.
pub fn cpu_time(process: u32) -> Result<Duration> {
    Ok(clock_getcpuclockid(Pid::from_raw(process.try_into()?))?.now()?.into())
}

pub fn own_cpu_time() -> Result<Duration> {
    Ok(ClockId::CLOCK_THREAD_CPUTIME_ID.now()?.into())
}

/// Waits for the main thread to be asleep (`S`) or stopped (`T`), at no cost to that process.
pub fn wait_state(process: u32, state: char) -> Result<()> {
    let start = Instant::now();
    while !fs::read_to_string(format!("/proc/{process}/stat"))?.contains(&format!(") {state} ")) {
        ensure!(start.elapsed() < PATIENCE, "process {process} never reached state {state}");
        sleep(Duration::from_micros(100));
    }
    Ok(())
}

/// The most that has ever been resident.
pub fn peak_megabytes(process: u32) -> Result<f64> {
    Ok(field(&format!("/proc/{process}/status"), "VmHWM")? as f64 * 1024.0 / 1e6)
}

/// The kernel's memory for the maps that a process has open.
pub fn map_megabytes(process: u32) -> Result<f64> {
    let mut maps = BTreeMap::new();
    for entry in fs::read_dir(format!("/proc/{process}/fdinfo"))? {
        let path = entry?.path().display().to_string();
        if let Ok(id) = field(&path, "map_id") {
            maps.insert(id, field(&path, "memlock")?);
        }
    }
    Ok(maps.values().sum::<u64>() as f64 / 1e6)
}

/// The processors that this thread may use.
pub fn processors() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true)).collect())
}

/// Keeps this thread, and those that it starts, on one processor.
pub fn stay_on(processor: usize) -> Result<()> {
    confine(0, processor)
}

/// Keeps a thread on one processor.
pub fn confine(thread: u32, processor: usize) -> Result<()> {
    let mut one = CpuSet::new();
    one.set(processor)?;
    Ok(sched_setaffinity(Pid::from_raw(thread.try_into()?), &one)?)
}
