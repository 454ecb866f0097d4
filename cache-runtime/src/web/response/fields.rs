//! Header fields that are lists, in any letter case, quoted, and over several lines.
//!
//! The `headers` crate is not used for these: it matches directives in lower case only, and would
//! let `No-Store` be stored.

use std::time::{Duration, SystemTime};

use http::header::{AGE, CACHE_CONTROL, CONTENT_TYPE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};
use mime::Mime;

/// The members of a list field, trimmed and in lower case.
pub(super) fn members(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let mut members = Vec::new();
    for line in headers.get_all(name) {
        let line = String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase();
        let (mut quoted, mut escaped) = (false, false);
        let mut split: Vec<_> = line
            .split(|character| {
                quoted ^= character == '"' && !escaped;
                escaped = quoted && character == '\\' && !escaped;
                character == ',' && !quoted
            })
            .collect();
        if quoted {
            // A quote that is never closed must not hide a `no-store` behind it.
            split = line.split(',').collect();
        }
        members.extend(
            split.into_iter().map(str::trim).filter(|member| !member.is_empty()).map(String::from),
        );
    }
    members
}

pub(super) fn mentions(value: &HeaderValue, text: &[u8]) -> bool {
    value.as_bytes().windows(text.len()).any(|part| part.eq_ignore_ascii_case(text))
}

pub(super) fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

pub(super) fn media_type(headers: &HeaderMap) -> Option<Mime> {
    headers.get(CONTENT_TYPE)?.to_str().ok()?.parse().ok()
}

pub(super) fn age_of(headers: &HeaderMap) -> Duration {
    members(headers, AGE).first().and_then(|age| seconds(age)).unwrap_or_default()
}

/// `None` for `Vary: *`, and for a list that cannot be read.
pub(super) fn varies_by(headers: &HeaderMap) -> Option<Vec<HeaderName>> {
    members(headers, VARY).iter().map(|name| name.parse().ok().filter(|_| name != "*")).collect()
}

/// Adds those `names` that `Vary` lacks. It ends up as one line, since some caches read only the last.
pub(super) fn add_to_vary(headers: &mut HeaderMap, names: &[HeaderName]) {
    let mut all = members(headers, VARY);
    let known = all.len();
    for name in names {
        if !all.iter().any(|it| it == name.as_str() || it == "*") {
            all.push(name.as_str().into());
        }
    }
    if all.len() > known
        && let Ok(line) = all.join(", ").try_into()
    {
        headers.insert(VARY, line);
    }
}

/// The directives of `Cache-Control`.
pub(super) struct Directives(Vec<String>);

impl Directives {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        Self(members(headers, CACHE_CONTROL))
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let pairs =
            self.0.iter().map(|directive| directive.split_once('=').unwrap_or((directive, "")));
        pairs
            .filter(move |(it, _)| it.trim() == name)
            .map(|(_, value)| value.trim().trim_matches('"'))
    }

    /// With or without an argument: `private="set-cookie"` is taken as `private`.
    pub(super) fn has(&self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    /// The least that `name` says. A value that is no number is zero (RFC 9111, 4.2.1).
    pub(super) fn seconds(&self, name: &str) -> Option<Duration> {
        self.values(name).map(|value| seconds(value).unwrap_or_default()).min()
    }
}

pub(super) fn seconds(text: &str) -> Option<Duration> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| Duration::from_secs(text.parse().unwrap_or(u64::MAX)))
}
