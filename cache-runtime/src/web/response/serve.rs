//! One request, from its arrival to its response.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, StatusCode};

use super::admission::Use;
use super::body;
use super::config::ResponseCacheLayer;
use super::exchange::{Answer, Exchange};
use super::fill::Judged;
use super::handler::Handler;
use super::ignored::Originals;
use super::key::cached_as;
use super::reply::Reply;
use super::status::{Bypass, Miss, Status};
use crate::Cache;
use crate::context::Context;
use crate::engine::Target;
use crate::stats::Counter;

/// The fields that the layer may add to a response.
const ADDED_FIELDS: usize = 6;

pub(super) async fn serve<H: Handler>(
    layer: Arc<ResponseCacheLayer>,
    mut handler: H,
    request: Request<Body>,
) -> Result<Response<Body>, H::Error> {
    let (mut parts, body) = request.into_parts();
    let originals = layer.ignored.remove_from(&mut parts);
    let admitted = match layer.admit(&parts) {
        Ok(usage) => {
            match body::collect_request(body, &parts.headers, layer.max_body_bytes).await {
                Ok(body) => Ok((usage, body)),
                Err(body) => Err((Bypass::Body, body)),
            }
        }
        Err(bypass) => Err((bypass, body)),
    };
    let mut exchange = match admitted {
        Ok((usage, body)) => Exchange { layer, parts, body, usage, vary: Vec::new() },
        Err((bypass, body)) => {
            return Box::pin(forward(&layer, handler, parts, body, originals, bypass)).await;
        }
    };
    if exchange.usage == Use::Read
        && let Some(reply) = exchange.hit()
    {
        return Ok(exchange.respond_from_cache(&reply, None));
    }
    // In a box, so that a hit need not make room for it.
    Box::pin(async move {
        match exchange.answer(&mut handler).await {
            Answer::Cached(reply, status) => Ok(exchange.respond_from_cache(&reply, status)),
            Answer::Handled(judged, miss) => Ok(exchange.respond_from_handler(*judged, miss).await),
            Answer::Failed(error) => Err(error),
            Answer::PassThrough(bypass) => {
                let Exchange { layer, parts, body, .. } = exchange;
                forward(&layer, handler, parts, body.into(), originals, bypass).await
            }
        }
    })
    .await
}

impl Exchange {
    /// Other caches know nothing of a request's body, and may answer a `GET` with the response to a
    /// `POST` (RFC 9110, 9.3.3).
    fn is_by_uri(&self) -> bool {
        cached_as(&self.parts.method) == Method::GET && self.body.is_empty()
    }

    fn respond_from_cache(&self, reply: &Reply, status: Option<Status>) -> Response<Body> {
        let (layer, stored) = (&self.layer, &reply.stored);
        let now = Context::with(|context| context.cache(None).engine.clock.now());
        let (age, late) = now.map(|now| reply.age(now)).unwrap_or_default();

        let mut headers = HeaderMap::with_capacity(stored.fields.len() + ADDED_FIELDS);
        for (name, value) in stored.fields.iter().filter(|(name, _)| !layer.omitted.contains(name))
        {
            headers.append(name, value.clone());
        }
        layer.announce(stored, age, self.is_by_uri() && !reply.is_invalidated, &mut headers);
        let mut response = Response::new(if self.parts.method == Method::HEAD {
            headers.insert(CONTENT_LENGTH, stored.body.len().into());
            body::omitted()
        } else {
            Body::from(stored.body.clone())
        });
        (*response.status_mut(), *response.headers_mut()) = (stored.status, headers);
        layer.note_status(
            status.unwrap_or(if late.is_some() { Status::Stale(late) } else { Status::Hit }),
            &mut response,
        );
        layer.apply_conditions(&self.parts, Some(stored), &mut response);
        response
    }

    async fn respond_from_handler(mut self, judged: Judged, miss: Miss) -> Response<Body> {
        let (layer, Judged { mut response, stored }) = (&*self.layer, judged);
        match &stored {
            Ok(stored) => {
                layer.announce(stored, Duration::ZERO, self.is_by_uri(), response.headers_mut());
                layer.note_status(Status::Stored(miss), &mut response);
            }
            Err(reason) => {
                layer.add_vary_if_reusable(response.headers_mut());
                layer.note_status(Status::NotStored(miss, reason), &mut response);
                // These say that an unsafe request was a write. Were a response that is merely not
                // kept to count, each such load would invalidate the next.
                if ["status", "set-cookie", "no-store", "no-cache"].contains(reason) {
                    Outdated::by(layer, &mut self.parts).settle(response.status()).await;
                }
            }
        }
        layer.apply_conditions(&self.parts, stored.as_deref().ok(), &mut response);
        response
    }
}

impl ResponseCacheLayer {
    fn note_status(&self, status: Status, response: &mut Response<Body>) {
        if self.sets_headers {
            status.add_to(response.headers_mut());
        }
    }
}

/// Passes a request through, as it came.
async fn forward<H: Handler>(
    layer: &ResponseCacheLayer,
    mut handler: H,
    mut parts: Parts,
    body: Body,
    originals: Option<Box<Originals>>,
    bypass: Bypass,
) -> Result<Response<Body>, H::Error> {
    if bypass != Bypass::Method {
        layer.function().stats.count(Counter::Bypassed);
    }
    let outdated = Outdated::by(layer, &mut parts);
    if let Some(originals) = originals {
        originals.restore(&mut parts);
    }
    let mut response = handler.handle(Request::from_parts(parts, body)).await?;
    outdated.settle(response.status()).await;
    if bypass != Bypass::Method {
        layer.add_vary_if_reusable(response.headers_mut());
    }
    layer.note_status(Status::Bypassed(bypass), &mut response);
    Ok(response)
}

/// The entries for the URI of an unsafe request. They go (RFC 9111, 4.4) unless the handler says
/// that it failed: one that was cut off may have written.
struct Outdated(Option<(Cache, Vec<Target>)>);

impl Outdated {
    fn by(layer: &ResponseCacheLayer, parts: &mut Parts) -> Self {
        Self((!parts.method.is_safe()).then(|| {
            (Cache::current(), layer.tags_outdated_by(parts).into_iter().map(Target::Tag).collect())
        }))
    }

    async fn settle(mut self, status: StatusCode) {
        if let Some((cache, targets)) =
            self.0.take().filter(|_| status.is_success() || status.is_redirection())
        {
            let _reported = cache.invalidate(targets).sent().await;
        }
    }
}

impl Drop for Outdated {
    fn drop(&mut self) {
        if let Some((cache, targets)) = self.0.take() {
            cache.invalidate(targets);
        }
    }
}
