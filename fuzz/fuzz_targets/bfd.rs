#![no_main]

use l2b::fuzz::BFD;

libfuzzer_sys::fuzz_target!(init: BFD.sow(), |input: &[u8]| BFD.run(input));
