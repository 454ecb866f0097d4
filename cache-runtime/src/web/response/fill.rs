//! The layer's load: run the handler, and judge its response.

use std::time::{Duration, SystemTime};

use axum::body::Body;
use bytes::Bytes;
use http::header::{CACHE_CONTROL, DATE, EXPIRES, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};

use super::body::collect;
use super::config::ResponseCacheLayer;
use super::fields::{Directives, date, media_type};
use super::reply::{Reply, age_of, varies_by};
use super::request::has_credentials;
use crate::context::Context;
use crate::error::{Error, guard};
use crate::rules::PROVISIONAL_TTL;

/// The greatest `max-age` that the layer announces.
const YEAR: Duration = Duration::from_hours(365 * 24);

/// The outcome of a handler that is for its own request alone.
pub(super) enum Unstored<E> {
    Response(Response<Body>),
    Error(E),
}

impl<E> Unstored<E> {
    /// Whether it is a true answer, and not a failure that a fallback may cover.
    pub(super) fn is_answer(&self) -> bool {
        matches!(self, Self::Response(response) if !response.status().is_server_error())
    }
}

/// How long the response says that it is fresh (RFC 9111, 4.2.1), if it says so.
fn own_lifetime(headers: &HeaderMap, directives: &Directives) -> Option<Duration> {
    let until_expiry = || {
        // A handler's `Date` may be as old as the document that it has fetched.
        let now = SystemTime::now().max(date(headers, DATE).unwrap_or(SystemTime::UNIX_EPOCH));
        let left = date(headers, EXPIRES).and_then(|expires| expires.duration_since(now).ok());
        headers.contains_key(EXPIRES).then(|| left.unwrap_or_default())
    };
    let lifetime =
        directives.seconds("s-maxage").or(directives.seconds("max-age")).or_else(until_expiry)?;
    Some(lifetime.saturating_sub(age_of(headers)))
}

impl ResponseCacheLayer {
    /// Runs inside the load, whose lifetime it may shorten. `report` is for faults.
    pub(super) async fn judge<E>(
        &self,
        request: &Parts,
        response: Response<Body>,
        report: impl Fn(Error),
    ) -> Result<Reply, Unstored<E>> {
        let headers = response.headers();
        let directives = Directives::of(headers);
        let own_lifetime = own_lifetime(headers, &directives);
        let has_own_key = has_credentials(&request.headers) && !self.ignores_credentials;
        let is_storable = response.status() == StatusCode::OK
            && !headers.contains_key(SET_COOKIE)
            && !directives.has("no-store")
            && !directives.has("no-cache")
            && (!directives.has("private") || has_own_key)
            && own_lifetime != Some(Duration::ZERO)
            && varies_by(headers).is_some()
            && media_type(headers).is_none_or(|it| {
                it.type_() != mime::MULTIPART && it.subtype() != mime::EVENT_STREAM
            });
        if !is_storable {
            return Err(Unstored::Response(response));
        }

        let (parts, body) = response.into_parts();
        let response = match collect(body, self.max_body_bytes).await {
            Ok(body) => Response::from_parts(parts, body),
            Err(body) => return Err(Unstored::Response(Response::from_parts(parts, body))),
        };
        let is_wanted = guard("`should_cache`", || {
            self.should_cache.as_ref().is_none_or(|wants| wants(&response))
        });
        let lifetime = is_wanted
            .map_err(report)
            .unwrap_or(false)
            .then(|| self.fix_lifetime(&directives, own_lifetime));
        let Some(lifetime) = lifetime.flatten() else {
            return Err(Unstored::Response(response.map(Body::from)));
        };

        let (mut parts, body): (_, Bytes) = response.into_parts();
        if self.sets_headers && !parts.headers.contains_key(CACHE_CONTROL) {
            let audience = if self.is_personal() { "private, " } else { "" };
            let max_age = lifetime.saturating_add(age_of(&parts.headers)).min(YEAR).as_secs();
            parts.headers.extend(
                format!("{audience}max-age={max_age}")
                    .parse()
                    .ok()
                    .map(|value| (CACHE_CONTROL, value)),
            );
        }
        Ok(Reply::new(&request.headers, parts, body))
    }

    /// Tells the running load how long its response may live. `None` if the handler has said not at all.
    fn fix_lifetime(
        &self,
        directives: &Directives,
        own_lifetime: Option<Duration>,
    ) -> Option<Duration> {
        let load = Context::current().load?;
        let mut notes = load.notes.lock();
        let lifetime = notes.ttl.or(self.rules.ttl)?.min(own_lifetime.unwrap_or(Duration::MAX));
        let lifetime = if notes.provisional { lifetime.min(PROVISIONAL_TTL) } else { lifetime };
        notes.ttl = Some(lifetime);
        // These forbid a stale answer (RFC 9111, 4.2.4).
        notes.no_grace = ["must-revalidate", "proxy-revalidate", "s-maxage"]
            .iter()
            .any(|name| directives.has(name));
        (!notes.no_store).then_some(lifetime)
    }
}
