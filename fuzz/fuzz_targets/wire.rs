//! The packet decoders and the reply scanner.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rowback::fuzz::wire(data));
