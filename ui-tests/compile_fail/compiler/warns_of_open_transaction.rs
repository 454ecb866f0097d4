#![deny(deprecated)]
#![allow(unused)]

include!("../../warn/open_transaction.rs");

fn main() {}
