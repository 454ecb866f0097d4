//! Request scopes for tower.

use std::task::{Context, Poll};

use tower_layer::Layer;
use tower_service::Service;

use super::scoped::ScopedFuture;
use crate::Cache;

/// Gives each request a [`scope`](crate::scope), which ends when the handler returns. It fits any
/// tower service: axum, tonic and hyper among them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RequestScopeLayer {
    cache: Option<Cache>,
}

impl RequestScopeLayer {
    /// A layer that leaves the current cache as it is.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also makes `cache` the current one, as [`Cache::enter`] does.
    pub fn cache(mut self, cache: Cache) -> Self {
        self.cache = Some(cache);
        self
    }
}

impl<S> Layer<S> for RequestScopeLayer {
    type Service = RequestScope<S>;

    fn layer(&self, inner: S) -> RequestScope<S> {
        RequestScope { inner, cache: self.cache.clone() }
    }
}

/// The service that [`RequestScopeLayer`] makes.
#[derive(Clone, Debug)]
pub struct RequestScope<S> {
    inner: S,
    cache: Option<Cache>,
}

impl<S: Service<R>, R> Service<R> for RequestScope<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = ScopedFuture<S::Future>;

    fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(task)
    }

    fn call(&mut self, request: R) -> Self::Future {
        ScopedFuture::new(self.cache.as_ref(), || self.inner.call(request))
    }
}
