//! A response as it is stored.
//!
//! Its serde form is stored format: the fields, the body, the names in `Vary`, and the selector.
//! `docs/format.md` has the rules for the fields, which releases that run side by side share.

use std::time::Duration;

use bytes::Bytes;
use http::header::{
    CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, ETAG, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE,
    TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};

use super::fields::{Directives, age_of, members, seconds, varies_by};
use super::key::{digest, write_fields};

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

/// Fields that identify or trace one request: whole names, their starts, and their ends.
const TRACING: [&[&str]; 3] = [
    &[
        "b3",
        "baggage",
        "cf-ray",
        "sentry-trace",
        "server-timing",
        "traceparent",
        "traceresponse",
        "tracestate",
        "x-cloud-trace-context",
    ],
    &["x-b3-", "x-datadog-"],
    &[
        "request-id",
        "requestid",
        "req-id",
        "correlation-id",
        "correlationid",
        "trace-id",
        "traceid",
        "span-id",
    ],
];

/// Holds a status other than 200. It is no field's name, so a release that knows only 200 misses.
const STATUS: &str = ":status";

/// What the heap takes for a field beside its text: its place in two lists, and its allocations.
const BYTES_PER_FIELD: usize = 224;

/// A `HeaderMap` panics at not many more.
pub(super) const MAX_FIELDS: usize = 8192;

type Field = (HeaderName, HeaderValue);

/// The `Cache-Control` that a stored response has from the layer, and not from its handler.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lifetime {
    /// `max-age`, in seconds.
    MaxAge(u64),
    /// The same after `private`, which only earlier releases wrote, and their handlers could too.
    PrivateMaxAge(u64),
    /// `private, no-cache`. A handler's `no-cache` is never stored.
    NoCache,
}

impl Lifetime {
    fn parse(value: &HeaderValue) -> Option<Self> {
        let text = value.to_str().ok()?;
        let after = |start| Some(seconds(text.strip_prefix(start)?)?.as_secs());
        let max_age = after("max-age=")
            .map(Self::MaxAge)
            .or(after("private, max-age=").map(Self::PrivateMaxAge));
        max_age.or((text == "private, no-cache").then_some(Self::NoCache))
    }

    pub(super) fn value(self) -> Option<HeaderValue> {
        let text = match self {
            Self::MaxAge(seconds) => format!("max-age={seconds}"),
            Self::PrivateMaxAge(seconds) => format!("private, max-age={seconds}"),
            Self::NoCache => "private, no-cache".into(),
        };
        text.try_into().ok()
    }
}

pub(super) struct Stored {
    pub(super) status: StatusCode,
    /// As the stored format has them, since the fingerprint covers that.
    written: Box<[Field]>,
    pub(super) body: Bytes,
    pub(super) vary: Vec<HeaderName>,
    /// The digest of what its request had in the fields that it varies by.
    selector: String,

    /// The handler's fields that a hit has.
    pub(super) fields: Box<[Field]>,
    pub(super) lifetime: Option<Lifetime>,
    /// Whether the handler has marked it `private`.
    pub(super) is_private: bool,
    /// What its `Age` said.
    pub(super) initial_age: Duration,
    /// One made from its contents, unless it has its own.
    pub(super) etag: Option<HeaderValue>,
}

fn is_for_one_request(name: &HeaderName) -> bool {
    let (name, [whole, starts, ends]) = (name.as_str(), TRACING);
    whole.contains(&name)
        || starts.iter().any(|start| name.starts_with(start))
        || ends.iter().any(|end| name.ends_with(end))
}

fn selector(request: &HeaderMap, vary: &[HeaderName]) -> Option<String> {
    if vary.is_empty() {
        return Some(String::new());
    }
    digest(|key| write_fields(request, vary, key)).ok().map(|digest| digest.to_string())
}

/// A value may be a slice of the buffer that its request was read into, and would keep that alive.
fn copy(value: &HeaderValue, suffix: &[u8]) -> Option<HeaderValue> {
    let mut copy = HeaderValue::from_bytes(&[value.as_bytes(), suffix].concat()).ok()?;
    copy.set_sensitive(value.is_sensitive());
    Some(copy)
}

