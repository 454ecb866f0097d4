//! A list of ids, each of which is an entry.

use std::fmt::{self, Display};
use std::pin::Pin;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::Query;
use super::single::Queries;
use super::typed::{self, AnyError, AnyValue, Background, ErrorOptions, Foreground, ValueOptions};
use crate::base::error::Error;
use crate::call::background::{Detachable, Detached, KeyCheck, Moving, Never};
use crate::call::batch::{
    self, ByKey, ByRow, DEFAULT_MAX, EncodedId, Ids, Inputs, Layout, Lookup, Merge, PerId, Refresh,
    RowId, Rows,
};
use crate::call::{Plan, Returns};
use crate::key::Parts;
use crate::stats::Phase;

type TagOf<I> = Box<dyn Fn(&mut Plan, &I) + Send + Sync>;

/// A query for each of a list of ids, with one loader for those that are missing. Made by
/// [`Query::batch`].
#[must_use = "a batch does nothing until it is run, as by `get_or_load`"]
#[non_exhaustive]
pub struct Batch<I, By = ByKey, M = Foreground, V = AnyValue, E = AnyError> {
    query: Query<M, V, E>,
    ids: Vec<I>,
    by: By,
    tags: Vec<TagOf<I>>,
    wait: Option<Duration>,
    max: Option<usize>,
}

impl<M, V, E> Query<M, V, E> {
    /// Makes this a query for each of `ids`, as [`vary`](Self::vary) does for one. The value of an id
    /// is an `Option`, which is `None` if the loader leaves the id out.
    ///
    /// ```
    /// # use std::{collections::HashMap, time::Duration};
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let cache = cache_runtime::Cache::new();
    /// let squares = |ids: &[u64]| cache.query("squares").ttl(Duration::MAX).batch(ids.to_vec());
    /// let load = |ids: Vec<u64>| async move { ids.iter().map(|&id| (id, id * id)).collect() };
    ///
    /// let _: HashMap<u64, u64> = squares(&[1, 2]).get_or_load(load).await;
    /// let found: HashMap<u64, u64> = squares(&[2, 3]).get_or_load(load).await;
    /// assert_eq!((found[&2], found[&3], cache.stats().total.miss), (4, 9, 3));
    /// # }
    /// ```
    pub fn batch<I: Serialize + Clone + Send + 'static>(
        self,
        ids: impl IntoIterator<Item = I>,
    ) -> Batch<I, ByKey, M, V, E> {
        let ids = ids.into_iter().collect();
        Batch { query: self, ids, by: ByKey, tags: Vec::new(), wait: None, max: None }
    }
}

impl<I: Serialize + Clone + Send + 'static, By: Clone, M, V, E> Batch<I, By, M, V, E> {
    /// For a loader that returns a `Vec` of rows: gives the id of a row.
    pub fn by<Row>(self, id: fn(&Row) -> I) -> Batch<I, ByRow<Row, I>, M, V, E> {
        let Self { query, ids, tags, wait, max, .. } = self;
        Batch { query, ids, by: ByRow(RowId::Gives(id, EncodedId::of)), tags, wait, max }
    }

    /// Adds a tag to the entry of each id.
    pub fn tag<T: Display>(mut self, tag: impl Fn(&I) -> T + Send + Sync + 'static) -> Self {
        self.tags.push(Box::new(move |plan, id| plan.tag(&tag(id))));
        self
    }

    /// Merges batches that miss within this time and have the same key apart from the ids. One of
    /// their loaders runs once for all of them.
    pub fn wait(self, wait: Duration) -> Self {
        Self { wait: Some(wait), ..self }
    }

    /// The number of ids at which a shared run starts early. The default is 1,000.
    pub fn max(self, ids: usize) -> Self {
        Self { max: Some(ids), ..self }
    }

    /// Drops the values of the ids, of whatever type, from request scopes, memory and the remote
    /// store.
    ///
    /// # Errors
    ///
    /// As for [`Query::invalidate`]. The ids that can be encoded are dropped in any case.
    pub async fn invalidate(self) -> Result<(), Error> {
        let request = self.query.request();
        let (mut targets, mut result) = (Vec::new(), Ok(()));
        for id in self.ids {
            match request.targets::<Queries>(|key| key.append(&Parts::new(|part| part.write(&id))))
            {
                Ok(more) => targets.extend(more),
                Err(cause) => result = Err(cause),
            }
        }
        let pending = request.cache.invalidate(targets);
        pending.sent().await.and(result)
    }

    /// The output, or else what is needed to run the batch.
    #[expect(clippy::result_large_err, reason = "it is no error, and moves into a box at once")]
    fn look_up<C, R, X, F>(
        self,
        returns: Returns<R, C, X>,
        error: fn(E) -> F,
    ) -> Result<R, Missed<I, C, By, R, X>>
    where
        C: Rows<I, By>,
        V: ValueOptions<Option<C::Value>>,
        F: ErrorOptions<X>,
    {
        let Self { mut query, ids, by, tags, wait, max } = self;
        let misuse = if query.policy.settings.rules.bg_update.take().is_some() {
            Some("`bg_update` polls each key by itself, so a batch does without it; use `swr`")
        } else {
            max.filter(|_| wait.is_none()).map(|_| "`max` limits a merged run, so it needs `wait`")
        };
        if let Some(misuse) = misuse {
            let cause = Error::Config(misuse.into());
            query.request().cache.handle.engine.recorder.fault(None, Phase::Key, cause);
        }
        let mut layout = Layout::new(returns, Ids::new(), by);
        layout.merge = wait.map(|wait| Merge::new(wait, max.unwrap_or(DEFAULT_MAX)));
        let request = query.request();
        let write_plan = |plan: &mut Plan, id: &I| {
            request.settings.write_plan(plan);
            for tag in &tags {
                tag(plan, id);
            }
        };
        let (caller, write_key) =
            (request.caller::<Queries, Option<C::Value>>(), |key: &mut _| request.write_key(key));
        let lookup = match batch::lookup(caller, &layout, &ids, write_key, &write_plan) {
            Ok(rows) => return Ok((returns.join)(Ok(rows))),
            Err(lookup) => lookup,
        };
        let (settings, policy) = (query.policy.settings, (query.policy.value, query.policy.error));
        let shape = typed::shape(returns.of_one_id(), policy.0, error(policy.1));
        if let Some(call) = lookup.first_call() {
            settings.check(call, shape.values.codec.is_some());
        }
        Err(Missed { lookup, layout, shape })
    }
}

