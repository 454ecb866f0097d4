#![deny(deprecated)]
#![allow(unused)]

include!("../../warn/cached_write.rs");

fn main() {}
