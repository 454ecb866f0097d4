//! What the expansion of a batch calls. `U` is explained in `bounds`.

use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;

use super::probes::{Of, of, rung};
use super::{KeyPart, Site, caller};
use crate::Cache;
use crate::call::batch::{
    self, ByKey, ByRow, DEFAULT_MAX, EncodedId, Ids, Inputs, Layout, Lookup, Merge, RowId, Rows,
};
use crate::call::{Plan, Returns};
use crate::key::KeyWriter;

#[diagnostic::on_unimplemented(
    message = "`by` gives the id of each row in a `Vec`, but this returns `{Self}`",
    label = "not a `Vec`",
    note = "a map needs no `by`, since its keys are the ids"
)]
pub trait RowList: Sized {
    type Row;

    fn layout<I, R, E>(
        returns: Returns<R, Self, E>,
        ids: Ids<I>,
        by: ByRow<Self::Row, I>,
    ) -> Layout<I, Self, Self, ByRow<Self::Row, I>, R, E>;
}

#[diagnostic::do_not_recommend]
impl<Row: Clone + Send + Sync + 'static> RowList for Vec<Row> {
    type Row = Row;

    #[inline]
    fn layout<I, R, E>(
        returns: Returns<R, Self, E>,
        ids: Ids<I>,
        by: ByRow<Row, I>,
    ) -> Layout<I, Self, Self, ByRow<Row, I>, R, E> {
        Layout::new(returns, ids, by)
    }
}

#[diagnostic::on_unimplemented(
    message = "`by` gives `{Self}`, but must give the list's `{I}`, and that must be `Serialize`",
    label = "this must be one of the list's ids",
    note = "convert it, as with `u64::from(row.id)`, or change the type of the list"
)]
pub trait IdOf<I>: Serialize {}

#[diagnostic::do_not_recommend]
impl<T: PartialEq<I> + Serialize + ?Sized, I> IdOf<I> for T {}

/// `_list` gives the type of the ids.
pub fn row_id<I>(_list: PhantomData<I>, id: &(impl IdOf<I> + ?Sized)) -> EncodedId {
    EncodedId::of(id)
}

#[diagnostic::on_unimplemented(
    message = "`wait` hands ids to another call, but `{Self}` is not `Send + 'static`",
    label = "these would move to another task",
    note = "take a list of owned ids, as in `&[String]` for `&[&str]`; or remove `wait`"
)]
pub trait Mergeable<U>: Sized {
    fn merge(wait: Duration, max: usize) -> Merge<Self>;
}

#[diagnostic::do_not_recommend]
impl<I: Send + 'static, U> Mergeable<U> for I {
    fn merge(wait: Duration, max: usize) -> Merge<I> {
        Merge::new(wait, max)
    }
}

#[diagnostic::on_unimplemented(
    message = "with `wait` the body may run a second time, but `{Self}` is not `Clone`",
    label = "each run needs its own copy of this",
    note = "take it by `&`, or derive `Clone` for it; or remove `wait`"
)]
pub trait RunsAgain<U> {}

#[diagnostic::do_not_recommend]
impl<T: Clone, U> RunsAgain<U> for T {}

pub fn runs_again<T: RunsAgain<U>, U>(_: &T, _: U) {}

#[diagnostic::on_unimplemented(
    message = "a batch hands the body a list of its own, but `{Self}` is not `Clone`",
    label = "its ids must be cloned",
    note = "derive `Clone` for it"
)]
pub trait Id<U> {
    #[must_use]
    fn copy(&self) -> Self;
}

#[diagnostic::do_not_recommend]
impl<I: Clone, U> Id<U> for I {
    fn copy(&self) -> Self {
        self.clone()
    }
}

#[inline]
pub fn ids<I: KeyPart<U> + Id<U>, U>(_list: &[I], _: U) -> Ids<I> {
    Ids { write: I::write_to, clone: I::copy }
}

pub fn type_of<T: ?Sized>(_: &T) -> Of<T> {
    of()
}

// Can the body run twice?
rung!(HasCopies<P> for &Of<P> where [P: Clone], cache_copy -> Option<fn(&P) -> P> = Some(P::clone));
rung!(HasNoCopies<P> for Of<P>, cache_copy -> Option<fn(&P) -> P> = None);

pub fn inputs<P, I>(
    copy: Option<fn(&P) -> P>,
    inputs: P,
    list: fn(&mut P) -> &mut Vec<I>,
) -> Inputs<P, I> {
    Inputs::new(inputs, copy, list)
}

// These two name no associated type in their results, where a failed bound would be reported again.
#[inline]
pub fn by_key<I, C: Rows<I, Value = V>, V, R, E>(
    ids: Ids<I>,
    returns: Returns<R, C, E>,
) -> Layout<I, C, V, ByKey, R, E> {
    Layout::new(returns, ids, ByKey)
}

#[inline]
pub fn by_row<I, C: RowList<Row = Row>, Row, R, E>(
    ids: Ids<I>,
    returns: Returns<R, C, E>,
    id: fn(&Row, PhantomData<I>) -> EncodedId,
) -> Layout<I, C, C, ByRow<Row, I>, R, E> {
    C::layout(returns, ids, ByRow(RowId::Encodes(id)))
}

impl<I, C, V: Clone + Send + Sync + 'static, By, R, E> Layout<I, C, V, By, R, E> {
    #[must_use]
    pub fn merge<U>(mut self, wait: Duration, max: Option<usize>, _: U) -> Self
    where
        I: Mergeable<U>,
    {
        self.merge = Some(I::merge(wait, max.unwrap_or(DEFAULT_MAX)));
        self
    }

    pub fn one_id(&self) -> Returns<Result<Option<V>, E>, Option<V>, E> {
        self.returns.of_one_id()
    }

    /// What stands in the list's place among the inputs, until a run gets its own.
    #[expect(clippy::unused_self, reason = "it gives the type")]
    pub fn no_ids(&self) -> Vec<I> {
        Vec::new()
    }

    /// As [`lookup`](super::lookup), for each of `ids`.
    pub fn lookup<M>(
        &self,
        site: &'static Site,
        _marker: M,
        cache: Option<&Cache>,
        ids: &[I],
        write_key: impl FnOnce(&mut KeyWriter),
        write_plan: impl Fn(&mut Plan, &I),
    ) -> Result<R, Lookup<I, C, V>> {
        batch::lookup(caller::<M>(site, cache), self, ids, write_key, &write_plan)
            .map(|rows| (self.returns.join)(Ok(rows)))
    }
}
