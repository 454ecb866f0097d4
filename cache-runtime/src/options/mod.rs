//! The options that are plain values: lifetimes, limits, and how the audit samples and compares.

pub(crate) mod audit;
pub(crate) mod compare;
pub(crate) mod rules;
