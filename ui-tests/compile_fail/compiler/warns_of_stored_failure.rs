#![deny(deprecated)]
#![allow(unused)]

include!("../../warn/stored_failure.rs");

fn main() {}
