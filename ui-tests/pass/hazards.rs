//! Each warning stays one in a crate that denies warnings. `compile_fail/compiler` has their texts.

#![deny(warnings)]
#![allow(unused)]

#[path = "../warn/cached_write.rs"]
mod cached_write;
#[path = "../warn/open_transaction.rs"]
mod open_transaction;
#[path = "../warn/self_is_data.rs"]
mod self_is_data;
#[path = "../warn/stored_failure.rs"]
mod stored_failure;
#[path = "../warn/unchecked_method.rs"]
mod unchecked_method;

fn main() {}
