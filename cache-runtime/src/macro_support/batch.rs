//! What the expansion of a batch calls. `U` is explained in `bounds`.

use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;

use super::probes::{Of, of, rung};
use super::{KeyPart, Site, caller};
use crate::Cache;
use crate::call::batch::{
    self, ByKey, ByRow, DEFAULT_MAX, Inputs, Layout, Lookup, Merge, Positions, RowId, Rows,
};
use crate::call::{Plan, Returns};
use crate::key::KeyWriter;

#[diagnostic::on_unimplemented(
    message = "`by` gives the id of each row in a `Vec`, but this returns `{Self}`",
    label = "not a `Vec`",
    note = "a map needs no `by`, since its keys are the ids"
)]
pub trait RowList {
    type Row;
}

#[diagnostic::do_not_recommend]
impl<Row> RowList for Vec<Row> {
    type Row = Row;
}

#[diagnostic::on_unimplemented(
    message = "`by` gives `{Self}`, but the list has ids of type `{I}`",
    label = "this must be one of the list's ids",
    note = "convert it, as with `u64::from(row.id)`, or change the type of the list"
)]
pub trait IdOf<I>: Serialize {}

#[diagnostic::do_not_recommend]
impl<T: PartialEq<I> + Serialize + ?Sized, I> IdOf<I> for T {}

/// `_list` gives the type of the ids.
pub fn position<I>(
    _list: PhantomData<I>,
    positions: &Positions,
    id: &(impl IdOf<I> + ?Sized),
) -> Option<usize> {
    positions.find(id)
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
pub trait Id<U> {}

#[diagnostic::do_not_recommend]
impl<I: Clone, U> Id<U> for I {}

/// The type of the ids in `list`.
pub fn ids<I: KeyPart<U> + Id<U>, U>(_list: &[I], _: U) -> Of<I> {
    of()
}

pub fn type_of<T>(_: &T) -> Of<T> {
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

impl<R, C, E> Returns<R, C, E> {
    pub fn by_key<I>(self, _: Of<I>) -> Layout<I, C, ByKey, R, E>
    where
        C: Rows<I>,
    {
        Layout { returns: self, by: ByKey, merge: None }
    }

    pub fn by_row<I>(
        self,
        _: Of<I>,
        position: fn(&C::Row, &Positions, PhantomData<I>) -> Option<usize>,
    ) -> Layout<I, C, ByRow<C::Row, I>, R, E>
    where
        C: RowList,
    {
        Layout { returns: self, by: ByRow(RowId::Finds(position)), merge: None }
    }
}

impl<I, C, By, R, E> Layout<I, C, By, R, E> {
    #[must_use]
    pub fn merge<U>(self, wait: Duration, max: Option<usize>, _: U) -> Self
    where
        I: Mergeable<U>,
    {
        Self { merge: Some(I::merge(wait, max.unwrap_or(DEFAULT_MAX))), ..self }
    }
}

impl<I, C: Rows<I, By>, By, R, E> Layout<I, C, By, R, E> {
    #[expect(clippy::type_complexity, reason = "it is the `Returns` of any `Result`")]
    pub fn one_id(&self) -> Returns<Result<Option<C::Value>, E>, Option<C::Value>, E> {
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
    ) -> Result<R, Lookup<I, C, C::Value>>
    where
        I: Serialize + Clone,
    {
        batch::lookup(caller::<M>(site, cache), self.returns.is_result, ids, write_key, &write_plan)
            .map(|rows| (self.returns.join)(Ok(rows)))
    }
}
