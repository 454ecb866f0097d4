//! What the layer did with a request, as `Cache-Status` (RFC 9211) and `X-Cache` tell it.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const X_CACHE: HeaderName = HeaderName::from_static("x-cache");

/// Why a request passes through.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bypass {
    Method,
    Credentials,
    NoUser,
    Skip,
    Upgrade,
    Range,
    Precondition,
    Multipart,
    EventStream,
    NoStore,
    /// A `HEAD` request, for which there is no response to `GET`.
    Head,
    /// Its body is too large, or of unknown length.
    Body,
    /// The route keeps changing its `Vary`.
    Vary,
    /// The cache is disabled, or is being bypassed.
    Disabled,
    /// A fault, which has been reported.
    Error,
}

/// Why the cache had no answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Miss {
    Uri,
    Vary,
    Stale,
    Reload,
}

#[derive(Clone, Copy)]
pub(super) enum Status {
    Hit,
    /// With the time since it stopped being fresh, if that is known.
    Stale(Option<Duration>),
    /// It got the response to another's request.
    Collapsed(Miss),
    /// With the status that it covers, if that is known.
    Fallback(Option<StatusCode>),
    Stored(Miss),
    /// With the reason.
    NotStored(Miss, &'static str),
    Bypassed(Bypass),
}

impl Status {
    pub(super) fn add_to(self, headers: &mut HeaderMap) {
        let value = match self {
            Self::Hit => Some(const { HeaderValue::from_static("cache-runtime; hit") }),
            _ => HeaderValue::try_from(format!("cache-runtime; {}", self.parameters())).ok(),
        };
        // After those of the caches that are closer to the origin.
        if let Some(value) = value {
            headers.append(CACHE_STATUS, value);
        }
        let summary = match self {
            Self::Hit | Self::Collapsed(_) => const { HeaderValue::from_static("HIT") },
            Self::Stale(_) | Self::Fallback(_) => HeaderValue::from_static("STALE"),
            Self::Stored(_) | Self::NotStored(..) => HeaderValue::from_static("MISS"),
            Self::Bypassed(_) => return,
        };
        headers.insert(X_CACHE, summary);
    }

    fn parameters(self) -> String {
        match self {
            Self::Hit => "hit".into(),
            Self::Stale(None) => "hit; detail=stale".into(),
            Self::Stale(Some(late)) => format!("hit; ttl=-{}", late.as_secs().max(1)),
            Self::Collapsed(miss) => format!("fwd={}; collapsed", miss.token()),
            Self::Fallback(None) => "fwd=stale; detail=fallback".into(),
            Self::Fallback(Some(status)) => {
                format!("fwd=stale; fwd-status={}; detail=fallback", status.as_u16())
            }
            Self::Stored(miss) => format!("fwd={}; stored", miss.token()),
            Self::NotStored(miss, reason) => format!("fwd={}; detail={reason}", miss.token()),
            Self::Bypassed(bypass) => bypass.parameters().into(),
        }
    }
}

impl Miss {
    fn token(self) -> &'static str {
        match self {
            Self::Uri => "uri-miss",
            Self::Vary => "vary-miss",
            Self::Stale => "stale",
            Self::Reload => "request",
        }
    }
}

impl Bypass {
    fn parameters(self) -> &'static str {
        match self {
            Self::Method => "fwd=method",
            Self::Credentials => "fwd=bypass; detail=credentials",
            Self::NoUser => "fwd=bypass; detail=no-user",
            Self::Skip => "fwd=bypass; detail=skip",
            Self::Upgrade => "fwd=bypass; detail=upgrade",
            Self::Range => "fwd=bypass; detail=range",
            Self::Precondition => "fwd=bypass; detail=precondition",
            Self::Multipart => "fwd=bypass; detail=multipart",
            Self::EventStream => "fwd=bypass; detail=event-stream",
            Self::NoStore => "fwd=request; detail=no-store",
            Self::Head => "fwd=miss; detail=head",
            Self::Body => "fwd=bypass; detail=request-body",
            Self::Vary => "fwd=vary-miss; detail=changing-vary",
            Self::Disabled => "fwd=bypass; detail=disabled",
            Self::Error => "fwd=bypass; detail=error",
        }
    }
}
