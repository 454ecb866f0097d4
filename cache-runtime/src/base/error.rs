//! The crate's one error type, and what turns a panic in user code into one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

/// Why an operation on the cache failed, or the cause of a reported fault.
///
/// A cached call never returns this type: its faults go to [`Event::Error`](crate::Event::Error)
/// and to `tracing`. No message holds an argument or a value, so the text of a failed `Serialize`
/// or of a panic is left out.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The future given to [`invalidate`](crate::invalidate) reached no cached call.
    #[error("the future reached no cached call when it was first polled")]
    NotCached,
    /// [`Cache::install`](crate::Cache::install) came too late.
    #[error("the global cache is already in use; install yours before the first cached call")]
    GlobalInUse,
    /// A setting cannot be used.
    #[error("invalid configuration: {0}")]
    Config(String),
    /// A key could not be encoded.
    #[error("the key {0}")]
    Key(KeyError),
    /// In the background, the arguments and `vary` gave another key than for the caller.
    #[error("the key differs in the background; does `vary` or `key` read a task-local?")]
    KeyChanged,
    /// User code panicked. The text names its role, such as "`cache_if`".
    #[error("{0} panicked")]
    Panicked(&'static str),
    /// A value is too heavy to store.
    #[error("a value of {bytes} bytes is over the limit of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// What the entry weighs.
        bytes: usize,
        /// The smaller of `max_entry_bytes` and `max_bytes`.
        limit: usize,
    },
    /// A load gathered more than 10,000 tags, or those of a batch's body times its ids are over a
    /// million.
    #[error("the entry has more than 10,000 tags, or its batch more than a million")]
    TooManyTags,
    /// A batch was given more than 250,000 ids, and runs uncached.
    #[error("the batch has more than 250,000 ids, and is not cached; split the list")]
    TooManyIds,
    /// The body of a batch gave a row for an id that it was not asked for. Its caller gets all the
    /// rows, and none is stored.
    #[error(
        "the batch gave an id that was not asked for, so none of its rows is stored; does the backend change ids, as by ignoring their case?"
    )]
    UnexpectedId,
    /// A value is a `Result`, whose `Err` would be stored: it was declared as a type parameter, or
    /// given to `get_or_load` or `memoize`.
    #[error(
        "the value is a `Result` and is not cached; declare it as one, or use `try_get_or_load` or `try_memoize`"
    )]
    UndeclaredResult,
    /// A `#[cache_invalidate]` function was given a connection inside a database transaction, and
    /// nothing will repeat its invalidation after the commit.
    #[error(
        "a write is inside a database transaction, so the old row can be cached again before the commit; wrap the transaction in `cache_runtime::transaction()`, or run it in a request scope"
    )]
    OpenTransaction,
    /// Two functions have one name. The later one stays out of the remote store.
    #[error("another cached function has the same name; give each its own `name`")]
    DuplicateName,
    /// The body returned `Err` in the background.
    #[error("the body failed in the background")]
    RefreshFailed,
    /// Background work was refused, because too much of it is under way.
    #[error("too much background work is under way")]
    Overloaded,
    /// A value could not be written to the remote store, or its bytes could not be read back.
    #[error("{0}")]
    Codec(&'static str),
    /// The audit has no way to compare a function's values, and leaves it out.
    #[error(
        "the value is not audited, as it cannot be compared; derive `PartialEq`, `Serialize` or `Debug` for it, give a query `compare`, or set `audit = false`"
    )]
    NotComparable,
    /// A value has heap that cannot be seen, so `max_bytes` does not bound it. It is cached all the
    /// same, and this is reported once for each function.
    #[error(
        "the value's heap cannot be weighed, so `max_bytes` does not bound it; derive `Serialize` or `Debug` for it, or give `weigh`"
    )]
    NotWeighable,
    /// The remote store failed, or the database that carries the broadcast.
    #[error("the remote store failed: {0}")]
    Store(Arc<dyn std::error::Error + Send + Sync>),
    /// The remote store, or a body in the background, took too long.
    #[error("{0} timed out")]
    Timeout(&'static str),
    /// A step of [`Cache::check`](crate::Cache::check) failed.
    #[error("the check could not {step}: {cause}")]
    #[non_exhaustive]
    Check {
        /// What it tried, such as "write a key" or "hear a message".
        step: &'static str,
        /// What went wrong.
        cause: Box<Error>,
    },
}

#[cfg(feature = "remote")]
impl Error {
    pub(crate) fn store(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Store(cause.into().into())
    }
}

/// What is wrong with a key. The call runs uncached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// Its encoding is over 1 MiB.
    #[error("is over 1 MiB")]
    TooLarge,
    /// It is more than 128 levels deep.
    #[error("is more than 128 levels deep")]
    TooDeep,
    /// A `Serialize` implementation failed.
    #[error("has a part whose `Serialize` failed")]
    Serialize,
}

impl serde::ser::Error for KeyError {
    fn custom<T: std::fmt::Display>(_may_hold_arguments: T) -> Self {
        Self::Serialize
    }
}

/// Runs user code, which `role` names in the error if it panics.
#[inline]
pub(crate) fn catch_panic<T>(role: &'static str, code: impl FnOnce() -> T) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(code)).map_err(|_| Error::Panicked(role))
}
