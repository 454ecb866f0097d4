//! A response as it is stored, and as it is served.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::{
    AGE, CONNECTION, CONTENT_LENGTH, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRAILER,
    TRANSFER_ENCODING, UPGRADE, VARY,
};
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::fields::{members, seconds};
use super::request::{digest, write_fields};
use crate::clock::{Now, Time, Timeline};
use crate::entry::Entry;

pub(super) const X_CACHE: HeaderName = HeaderName::from_static("x-cache");

/// For one connection only (RFC 9111, 3.1), as are those that `Connection` names.
const HOP_BY_HOP: [HeaderName; 10] = [
    CONNECTION,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
    HeaderName::from_static("proxy-authentication-info"),
    PROXY_AUTHENTICATE,
    PROXY_AUTHORIZATION,
    TE,
    TRAILER,
    TRANSFER_ENCODING,
    UPGRADE,
];

struct Stored {
    headers: HeaderMap,
    body: Bytes,
    vary: Vec<HeaderName>,
    /// The digest of what its request had in the fields that it varies by.
    selector: String,
}

enum Source {
    /// Straight from the handler, with all that is not stored.
    Handler(Box<Parts>),
    Cache {
        timeline: Timeline,
        loaded_at: Time,
        fresh_until: Time,
    },
    /// In the cache or on its way there.
    Stored,
}

/// The value that the layer caches: a response with status 200.
pub(super) struct Reply {
    stored: Arc<Stored>,
    source: Source,
}

/// `None` for `Vary: *`, and for a list that cannot be read.
pub(super) fn varies_by(headers: &HeaderMap) -> Option<Vec<HeaderName>> {
    members(headers, VARY).iter().map(|name| name.parse().ok().filter(|_| name != "*")).collect()
}

fn selector(request: &HeaderMap, vary: &[HeaderName]) -> Option<String> {
    if vary.is_empty() {
        return Some(String::new());
    }
    digest(|key| write_fields(request, vary, key)).ok().map(|digest| digest.to_string())
}

pub(super) fn age_of(headers: &HeaderMap) -> Duration {
    members(headers, AGE).first().and_then(|age| seconds(age)).unwrap_or_default()
}

impl Reply {
    pub(super) fn new(request: &HeaderMap, parts: Parts, body: Bytes) -> Self {
        let mut headers = parts.headers.clone();
        for name in members(&parts.headers, CONNECTION)
            .iter()
            .map(String::as_str)
            .chain(HOP_BY_HOP.iter().map(HeaderName::as_str))
        {
            headers.remove(name);
        }
        headers.insert(CONTENT_LENGTH, body.len().into());
        let vary = varies_by(&parts.headers).unwrap_or_default();
        // A selector that cannot be made matches no request.
        let selector = selector(request, &vary).unwrap_or_default();
        Self {
            stored: Arc::new(Stored { headers, body, vary, selector }),
            source: Source::Handler(Box::new(parts)),
        }
    }

    pub(super) fn from_entry(entry: &Entry) -> Option<Self> {
        let meta = &entry.meta;
        let source = Source::Cache {
            timeline: meta.timeline(),
            loaded_at: meta.loaded_at,
            fresh_until: meta.fresh_until(),
        };
        Some(Self { stored: Arc::clone(&entry.value.downcast_ref::<Self>()?.stored), source })
    }

    pub(super) fn weight(&self) -> usize {
        let fields =
            self.stored.headers.iter().map(|(name, value)| 96 + name.as_str().len() + value.len());
        size_of::<Stored>() + self.stored.body.len() + fields.sum::<usize>()
    }

    pub(super) fn vary(&self) -> &[HeaderName] {
        &self.stored.vary
    }

    /// Whether it may answer a request with these fields.
    pub(super) fn suits(&self, request: &HeaderMap) -> bool {
        matches!(self.source, Source::Handler(_))
            || selector(request, self.vary()).is_some_and(|it| it == self.stored.selector)
    }

    /// `now` is given if `X-Cache` and `Age` are to be set.
    pub(super) fn into_response(self, now: Option<Now>, with_body: bool) -> Response<Body> {
        let body = if with_body { Body::from(self.stored.body.clone()) } else { Body::empty() };
        let (status, age) = match (&self.source, now) {
            (&Source::Cache { timeline, loaded_at, fresh_until }, Some(now)) => {
                let time = now.on(timeline);
                // What was shared with waiters and never stored has no lifetime to be past.
                (
                    if time < fresh_until || fresh_until == loaded_at { "HIT" } else { "STALE" },
                    time.since(loaded_at),
                )
            }
            _ => ("MISS", Duration::ZERO),
        };
        let mut response = Response::new(body);
        match self.source {
            Source::Handler(parts) => response = Response::from_parts(*parts, response.into_body()),
            _ => response.headers_mut().clone_from(&self.stored.headers),
        }
        if now.is_some() {
            let age = age.saturating_add(age_of(response.headers())).as_secs();
            response.headers_mut().insert(AGE, age.into());
            response.headers_mut().insert(X_CACHE, HeaderValue::from_static(status));
        }
        response
    }
}

impl Clone for Reply {
    fn clone(&self) -> Self {
        Self { stored: Arc::clone(&self.stored), source: Source::Stored }
    }
}

// Stored format: the fields, the body, the names in `Vary`, and the selector.
impl Serialize for Reply {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Stored { headers, body, selector, vary } = &*self.stored;
        let fields: Vec<_> = headers
            .iter()
            .map(|(name, value)| (name.as_str(), Bytes::copy_from_slice(value.as_bytes())))
            .collect();
        (fields, body, vary.iter().map(HeaderName::as_str).collect::<Vec<_>>(), selector)
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Reply {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let (fields, body, vary, selector): (Vec<(String, Bytes)>, _, Vec<String>, _) =
            Deserialize::deserialize(input)?;
        let mut headers = HeaderMap::new();
        for (name, value) in fields {
            let name: HeaderName = name.parse().map_err(D::Error::custom)?;
            headers
                .try_append(name, HeaderValue::from_maybe_shared(value).map_err(D::Error::custom)?)
                .map_err(D::Error::custom)?;
        }
        let vary = vary
            .iter()
            .map(|name| name.parse().map_err(D::Error::custom))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            stored: Arc::new(Stored { headers, body, vary, selector }),
            source: Source::Stored,
        })
    }
}
