//! Lets the body of a cached function decide how its own result is cached.
//!
//! These act on the innermost cached function whose body is running, also from a task that it
//! started with [`spawn`](crate::spawn). Outside one they do nothing.
//!
//! ```
//! use cache_runtime::{cached_query, control};
//! # use std::time::Duration;
//! # #[derive(Clone)] struct Token { expires_in: Duration, owner: u64 }
//! # async fn request_token(_: &str) -> Token { Token { expires_in: Duration::ZERO, owner: 7 } }
//!
//! #[cached_query(ttl = "1h")]
//! async fn token(service: &str) -> Token {
//!     let token = request_token(service).await;
//!     control::set_ttl(token.expires_in);
//!     control::add_tag(format_args!("user:{}", token.owner));
//!     token
//! }
//! ```

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use crate::context::Context;
use crate::engine::load::{Load, Role};
use crate::invalidation::{Tag, TagKind};
use crate::key::Key;

fn innermost() -> Option<Arc<Load>> {
    Context::with(|context| context.load.clone())?
}

fn running() -> Option<Arc<Load>> {
    innermost().filter(|load| !load.has_ended())
}

/// Keeps this value or error out of the cache, along with the results of the cached functions that
/// called this one. Callers that were waiting for it each run the body themselves.
pub fn no_store() {
    if let Some(load) = innermost() {
        load.keep_private();
    }
}

/// Gives the value this lifetime, without jitter, in place of `ttl`. It does not turn
/// `ttl = "request"` into a shared lifetime.
pub fn set_ttl(ttl: Duration) {
    if let Some(load) = running() {
        load.notes.lock().ttl = Some(ttl);
    }
}

/// Adds a tag to the value, and to the values of the cached functions that called this one. If the
/// tag has been invalidated since the body began, even before this call, the value is invalidated
/// too.
pub fn add_tag(tag: impl Display) {
    if let Some(load) = innermost() {
        let version = load.function.epochs.version(Tag::formatted(TagKind::User, &tag));
        load.inherit(&load.function, &[version]);
    }
}

/// The key that is being loaded.
pub fn key() -> Option<Key> {
    let load = running()?;
    Some(load.function.key(&load.key.as_ref()?.words))
}

/// Whether the body is running in the background, for `swr`, `fallback_first` or `bg_update`.
pub fn is_revalidating() -> bool {
    running().is_some_and(|load| load.role == Role::Background)
}
