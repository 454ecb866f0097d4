#![deny(deprecated)]
#![allow(unused)]

include!("../../warn/self_is_data.rs");

fn main() {}
