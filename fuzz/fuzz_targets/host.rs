#![no_main]

use l2b::fuzz::HOST;

libfuzzer_sys::fuzz_target!(init: HOST.sow(), |input: &[u8]| HOST.run(input));
