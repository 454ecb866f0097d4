//! Request scopes for actix-web.

use std::future::{Ready, ready};

use actix_web::dev::{Service, ServiceRequest, Transform, forward_ready};

use super::scoped::ScopedFuture;
use crate::Cache;

/// Gives each request a [`scope`](crate::scope), which ends when the handler returns. Add it with
/// `App::wrap`.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ActixRequestScope {
    cache: Option<Cache>,
}

impl ActixRequestScope {
    /// Middleware that leaves the current cache as it is.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also makes `cache` the current one. Make it outside the closure of `HttpServer::new`, or
    /// each worker gets its own.
    pub fn cache(mut self, cache: Cache) -> Self {
        self.cache = Some(cache);
        self
    }
}

impl<S: Service<ServiceRequest>> Transform<S, ServiceRequest> for ActixRequestScope {
    type Response = S::Response;
    type Error = S::Error;
    type Transform = ActixScopedService<S>;
    type InitError = ();
    type Future = Ready<Result<Self::Transform, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(ActixScopedService { inner, cache: self.cache.clone() }))
    }
}

/// The service that [`ActixRequestScope`] makes.
#[derive(Debug)]
pub struct ActixScopedService<S> {
    inner: S,
    cache: Option<Cache>,
}

impl<S: Service<ServiceRequest>> Service<ServiceRequest> for ActixScopedService<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = ScopedFuture<S::Future>;

    forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        ScopedFuture::new(self.cache.as_ref(), || self.inner.call(request))
    }
}
