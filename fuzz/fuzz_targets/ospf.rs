#![no_main]

use l2b::fuzz::OSPF;

libfuzzer_sys::fuzz_target!(init: OSPF.sow(), |input: &[u8]| OSPF.run(input));
