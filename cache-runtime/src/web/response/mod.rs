//! The response cache as a tower service.

mod body;
mod canonical;
mod conditional;
mod config;
mod exchange;
mod fields;
mod fill;
mod handler;
mod reply;
mod request;

use std::sync::Arc;
use std::task::{self, Poll};

use axum::BoxError;
/// The body of the requests that [`ResponseCache`] passes on, and of its responses. It is axum's,
/// but works with any service, and wraps any other body.
pub use axum::body::Body;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response};
use tower_layer::Layer;
use tower_service::Service;

pub use self::config::ResponseCacheLayer;
use self::exchange::Exchange;
use self::fill::Unstored;
use self::handler::Handler;
use self::reply::X_CACHE;
use self::request::{Use, cached_as};
use crate::Cache;
use crate::context::{Context, Within};
use crate::engine::Target;
use crate::error::Error;
use crate::stats::{Counter, Phase};

impl ResponseCacheLayer {
    /// Also uses the cache's remote store. Remote layers with one [`prefix`](Self::prefix) share
    /// their entries, in this process too.
    #[cfg(feature = "remote")]
    pub fn remote(mut self) -> Self {
        self.codec = Some(crate::tier::Codec::of::<reply::Reply>());
        self
    }

    /// Drops the responses for one request from every tier, whichever fields they vary by. `parts`
    /// must give the key that the request had: its host too, and its credentials if they count.
    ///
    /// # Errors
    ///
    /// If the key cannot be made, and else as for [`Cache::invalidate_tag`].
    pub async fn invalidate(&self, parts: &Parts, body: &[u8]) -> Result<(), Error> {
        let target = Target::Label(self.request_label(parts, body)?);
        self.cache.clone().unwrap_or_else(Cache::current).invalidate(vec![target]).landed().await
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

    fn poll_ready(&mut self, task: &mut task::Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(task)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        // The instance that was made ready goes with the request.
        let unready = self.inner.clone();
        let serving = serve(
            Arc::clone(&self.layer),
            std::mem::replace(&mut self.inner, unready),
            request.map(Body::new),
        );
        let cache = self.cache.as_ref().map(|cache| cache.handle.clone());
        Box::pin(Within::overlaid(Context { cache, ..Context::NONE }, serving))
    }
}

async fn serve<H: Handler>(
    layer: Arc<ResponseCacheLayer>,
    mut handler: H,
    request: Request<Body>,
) -> Result<Response<Body>, H::Error> {
    let (parts, body) = request.into_parts();
    if !layer.methods.contains(cached_as(&parts.method)) {
        return Box::pin(forward(&layer, handler, parts, body)).await;
    }
    let usage = layer
        .use_for(&parts)
        .map_err(|cause| layer.note(None, Some((Phase::Key, cause))))
        .unwrap_or(Use::PassThrough);
    let body = if usage == Use::PassThrough {
        Err(body)
    } else {
        body::collect(body, layer.max_body_bytes).await
    };
    let request = match body {
        Ok(body) => {
            let mut exchange =
                Exchange { layer: Arc::clone(&layer), parts, body, vary: Vec::new() };
            match exchange.answer(&mut handler, usage == Use::Reload).await {
                Some(Ok(reply)) => {
                    let now = layer
                        .sets_headers
                        .then(|| Context::with(|it| it.cache(None).engine.clock.now()))
                        .flatten();
                    let response = reply.into_response(now, exchange.parts.method != Method::HEAD);
                    return Ok(conditional::apply(&exchange.parts, response));
                }
                Some(Err(Unstored::Response(response))) => {
                    return Ok(conditional::apply(&exchange.parts, layer.mark_miss(response)));
                }
                Some(Err(Unstored::Error(error))) => return Err(error),
                None => exchange.into_request(),
            }
        }
        Err(body) => Request::from_parts(parts, body),
    };
    layer.note(Some(Counter::Bypassed), None);
    Box::pin(handler.handle(request)).await
}

impl ResponseCacheLayer {
    fn mark_miss(&self, mut response: Response<Body>) -> Response<Body> {
        if self.sets_headers {
            response.headers_mut().insert(X_CACHE, HeaderValue::from_static("MISS"));
        }
        response
    }
}

/// Passes on a request whose method is not cached. An unsafe one drops its URI's entries
/// (RFC 9111, 4.4), unless the handler says that it failed: one that was cut off may have written.
async fn forward<H: Handler>(
    layer: &ResponseCacheLayer,
    mut handler: H,
    mut parts: Parts,
    body: Body,
) -> Result<Response<Body>, H::Error> {
    struct Outdates(Cache, Vec<Target>);
    impl Drop for Outdates {
        fn drop(&mut self) {
            if !self.1.is_empty() {
                self.0.invalidate(std::mem::take(&mut self.1));
            }
        }
    }
    if parts.method.is_safe() {
        return handler.handle(Request::from_parts(parts, body)).await;
    }
    let mut outdates = Outdates(
        Cache::current(),
        layer.labels_outdated_by(&mut parts).into_iter().map(Target::Label).collect(),
    );
    let response = handler.handle(Request::from_parts(parts, body)).await?;
    let (targets, status) = (std::mem::take(&mut outdates.1), response.status());
    if status.is_success() || status.is_redirection() {
        let _reported = outdates.0.invalidate(targets).landed().await;
    }
    Ok(response)
}
