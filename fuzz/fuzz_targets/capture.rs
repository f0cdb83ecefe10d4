#![no_main]

use l2b::fuzz::CAPTURE;

libfuzzer_sys::fuzz_target!(init: CAPTURE.sow(), |input: &[u8]| CAPTURE.run(input));
