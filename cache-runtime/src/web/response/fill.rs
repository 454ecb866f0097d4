//! The layer's load: judging a handler's response.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use http::header::{CACHE_CONTROL, DATE, EXPIRES, SET_COOKIE};
use http::{HeaderMap, Response};

use super::announce::max_age;
use super::body::{Unread, collect};
use super::config::ResponseCacheLayer;
use super::fields::{Directives, age_of, date, media_type, varies_by};
use super::stored::{Lifetime, MAX_FIELDS, Stored};
use crate::base::error::catch_panic;
use crate::call::Verdict;
use crate::context::Context;
use crate::options::rules::Provisional;
use crate::stats::Phase;

/// Statuses that refuse one request for now, or for something in it that is not in the key. They
/// say nothing about the resource.
const PASSING_REFUSALS: [u16; 15] =
    [400, 406, 407, 408, 409, 411, 412, 413, 415, 417, 421, 423, 425, 429, 431];

/// A response, and its stored form or else the reason that it has none.
pub(super) struct Judged {
    pub(super) response: Response<Body>,
    pub(super) stored: Result<Arc<Stored>, &'static str>,
}

const BROKEN_BODY: &str = "broken-body";

impl Judged {
    /// What a response that is not stored means for the one that is.
    pub(super) fn verdict(&self) -> Verdict {
        let status = self.response.status();
        if status.is_server_error() || matches!(self.stored, Err(BROKEN_BODY)) {
            Verdict::Cover
        } else if PASSING_REFUSALS.contains(&status.as_u16()) {
            Verdict::Withhold
        } else {
            Verdict::Decline
        }
    }
}

/// How long the response says that it is fresh (RFC 9111, 4.2.1), if it says so.
fn own_lifetime(headers: &HeaderMap, directives: &Directives) -> Option<Duration> {
    let less_age = |lifetime: Duration| lifetime.saturating_sub(age_of(headers));
    let until_expiry = || {
        let (now, expires) = (SystemTime::now(), date(headers, EXPIRES));
        let since = |time| expires.and_then(|it| it.duration_since(time).ok()).unwrap_or_default();
        // Its age is what `Age` says or the time since its `Date`, whichever is greater (4.2.3).
        let left = less_age(since(date(headers, DATE).unwrap_or(now))).min(since(now));
        headers.contains_key(EXPIRES).then_some(left)
    };
    let max_age = directives.seconds("s-maxage").or(directives.seconds("max-age"));
    max_age.map(less_age).or_else(until_expiry)
}

impl ResponseCacheLayer {
    /// Runs inside the load, whose lifetime it may shorten.
    pub(super) async fn judge(&self, request: &HeaderMap, response: Response<Body>) -> Judged {
        let directives = Directives::of(response.headers());
        if let Some(reason) = self.refusal(request, &response, &directives) {
            return Judged { response, stored: Err(reason) };
        }
        let (parts, body) = response.into_parts();
        let response = match collect(body, &parts.headers, self.max_body_bytes).await {
            Ok(body) => Response::from_parts(parts, body),
            Err(Unread { body, is_broken }) => {
                let stored = Err(if is_broken { BROKEN_BODY } else { "body" });
                return Judged { response: Response::from_parts(parts, body), stored };
            }
        };
        let is_wanted = catch_panic("`should_cache`", || {
            self.should_cache.as_ref().is_none_or(|wants| wants(&response))
        });
        let headers = response.headers();
        let lifetime = match is_wanted.map_err(|cause| self.report(Phase::Write, cause)) {
            Ok(true) => {
                self.fix_lifetime(&directives, own_lifetime(headers, &directives)).ok_or("no-store")
            }
            Ok(false) => Err("should-cache"),
            Err(()) => Err("error"),
        };
        let stored = lifetime.map(|lifetime| {
            let lifetime = if self.has_closure() {
                Lifetime::NoCache
            } else {
                Lifetime::MaxAge(max_age(lifetime, age_of(headers)))
            };
            let lifetime =
                (self.sets_headers && !headers.contains_key(CACHE_CONTROL)).then_some(lifetime);
            Arc::new(Stored::new(request, &response, &self.omitted, lifetime))
        });
        Judged { response: response.map(Body::from), stored }
    }

    /// Why the response cannot be stored, as far as its head tells.
    fn refusal(
        &self,
        request: &HeaderMap,
        response: &Response<Body>,
        directives: &Directives,
    ) -> Option<&'static str> {
        let (status, headers) = (response.status().as_u16(), response.headers());
        let is_stream = media_type(headers)
            .is_some_and(|it| it.type_() == mime::MULTIPART || it.subtype() == mime::EVENT_STREAM);
        let reasons = [
            (!self.statuses.contains(&status) || matches!(status, ..200 | 206 | 304), "status"),
            (headers.contains_key(SET_COOKIE), "set-cookie"),
            (directives.has("no-store"), "no-store"),
            (directives.has("no-cache"), "no-cache"),
            (directives.has("private") && !self.key_names_user(request), "private"),
            (own_lifetime(headers, directives) == Some(Duration::ZERO), "expired"),
            (varies_by(headers).is_none(), "vary"),
            (is_stream, "stream"),
            (headers.len() > MAX_FIELDS / 2, "fields"),
        ];
        reasons.into_iter().find_map(|(applies, reason)| applies.then_some(reason))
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
        let lifetime = Provisional::cap(notes.provisional, lifetime);
        notes.ttl = Some(lifetime);
        // These forbid a stale answer (RFC 9111, 4.2.4).
        notes.no_grace = ["must-revalidate", "proxy-revalidate", "s-maxage"]
            .iter()
            .any(|name| directives.has(name));
        (!notes.no_store).then_some(lifetime)
    }
}

#[cfg(test)]
mod tests {
    use http::header::AGE;

    use super::*;

    #[test]
    fn the_age_of_a_response_from_another_cache_counts_once() {
        let (now, hour) = (SystemTime::now(), Duration::from_hours(1));
        let field = |time| httpdate::fmt_http_date(time).try_into().unwrap();
        let fields = [(DATE, field(now - 3 * hour)), (EXPIRES, field(now + 2 * hour))];
        let mut headers = HeaderMap::from_iter(fields);
        for (age, left) in [(0, 2), (3, 2), (4, 1), (5, 0)] {
            headers.insert(AGE, (age * hour).as_secs().into());
            let lifetime = own_lifetime(&headers, &Directives::of(&headers)).unwrap();
            assert!(lifetime.abs_diff(left * hour) < hour / 10, "{age}: {lifetime:?}");
        }
    }
}
