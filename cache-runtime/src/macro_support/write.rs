//! The run-time half of `#[cache_invalidate]`.

use std::convert::Infallible;
use std::sync::Arc;

use super::Uncommitted;
use crate::Cache;
use crate::base::blocking::block_on;
use crate::base::error::{Error, catch_panic};
use crate::call::Plan;
use crate::context::modes::begin_transaction;
use crate::context::transaction::{self, Commit, Open, Transaction};
use crate::context::{Context, Probe, Request, Within};
use crate::engine::Target;
use crate::invalidation::{Tag, TagKind};
use crate::stats::Phase;

/// Which part `H` of an output `R` may be held while the remote half is awaited.
pub struct Hold<R, H> {
    take: fn(R) -> Result<H, R>,
    restore: fn(H) -> R,
}

impl<T> Hold<T, T> {
    pub(super) fn all() -> Self {
        Self { take: Ok, restore: |output| output }
    }
}

impl<T, E> Hold<Result<T, E>, T> {
    pub(super) fn ok() -> Self {
        Self { take: |output| output.map_err(Err), restore: Ok }
    }
}

impl<R> Hold<R, Infallible> {
    pub fn nothing() -> Self {
        Self { take: Err, restore: |never| match never {} }
    }
}

/// A write that is about to start.
pub struct Write(Result<(Context, Open), Arc<Probe>>);

impl Write {
    pub fn begin(
        cache: Option<&Cache>,
        prefixes: &[&str],
        write_tags: impl FnOnce(&mut Plan) -> Uncommitted,
    ) -> Self {
        let context = Context::current();
        match context.probe {
            Some(probe) => Self(Err(probe)),
            None => Self(Ok(open(context, cache, prefixes, write_tags))),
        }
    }

    pub async fn run<R, H, I, F: Future<Output = R>>(
        self,
        hold: Hold<R, H>,
        body: impl FnOnce(I) -> F,
        inputs: I,
    ) -> R {
        let (context, open) = match self.0 {
            Ok(begun) => begun,
            Err(probe) => return probe.stop(None).await,
        };
        // Without an await, dropping `open` applies the local half and queues the remote one.
        let kept = match (hold.take)(Within::new(context, body(inputs)).await) {
            Ok(kept) => kept,
            Err(output) => return output,
        };
        let _reported = open.end().sent().await;
        (hold.restore)(kept)
    }
}

/// The write of a plain `fn`, which no probe can stop.
pub struct SyncWrite(Context, Open);

impl SyncWrite {
    pub fn begin(
        cache: Option<&Cache>,
        prefixes: &[&str],
        write_tags: impl FnOnce(&mut Plan) -> Uncommitted,
    ) -> Self {
        let (context, open) =
            open(Context { probe: None, ..Context::current() }, cache, prefixes, write_tags);
        Self(context, open)
    }

    /// The end of the transaction applies the local half, and queues the remote one.
    pub fn run<R, I, F: Future<Output = R>>(self, body: impl FnOnce(I) -> F, inputs: I) -> R {
        let Self(context, _open) = self;
        block_on(Within::new(context, body(inputs)))
    }
}

/// Opens a write's transaction, with its invalidations already in it.
fn open(
    mut context: Context,
    cache: Option<&Cache>,
    prefixes: &[&str],
    write_tags: impl FnOnce(&mut Plan) -> Uncommitted,
) -> (Context, Open) {
    let engine = Arc::clone(&context.cache(cache.map(|cache| &cache.handle)).engine);
    let mut plan = Plan::EMPTY;
    let uncommitted = catch_panic("a tag", || write_tags(&mut plan)).unwrap_or_else(|cause| {
        // There is no telling what the write covers.
        engine.recorder.fault(None, Phase::Invalidate, cause);
        plan.tags = smallvec::smallvec![Tag::all()];
        Uncommitted::No
    });
    // Unless a `transaction()` waits for the commit, only the end of the scope is known to follow it.
    let (mut commit, around) = (Commit::Unknown, context.transaction.as_deref());
    if uncommitted != Uncommitted::No && !around.is_some_and(Transaction::covers_commit) {
        if let Some(again) = context.request.as_deref().and_then(Request::note_uncommitted_write) {
            commit = Commit::Before(again);
        } else if uncommitted == Uncommitted::Yes && !around.is_some_and(Transaction::is_open) {
            // A write around this one may well be what commits.
            engine.recorder.fault(None, Phase::Invalidate, Error::OpenTransaction);
        }
    }
    let prefixes = prefixes.iter().map(|&prefix| Tag::new(TagKind::Prefix, prefix));
    let open = begin_transaction(&mut context, commit);
    transaction::invalidate(
        Some(&open.0),
        &engine,
        prefixes.chain(plan.tags).map(Target::Tag).collect(),
    );
    (context, open)
}
