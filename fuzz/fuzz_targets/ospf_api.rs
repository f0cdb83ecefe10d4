#![no_main]

use l2b::fuzz::OSPF_API;

libfuzzer_sys::fuzz_target!(init: OSPF_API.sow(), |input: &[u8]| OSPF_API.run(input));
