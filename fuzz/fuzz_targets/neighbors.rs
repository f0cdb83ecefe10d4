#![no_main]

use l2b::fuzz::NEIGHBORS;

libfuzzer_sys::fuzz_target!(init: NEIGHBORS.sow(), |input: &[u8]| NEIGHBORS.run(input));