/// A batch with an id that was no fresh hit.
struct Missed<I, C: Rows<I, By>, By, R, E> {
    lookup: Lookup<I, C, C::Value>,
    layout: Layout<I, C, C::Value, By, R, E>,
    shape: PerId<C::Value, E>,
}

impl<I: Clone, C: Rows<I, By>, By: Clone, R, E> Missed<I, C, By, R, E> {
    fn run<L: FnOnce(Vec<I>) -> Fut + Clone, Fut: Future<Output = R>>(
        self,
        loader: L,
        refresh: impl Refresh<(L, Vec<I>), I, C, C::Value, By, R, E>,
    ) -> Pin<Box<impl Future<Output = R>>> {
        let inputs = Inputs::new((loader, Vec::new()), Some(Clone::clone), |(_, ids)| ids);
        let body = |(loader, ids): (L, _)| async { loader(ids).await };
        batch::run(self.lookup, self.layout, self.shape, inputs, body, refresh)
    }

    /// The loader may go to the background. The key is a value here, and cannot change there.
    fn run_anywhere<L, Fut>(self, loader: L) -> BoxFuture<'static, R>
    where
        I: Send + 'static,
        By: Send + 'static,
        R: 'static,
        E: 'static,
        L: FnOnce(Vec<I>) -> Fut + Clone + Send + 'static,
        Fut: Future<Output = R> + Send + 'static,
    {
        let moving: ByMove<L, I, R> = Moving {
            own: |(loader, _)| loader,
            body: |loader, _, ids| Box::pin(async { Some(loader(ids).await) }),
        };
        Detachable::for_batch(&self.lookup, &self.layout, &self.shape)
            .run(None, self.run(loader, moving))
    }
}

impl<I: Serialize + Clone + Send + 'static, By: Clone, V, E> Batch<I, By, Foreground, V, E> {
    /// The rows of all ids. The loader gets those that are missing. It is cloned because it may run a
    /// second time, for the ids of another call's load that has failed.
    pub async fn get_or_load<C, Fut>(self, loader: impl FnOnce(Vec<I>) -> Fut + Clone) -> C
    where
        C: Rows<I, By>,
        V: ValueOptions<Option<C::Value>>,
        Fut: Future<Output = C>,
    {
        let run = match self.look_up(Returns::plain(), |_| AnyError) {
            Ok(output) => return output,
            Err(missed) => missed.run(loader, Never),
        };
        run.await
    }

    /// As `get_or_load`, for a loader that can fail.
    pub async fn try_get_or_load<C, X, Fut>(
        self,
        loader: impl FnOnce(Vec<I>) -> Fut + Clone,
    ) -> Result<C, X>
    where
        C: Rows<I, By>,
        V: ValueOptions<Option<C::Value>>,
        E: ErrorOptions<X>,
        Fut: Future<Output = Result<C, X>>,
    {
        let run = match self.look_up(Returns::result(), |error| error) {
            Ok(output) => return output,
            Err(missed) => missed.run(loader, Never),
        };
        run.await
    }
}

impl<I: Serialize + Clone + Send + 'static, By: Clone + Send + 'static, V, E>
    Batch<I, By, Background, V, E>
{
    /// The rows of all ids. The loader gets those that are missing, and in the background those that
    /// are stale.
    pub async fn get_or_load<C, Fut>(
        self,
        loader: impl FnOnce(Vec<I>) -> Fut + Clone + Send + 'static,
    ) -> C
    where
        C: Rows<I, By>,
        V: ValueOptions<Option<C::Value>>,
        Fut: Future<Output = C> + Send + 'static,
    {
        let run = match self.look_up(Returns::plain(), |_| AnyError) {
            Ok(output) => return output,
            Err(missed) => missed.run_anywhere(loader),
        };
        run.await
    }

    /// As `get_or_load`, for a loader that can fail.
    pub async fn try_get_or_load<C, X: 'static, Fut>(
        self,
        loader: impl FnOnce(Vec<I>) -> Fut + Clone + Send + 'static,
    ) -> Result<C, X>
    where
        C: Rows<I, By>,
        V: ValueOptions<Option<C::Value>>,
        E: ErrorOptions<X>,
        Fut: Future<Output = Result<C, X>> + Send + 'static,
    {
        let run = match self.look_up(Returns::result(), |error| error) {
            Ok(output) => return output,
            Err(missed) => missed.run_anywhere(loader),
        };
        run.await
    }
}

type ByMove<L, I, R> = Moving<fn((L, Vec<I>)) -> L, fn(L, KeyCheck, Vec<I>) -> Detached<R>>;

impl<I, By, M, V, E> fmt::Debug for Batch<I, By, M, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("query", &self.query)
            .field("ids", &self.ids.len())
            .finish_non_exhaustive()
    }
}
