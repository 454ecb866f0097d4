//! The engine without macros, for keys and options that are known only at run time.
//!
//! Start with [`Cache::query`](crate::Cache::query) for one key, or with
//! [`Cache::memoize`](crate::Cache::memoize) for a closure.

mod memoize;
mod policy;
mod request;
mod single;
mod typed;

pub use self::memoize::{ByArgument, ByClosure, Memoized};
pub use self::policy::Policy;
pub use self::single::Query;
pub use self::typed::{
    AnyError, AnyValue, Background, ErrorOptions, ForError, ForValue, Foreground, ValueOptions,
};
pub use crate::key::serialized_size;
pub use crate::options::rules::BgUpdate;
