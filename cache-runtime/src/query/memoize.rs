//! Cached closures.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::policy::{Policy, Settings};
use super::request::{Family, Request, anywhere};
use super::typed::{self, AnyError, ErrorOptions, ValueOptions};
use crate::Cache;
use crate::base::error::Error;
use crate::call::{Returns, Shape};
use crate::key::{KeyWriter, Parts};
use crate::singleflight::limit::Limit;
use crate::stats::Phase;

fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

enum Closures {}

impl Family for Closures {
    const NAME: &str = "memoize";
}

/// A cached closure from `A` to `R`, made by [`Cache::memoize`]. Its clones share its entries.
pub struct Memoized<A, R, K = ByArgument> {
    call: Arc<dyn Fn(A, Parts) -> BoxFuture<'static, R> + Send + Sync>,
    key: K,
    /// Whether other processes have the same closure, so that no number of this one's may be in a key.
    is_shared: bool,
}

/// The key of a [`Memoized`] is its argument.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ByArgument;

/// The key of a [`Memoized`] is computed from its argument by a closure.
pub struct ByClosure<A>(Arc<WriteKey<A>>);

type WriteKey<A> = dyn Fn(&A, &mut KeyWriter) + Send + Sync;

impl Cache {
    /// Caches `closure`, with entries of its own. Several arguments are passed as a tuple. For a
    /// closure that returns a `Result`, use [`try_memoize`](Self::try_memoize).
    ///
    /// With `remote`, the policy needs a `name`, and closures with one name share their entries.
    ///
    /// ```
    /// # use cache_runtime::{Cache, Policy};
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let policy = Policy::new().ttl(std::time::Duration::from_secs(30));
    /// let area = Cache::new().memoize(policy, |(w, h): (u32, u32)| async move { w * h });
    /// assert_eq!(area.call((6, 7)).await, 42);
    /// # }
    /// ```
    pub fn memoize<A, T, Fut, M, E>(
        &self,
        policy: Policy<M, impl ValueOptions<T>, E>,
        closure: impl Fn(A) -> Fut + Send + Sync + 'static,
    ) -> Memoized<A, T>
    where
        A: Clone + Send + 'static,
        T: Clone + Send + Sync + 'static,
        Fut: Future<Output = T> + Send + 'static,
    {
        memoize(
            self,
            policy.settings,
            typed::shape(Returns::plain(), policy.value, AnyError),
            closure,
        )
    }

    /// As [`memoize`](Self::memoize), but stores only `Ok`.
    pub fn try_memoize<A, T, E, Fut, M>(
        &self,
        policy: Policy<M, impl ValueOptions<T>, impl ErrorOptions<E>>,
        closure: impl Fn(A) -> Fut + Send + Sync + 'static,
    ) -> Memoized<A, Result<T, E>>
    where
        A: Clone + Send + 'static,
        T: Clone + Send + Sync + 'static,
        E: 'static,
        Fut: Future<Output = Result<T, E>> + Send + 'static,
    {
        memoize(
            self,
            policy.settings,
            typed::shape(Returns::result(), policy.value, policy.error),
            closure,
        )
    }
}

fn memoize<
    A: Clone + Send + 'static,
    R: 'static,
    T: Send + 'static,
    E: 'static,
    Fut: Future<Output = R> + Send + 'static,
>(
    cache: &Cache,
    mut settings: Settings,
    mut shape: Shape<R, T, E>,
    closure: impl Fn(A) -> Fut + Send + Sync + 'static,
) -> Memoized<A, R> {
    let identity = match (&settings.name, shape.values.codec) {
        (Some(name), Some(_)) => Parts::new(|key| key.write(name)),
        (_, codec) => {
            if codec.is_some() {
                // Another process would give the same number to another closure.
                shape.values.codec = None;
                let cause = Error::Config(
                    "`memoize` with `remote` needs a `name`, and uses only memory without".into(),
                );
                cache.handle.engine.recorder.fault(None, Phase::Key, cause);
            }
            Parts::new(|key| key.write(&unique()))
        }
    };
    let is_shared = shape.values.codec.is_some();
    settings.limit = settings.rules.concurrency.map(|closures| Arc::new(Limit::new(closures)));
    settings.closure = fastrand::u64(1..);
    let (shared, closure) = (Arc::new((cache.clone(), settings)), Arc::new(closure));
    let call = move |argument: A, parts: Parts| -> BoxFuture<'static, R> {
        let key =
            Parts::new(|key| [&identity, &parts].into_iter().for_each(|parts| key.append(parts)));
        let (shared, closure, shape) = (Arc::clone(&shared), Arc::clone(&closure), shape.clone());
        Box::pin(async move {
            let request =
                Request { cache: &shared.0, settings: &shared.1, key: &key, bypass: false };
            request
                .load::<Closures, _, _, _, _, _>(shape, move || closure(argument), anywhere)
                .await
        })
    };
    Memoized { call: Arc::new(call), key: ByArgument, is_shared }
}

impl<A, R> Memoized<A, R> {
    /// Replaces the argument in the key, so that it need not be `Serialize`.
    #[must_use]
    pub fn key<K: Serialize>(
        self,
        key: impl Fn(&A) -> K + Send + Sync + 'static,
    ) -> Memoized<A, R, ByClosure<A>> {
        // Clones of `self` go on with keys that mean something else.
        let version = (!self.is_shared).then(unique);
        let write = move |argument: &A, writer: &mut KeyWriter| {
            writer.write(&version);
            writer.write(&key(argument));
        };
        Memoized { call: self.call, key: ByClosure(Arc::new(write)), is_shared: self.is_shared }
    }

    /// Calls the closure, unless the cache has the answer.
    pub fn call(&self, argument: A) -> impl Future<Output = R> + Send + use<A, R>
    where
        A: Serialize,
    {
        let key = Parts::new(|key| key.write(&argument));
        (self.call)(argument, key)
    }
}

impl<A, R> Memoized<A, R, ByClosure<A>> {
    /// Calls the closure, unless the cache has the answer.
    pub fn call(&self, argument: A) -> impl Future<Output = R> + Send + use<A, R> {
        let key = Parts::new(|key| (self.key.0)(&argument, key));
        (self.call)(argument, key)
    }
}

impl<A> Clone for ByClosure<A> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<A, R, K: Clone> Clone for Memoized<A, R, K> {
    fn clone(&self) -> Self {
        Self { call: Arc::clone(&self.call), key: self.key.clone(), is_shared: self.is_shared }
    }
}

impl<A, R, K> fmt::Debug for Memoized<A, R, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memoized").finish_non_exhaustive()
    }
}
