//! No lint has anything to say about an expansion.

#![deny(warnings, missing_docs, unused, unused_qualifications, unused_results, unused_lifetimes)]
#![deny(elided_lifetimes_in_paths, trivial_casts, single_use_lifetimes, unreachable_pub)]
#![forbid(unsafe_code)]

use cache_runtime::{cache_invalidate, cache_proxy, cached_query};

/// Documented.
#[derive(Clone)]
pub struct Repo(pub std::cell::Cell<u8>);

/// Documented.
#[derive(Clone)]
pub struct Shared(pub String);

#[cache_proxy(swr = "1s", fallback, tags = ["all"], skip(self))]
impl Shared {
    /// Documented.
    pub async fn find(&self, name: &str, mut limit: usize) -> Result<String, String> {
        limit += 1;
        Ok(format!("{}{name}{limit}", self.0))
    }

    /// Documented.
    #[cached_query(bg_update, remote, jitter, concurrency = 2)]
    pub async fn one_line(&self) -> usize { self.0.len() }

    /// Documented.
    #[cache_invalidate]
    pub async fn save(&mut self, name: String) {
        self.0 = name;
    }
}

impl Repo {
    /// The tail borrows a local, which this edition drops first.
    #[cached_query(ttl = "1s")]
    pub async fn tail(&self, text: std::cell::RefCell<String>) -> usize {
        text.borrow().len()
    }

    /// Never returns.
    #[cached_query]
    pub async fn diverges() -> u8 {
        unimplemented!()
    }

    /// Lint levels on parameters still apply.
    #[cached_query]
    pub async fn ignores(#[allow(unused_variables)] one: u8, #[expect(unused_variables)] other: u8) -> u8 {
        0
    }
}

fn main() {}
