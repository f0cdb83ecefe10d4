#![no_main]

use l2b::fuzz::STAMP;

libfuzzer_sys::fuzz_target!(init: STAMP.sow(), |input: &[u8]| STAMP.run(input));