/// Weak, because a layer outside may compress the body.
fn etag(status: StatusCode, fields: &[Field], body: &[u8]) -> Option<HeaderValue> {
    let mut digest = Sha256::new_with_prefix(status.as_str());
    for (name, value) in fields.iter().filter(|(name, _)| name.as_str().starts_with("content-")) {
        digest.update([name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"].concat());
    }
    let digest: [u8; 32] = digest.chain_update("\n").chain_update(body).finalize().into();
    format!("W/\"{:032x}\"", u128::from_be_bytes(digest.as_chunks().0[0])).try_into().ok()
}

impl Stored {
    /// `lifetime` is for a response without a `Cache-Control`.
    pub(super) fn new(
        request: &HeaderMap,
        response: &Response<Bytes>,
        omitted: &[HeaderName],
        lifetime: Option<Lifetime>,
    ) -> Self {
        let (headers, body) = (response.headers(), response.body().clone());
        let of_connection = members(headers, CONNECTION);
        let is_kept = |name: &HeaderName| {
            let is_of_connection =
                HOP_BY_HOP.contains(name) || of_connection.iter().any(|it| it == name.as_str());
            !(is_of_connection
                || is_for_one_request(name)
                || omitted.contains(name)
                || name == CONTENT_LENGTH)
        };
        let kept = headers.iter().filter(|(name, _)| is_kept(name)).filter_map(|(name, value)| {
            // A comma at the end tells the handler's value from the layer's, and changes no meaning.
            let is_ambiguous = name == CACHE_CONTROL && Lifetime::parse(value).is_some();
            Some((name.clone(), copy(value, if is_ambiguous { b"," } else { b"" })?))
        });
        let control = lifetime.and_then(Lifetime::value).map(|value| (CACHE_CONTROL, value));
        let written = kept.chain(control).chain([(CONTENT_LENGTH, body.len().into())]).collect();

        let vary = varies_by(headers).unwrap_or_default();
        // A selector that cannot be made matches no request.
        let selector = selector(request, &vary).unwrap_or_default();
        let length =
            headers.contains_key(CONTENT_LENGTH).then(|| (CONTENT_LENGTH, body.len().into()));
        let mut stored = Self::from_written(response.status(), written, body, vary, selector);
        stored.fields = stored.fields.into_iter().chain(length).collect();
        stored
    }

    /// `Content-Length` is left out, since the handler may not have set it, and a layer outside that
    /// changes the body would not expect one.
    fn from_written(
        status: StatusCode,
        written: Box<[Field]>,
        body: Bytes,
        vary: Vec<HeaderName>,
        selector: String,
    ) -> Self {
        let mut controls = written.iter().filter(|(name, _)| name == CACHE_CONTROL);
        let only_control = controls.next().filter(|_| controls.next().is_none());
        let lifetime = only_control.and_then(|(_, value)| Lifetime::parse(value));
        let served = written.iter().filter_map(|(name, value)| match *name {
            CACHE_CONTROL if lifetime.is_some() => None,
            CACHE_CONTROL if let Some(own) = value.as_bytes().strip_suffix(b",") => {
                Some((CACHE_CONTROL, HeaderValue::from_bytes(own).ok()?))
            }
            CONTENT_LENGTH => None,
            _ => (!is_for_one_request(name)).then(|| (name.clone(), value.clone())),
        });
        let fields: Box<[Field]> = served.collect();
        let headers: HeaderMap = fields.iter().cloned().collect();
        Self {
            is_private: Directives::of(&headers).has("private"),
            initial_age: age_of(&headers),
            etag: (!headers.contains_key(ETAG)).then(|| etag(status, &fields, &body)).flatten(),
            status,
            written,
            body,
            vary,
            selector,
            fields,
            lifetime,
        }
    }

    pub(super) fn weight(&self) -> usize {
        let fields = self.written.iter().map(|(name, value)| 2 * name.as_str().len() + value.len());
        let vary = self.vary.iter().map(|name| name.as_str().len());
        let texts = fields.chain(vary).map(|text| BYTES_PER_FIELD + text).sum::<usize>();
        size_of::<Self>() + self.body.len() + self.selector.len() + texts
    }

    /// Whether it is the variant for a request with these fields.
    pub(super) fn suits(&self, request: &HeaderMap) -> bool {
        self.vary.is_empty() || selector(request, &self.vary).is_some_and(|it| it == self.selector)
    }
}

impl Serialize for Stored {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let status =
            (self.status != StatusCode::OK).then(|| (STATUS, self.status.as_str().as_bytes()));
        let fields = self.written.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let fields: Vec<_> = status
            .into_iter()
            .chain(fields)
            .map(|(name, value)| (name, Bytes::copy_from_slice(value)))
            .collect();
        let vary: Vec<_> = self.vary.iter().map(HeaderName::as_str).collect();
        (fields, &self.body, vary, &self.selector).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Stored {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let (mut fields, body, vary, selector): (Vec<(String, Bytes)>, _, Vec<String>, _) =
            Deserialize::deserialize(input)?;
        let status = match fields.first() {
            Some((name, _)) if name == STATUS => StatusCode::from_bytes(&fields.remove(0).1).ok(),
            _ => Some(StatusCode::OK),
        };
        let field = |(name, value): (String, Bytes)| {
            Some((name.parse().ok()?, HeaderValue::from_maybe_shared(value).ok()?))
        };
        let written = fields.into_iter().map(field).collect::<Option<Box<[Field]>>>();
        let vary = vary.iter().map(|name| name.parse().ok()).collect();
        match (status, written.filter(|it| it.len() <= MAX_FIELDS), vary) {
            (Some(status), Some(written), Some(vary)) => {
                Ok(Self::from_written(status, written, body, vary, selector))
            }
            _ => Err(D::Error::custom("not a response")),
        }
    }
}
