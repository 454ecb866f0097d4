//! Caching without macros, for keys and options that are known only at run time.
//!
//! Start with [`Cache::query`](crate::Cache::query) for one key or for a [batch](Query::batch), or with
//! [`Cache::memoize`](crate::Cache::memoize) for a closure.

mod batch;
mod memoize;
mod policy;
mod request;
mod single;
mod typed;

pub use self::batch::Batch;
pub use self::memoize::{ByArgument, ByClosure, Memoized};
pub use self::policy::Policy;
pub use self::single::Query;
pub use self::typed::{
    AnyError, AnyValue, Background, ErrorOptions, ForError, ForValue, Foreground, ValueOptions,
};
pub use crate::call::batch::{ByKey, ByRow, Rows};
pub use crate::key::serialized_size;
pub use crate::memory::estimated_size;
pub use crate::options::rules::BgUpdate;
