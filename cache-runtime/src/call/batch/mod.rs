//! A batch: one call over a list of ids, each of which is an entry and a [`Call`] of its own.
//!
//! It goes in rounds. A round looks for every id that has no value yet, runs the body once for those
//! that it has got the ticket for, and only then waits for those that others are loading. So no batch
//! waits while it holds a ticket, and two that each need an id of the other cannot deadlock.

mod detach;
mod inputs;
mod layout;
mod loads;
mod lookup;
mod merge;
mod refresh;
mod rounds;
mod rows;
mod run;

pub use self::inputs::Inputs;
pub use self::layout::{Ids, Layout};
pub use self::lookup::Lookup;
pub(crate) use self::lookup::lookup;
pub(crate) use self::merge::DEFAULT_MAX;
pub use self::merge::Merge;
pub use self::refresh::Refresh;
pub(crate) use self::rows::RowId;
pub use self::rows::{ByKey, ByRow, EncodedId, Rows};
pub use self::run::run;
#[cfg(doc)]
use super::Call;
use super::Shape;
use crate::entry::AnyValue;

/// The options that look at the value of one id, which is `None` if the id is absent.
pub(crate) type PerId<V, E> = Shape<Result<Option<V>, E>, Option<V>, E>;

fn erased<V: Send + Sync + 'static>(values: &[V]) -> Vec<&AnyValue> {
    values.iter().map(|value| value as &AnyValue).collect()
}
