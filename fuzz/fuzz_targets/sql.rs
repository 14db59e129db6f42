//! The SQL lexer, the tag scanner and the parser.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rowback::fuzz::sql(data));
