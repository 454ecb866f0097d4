#![deny(deprecated)]
#![allow(unused)]

include!("../../warn/unchecked_method.rs");

fn main() {}
