#![no_main]

use l2b::fuzz::ISIS;

libfuzzer_sys::fuzz_target!(init: ISIS.sow(), |input: &[u8]| ISIS.run(input));
