//! The response cache as a tower service.

mod admission;
mod announce;
mod body;
mod canonical;
mod conditional;
mod config;
mod exchange;
mod fields;
mod fill;
mod handler;
mod ignored;
mod key;
mod known_vary;
mod reply;
mod serve;
mod status;
mod stored;
mod variants;

use std::sync::Arc;
use std::task::{self, Poll};

use axum::BoxError;
/// The body of the requests that [`ResponseCache`] passes on, and of its responses. It is axum's,
/// but works with any service, and wraps any other body.
pub use axum::body::Body;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

pub use self::config::ResponseCacheLayer;
use self::serve::serve;
use crate::Cache;
use crate::base::error::Error;
use crate::context::{Context, Within};
use crate::engine::Target;

impl ResponseCacheLayer {
    /// Also uses the cache's remote store. Remote layers with one [`prefix`](Self::prefix) share
    /// their entries, in this process too.
    #[cfg(feature = "remote")]
    pub fn remote(mut self) -> Self {
        self.codec = Some(crate::engine::tier::Codec::of::<reply::Reply>());
        self
    }

    /// Drops the responses for one request from memory and the remote store, whichever fields they
    /// vary by. `parts` must give the key that the request had: its host too, and its credentials
    /// if they count.
    ///
    /// # Errors
    ///
    /// If the key cannot be made, and else as for [`Cache::invalidate_tag`].
    pub async fn invalidate(&self, parts: &Parts, body: &[u8]) -> Result<(), Error> {
        let mut parts = parts.clone();
        self.ignored.remove_from(&mut parts);
        let target = Target::Tag(self.request_tag(&parts, body)?);
        self.cache.clone().unwrap_or_else(Cache::current).invalidate(vec![target]).sent().await
    }
}

impl<S> Layer<S> for ResponseCacheLayer {
    type Service = ResponseCache<S>;

    fn layer(&self, inner: S) -> ResponseCache<S> {
        // Replays share the options, and must not keep the cache's background work alive.
        ResponseCache {
            inner,
            cache: self.cache.clone(),
            layer: Arc::new(Self { cache: None, ..self.clone() }),
        }
    }
}

/// The service that [`ResponseCacheLayer`] makes.
#[derive(Clone, Debug)]
pub struct ResponseCache<S> {
    inner: S,
    cache: Option<Cache>,
    layer: Arc<ResponseCacheLayer>,
}

impl<S, In, Out> Service<Request<In>> for ResponseCache<S>
where
    S: Service<Request<Body>, Response = Response<Out>, Error: Send + 'static, Future: Send>
        + Clone
        + Send
        + 'static,
    In: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    Out: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    /// Always ready. A request waits for the inner service only if it needs it, so that neither a hit
    /// nor a request that shares another's load takes a place in a limit there.
    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let serving = serve(Arc::clone(&self.layer), self.inner.clone(), request.map(Body::new));
        let cache = self.cache.as_ref().map(|cache| cache.handle.clone());
        Box::pin(Within::overlaid(Context { cache, ..Context::NONE }, serving))
    }
}
