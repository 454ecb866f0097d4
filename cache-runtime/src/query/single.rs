//! One key, and what can be done with it.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::policy::{Policy, Settings, options};
use super::request::{Family, Request, anywhere, in_foreground};
use super::typed::{self, AnyError, AnyValue, Background, ErrorOptions, Foreground, ValueOptions};
use crate::base::error::Error;
use crate::call::{Call, Returns, Shape};
use crate::key::Parts;
use crate::stats::Counter;
use crate::{Cache, call, peek};

pub(super) enum Queries {}

impl Family for Queries {
    const NAME: &str = "query";
}

/// One key in a cache, with options as in a [`Policy`]. Made by [`Cache::query`].
///
/// Queries with the same prefix, key and type of value share an entry, wherever they are written.
/// The entry keeps the lifetime of the query that loaded it.
#[must_use = "a query does nothing until it is run, as by `get_or_load`"]
pub struct Query<M = Foreground, V = AnyValue, E = AnyError> {
    subject: Subject,
    pub(super) policy: Policy<M, V, E>,
}

struct Subject {
    cache: Cache,
    key: Parts,
    bypass: bool,
}

impl Subject {
    fn request<'a>(&'a self, settings: &'a Settings) -> Request<'a> {
        Request { cache: &self.cache, settings, key: &self.key, bypass: self.bypass }
    }
}

impl Cache {
    /// Starts a query for `key`.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let cache = cache_runtime::Cache::new();
    /// let query = || cache.query("motd").ttl(Duration::from_secs(30));
    /// assert_eq!(query().get_or_load(|| async { 1 }).await, 1);
    /// assert_eq!(query().get_or_load(|| async { 2 }).await, 1);
    /// # }
    /// ```
    pub fn query(&self, key: impl Serialize) -> Query {
        let subject = Subject {
            cache: self.clone(),
            key: Parts::new(|writer| writer.write(&key)),
            bypass: false,
        };
        Query { subject, policy: Policy::new() }
    }

    /// Starts a query for `args` under `prefix`. Several arguments are passed as a tuple.
    ///
    /// Types count: `&7`, which is an `i32`, is a different key from `&7_u64`.
    pub fn query_args(&self, prefix: impl Into<String>, args: &(impl Serialize + ?Sized)) -> Query {
        self.query(args).prefix(prefix)
    }
}

impl Query {
    /// Takes from `policy` the options that the query has not set, and adds its tags.
    pub fn policy<M, V: Clone, E: Clone>(self, policy: &Policy<M, V, E>) -> Query<M, V, E> {
        let mut policy = policy.clone();
        policy.settings = self.policy.settings.over(policy.settings);
        Query { subject: self.subject, policy }
    }
}

options!(Query);

impl<M, V, E> Query<M, V, E> {
    fn edit<N, W, F>(self, edit: impl FnOnce(&mut Settings, V, E) -> (W, F)) -> Query<N, W, F> {
        Query { subject: self.subject, policy: self.policy.edit(edit) }
    }

