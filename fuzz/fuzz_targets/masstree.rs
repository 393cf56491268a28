#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| treefall_fuzz::masstree::calls(input));
