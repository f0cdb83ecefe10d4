#![no_main]

use l2b::fuzz::BGP;

libfuzzer_sys::fuzz_target!(init: BGP.sow(), |input: &[u8]| BGP.run(input));
