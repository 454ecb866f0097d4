//! Transactions of sqlx, and invalidations over PostgreSQL. Tests that need a server are ignored by a
//! plain `cargo test`.

// So that a connection which can be asked is shown to get no warning.
#![deny(deprecated)]

mod broadcast;
mod scopes;
mod transactions;