    pub(super) fn request(&self) -> Request<'_> {
        self.subject.request(&self.policy.settings)
    }

    /// Adds a value to the key.
    pub fn vary(mut self, part: impl Serialize) -> Self {
        self.subject.key = Parts::new(|key| {
            key.append(&self.subject.key);
            key.write(&part);
        });
        self
    }

    /// With `true`, the query neither reads nor writes the cache.
    pub fn bypass_if(mut self, condition: bool) -> Self {
        self.subject.bypass = condition;
        self
    }

    /// The cached value, as [`peek`] would find it. `None` counts as a miss.
    pub async fn get<T: Clone + Send + Sync + 'static>(self) -> Option<T>
    where
        V: ValueOptions<T>,
    {
        let (Policy { settings, value, .. }, subject) = (self.policy, self.subject);
        let shape = typed::shape(Returns::<_, T, Infallible>::result(), value, AnyError);
        let load = subject.request(&settings).load::<Queries, _, _, _, _, _>(
            shape,
            std::future::pending,
            in_foreground,
        );
        let found = peek(load).await.map(|Ok(value)| value);
        if found.is_none()
            && let Ok(call) = subject.request(&settings).describe::<Queries, T>()
        {
            let how = if call.cached_key().is_some() { Counter::Miss } else { Counter::Bypassed };
            call.function.stats.count(how);
        }
        found
    }

    /// Stores `value` as if it had been loaded: in the request scope, memory and the remote store,
    /// as far as the options use them. A load in flight does not overwrite it. Other processes also
    /// drop their values of other types for this key. Where nothing may be written, as in a
    /// [`transaction`](crate::transaction) or with neither `ttl` nor scope, it invalidates the key.
    ///
    /// # Errors
    ///
    /// If the key cannot be encoded, the value cannot be stored, or the remote store cannot be
    /// reached. The old value is gone in any case.
    pub async fn set<T: Clone + Send + Sync + 'static>(self, value: T) -> Result<(), Error>
    where
        V: ValueOptions<T>,
    {
        let (Policy { settings, value: options, .. }, subject) = (self.policy, self.subject);
        let shape = typed::shape(Returns::plain(), options, AnyError);
        let call = subject.request(&settings).describe::<Queries, T>()?;
        call::set(&call, &shape.values, &value).await
    }

    /// Drops the key's values, of whatever type, from request scopes, memory and the remote store.
    ///
    /// # Errors
    ///
    /// If the key cannot be encoded, and else as for [`Cache::invalidate_tag`].
    pub async fn invalidate(self) -> Result<(), Error> {
        let targets = self.request().targets::<Queries>(|_| {})?;
        self.subject.cache.invalidate(targets).sent().await
    }

    /// `error` stands in for the policy's, which a loader that cannot fail has no use for.
    async fn load<R, T: 'static, X, L, Fut: Future<Output = R>, F: ErrorOptions<X>>(
        self,
        returns: Returns<R, T, X>,
        error: fn(E) -> F,
        loader: L,
        run: impl FnOnce(Arc<Call>, Shape<R, T, X>, L) -> Fut,
    ) -> R
    where
        V: ValueOptions<T>,
    {
        let shape = typed::shape(returns, self.policy.value, error(self.policy.error));
        self.subject
            .request(&self.policy.settings)
            .load::<Queries, _, _, _, _, _>(shape, loader, run)
            .await
    }
}

impl<V, E> Query<Foreground, V, E> {
    /// The cached value, or else the loader's. For a loader that returns a `Result`, use
    /// [`try_get_or_load`](Self::try_get_or_load).
    pub async fn get_or_load<T, Fut>(self, loader: impl FnOnce() -> Fut) -> T
    where
        T: Clone + Send + Sync + 'static,
        V: ValueOptions<T>,
        Fut: Future<Output = T>,
    {
        self.load(Returns::plain(), |_| AnyError, loader, in_foreground).await
    }

    /// The cached value, or else the loader's result, of which only `Ok` is stored. An error is not
    /// shared with callers that were waiting for this load: one of them tries again.
    pub async fn try_get_or_load<T, X, Fut>(self, loader: impl FnOnce() -> Fut) -> Result<T, X>
    where
        T: Clone + Send + Sync + 'static,
        V: ValueOptions<T>,
        E: ErrorOptions<X>,
        Fut: Future<Output = Result<T, X>>,
    {
        self.load(Returns::result(), |error| error, loader, in_foreground).await
    }
}

impl<V, E> Query<Background, V, E> {
    /// The cached value, or else the loader's. The loader may also run in the background.
    pub async fn get_or_load<T, Fut>(
        self,
        loader: impl FnOnce() -> Fut + Clone + Send + 'static,
    ) -> T
    where
        T: Clone + Send + Sync + 'static,
        V: ValueOptions<T>,
        Fut: Future<Output = T> + Send + 'static,
    {
        self.load(Returns::plain(), |_| AnyError, loader, anywhere).await
    }

    /// The cached value, or else the loader's result, of which only `Ok` is stored. The loader may
    /// also run in the background.
    pub async fn try_get_or_load<T, X: 'static, Fut>(
        self,
        loader: impl FnOnce() -> Fut + Clone + Send + 'static,
    ) -> Result<T, X>
    where
        T: Clone + Send + Sync + 'static,
        V: ValueOptions<T>,
        E: ErrorOptions<X>,
        Fut: Future<Output = Result<T, X>> + Send + 'static,
    {
        self.load(Returns::result(), |error| error, loader, anywhere).await
    }
}

impl<M, V, E> fmt::Debug for Query<M, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("policy", &self.policy).finish_non_exhaustive()
    }
}
