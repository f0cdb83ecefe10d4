//! What the targets in fuzz/ run. A panic, a hang or a broken assertion here is a finding.

mod bfd;
mod capture;
mod host;
mod igp;
mod neighbors;
mod ospf_api;
mod records;
mod sessions;
mod stamp;

use std::fs;
use std::path::{Path, PathBuf};

pub struct Target {
    name: &'static str,
    run: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
}

pub const CAPTURE: Target = Target { name: "capture", run: capture::run, seeds: capture::seeds };
pub const ISIS: Target = Target { name: "isis", run: igp::isis, seeds: igp::isis_seeds };
pub const OSPF: Target = Target { name: "ospf", run: igp::ospf, seeds: igp::ospf_seeds };
pub const OSPF_API: Target =
    Target { name: "ospf_api", run: ospf_api::run, seeds: ospf_api::seeds };
pub const BGP: Target = Target { name: "bgp", run: sessions::run, seeds: sessions::seeds };
pub const NEIGHBORS: Target =
    Target { name: "neighbors", run: neighbors::run, seeds: neighbors::seeds };
pub const BFD: Target = Target { name: "bfd", run: bfd::run, seeds: bfd::seeds };
pub const STAMP: Target = Target { name: "stamp", run: stamp::run, seeds: stamp::seeds };
pub const HOST: Target = Target { name: "host", run: host::run, seeds: host::seeds };

impl Target {
    pub fn run(&self, input: &[u8]) {
        (self.run)(input);
    }

    /// Writes the seeds where cargo-fuzz keeps this target's corpus.
    pub fn sow(&self) {
        let corpus = in_checkout("fuzz/corpus").join(self.name);
        fs::create_dir_all(&corpus).expect("the corpus directory can be made");
        for (number, seed) in (self.seeds)().into_iter().enumerate() {
            fs::write(corpus.join(format!("seed-{number}")), seed).expect("a seed can be written");
        }
    }
}

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The contents of the conformance cases' files of one kind.
fn cases(extension: &str) -> Vec<Vec<u8>> {
    files("tests/cases", extension)
}

fn files(directory: &str, extension: &str) -> Vec<Vec<u8>> {
    let listing = fs::read_dir(in_checkout(directory)).expect("the cases are there");
    let mut paths: Vec<_> = listing.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| path.extension().is_some_and(|it| it == extension));
    paths.sort();
    paths.iter().map(|path| fs::read(path).expect("a case can be read")).collect()
}
