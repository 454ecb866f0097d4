//! The key of a request, and the tags by which its responses are invalidated.
//!
//! All of this is stored format. An option adds to the key only where it is set.

use axum::extract::OriginalUri;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, COOKIE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use serde::{Serialize, Serializer};

use super::canonical;
use super::config::ResponseCacheLayer;
use super::fields::media_type;
use crate::base::error::{Error, catch_panic};
use crate::invalidation::{Tag, TagKind};
use crate::key::{Key, KeyWriter};

pub(super) static CREDENTIALS: [HeaderName; 2] = [AUTHORIZATION, COOKIE];

struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// Writes each line of each of these fields, so that a missing field differs from an empty one.
pub(super) fn write_fields<'a>(
    headers: &HeaderMap,
    names: impl IntoIterator<Item = &'a HeaderName>,
    key: &mut KeyWriter,
) {
    for name in names {
        key.write(name.as_str());
        headers.get_all(name).iter().for_each(|line| key.write(&Raw(line.as_bytes())));
    }
}

/// A digest in place of the text, which may hold secrets.
pub(super) fn digest(write: impl FnOnce(&mut KeyWriter)) -> Result<Key, Error> {
    let mut key = KeyWriter::new();
    catch_panic("the key", || write(&mut key))?;
    Ok(Key::new("http", key.words().map_err(Error::Key)?))
}

/// A nested axum router strips its own part from the path.
pub(super) fn full_uri(parts: &Parts) -> &Uri {
    parts.extensions.get().map_or(&parts.uri, |OriginalUri(uri)| uri)
}

fn write_uri(parts: &Parts, key: &mut KeyWriter) {
    let uri = full_uri(parts);
    // HTTP/2 names the host in the URI, and HTTP/1 in a header. A handler may read either.
    let mut hosts = uri
        .authority()
        .map(|it| it.as_str().as_bytes())
        .into_iter()
        .chain(parts.headers.get_all(HOST).iter().map(HeaderValue::as_bytes));
    if let Some(host) = hosts.next() {
        let lowered = host.iter().any(u8::is_ascii_uppercase).then(|| host.to_ascii_lowercase());
        key.write(&Raw(lowered.as_deref().unwrap_or(host)));
        hosts
            .filter(|other| !other.eq_ignore_ascii_case(host))
            .for_each(|other| key.write(&Raw(other)));
    }
    write_path(uri, key);
}

fn write_path(uri: &Uri, key: &mut KeyWriter) {
    key.write(uri.path());
    key.write(&uri.query().map(|query| canonical::form(query.as_bytes())).as_deref().map(Raw));
}

fn write_body(headers: &HeaderMap, body: &[u8], key: &mut KeyWriter) {
    if body.is_empty() {
        return;
    }
    write_fields(headers, &[CONTENT_TYPE, CONTENT_ENCODING], key);
    let is_plain = !headers.contains_key(CONTENT_ENCODING)
        && headers.get_all(CONTENT_TYPE).iter().count() == 1;
    let media = media_type(headers).filter(|it| {
        is_plain && it.get_param(mime::CHARSET).is_none_or(|charset| charset == mime::UTF_8)
    });
    let sorted = media.and_then(|media| match (media.subtype(), media.suffix()) {
        (mime::JSON, _) | (_, Some(mime::JSON)) => canonical::json(body),
        (mime::WWW_FORM_URLENCODED, _) => Some(canonical::form(body)),
        _ => None,
    });
    // As a digest, since a body of the largest size would not fit a key.
    key.write(&(
        sorted.is_some(),
        Raw(&<sha2::Sha256 as sha2::Digest>::digest(sorted.as_deref().unwrap_or(body))),
    ));
}

fn has_credentials(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| CREDENTIALS.contains(name))
}

/// The method whose entries answer this one.
pub(super) fn cached_as(method: &Method) -> &Method {
    if method == Method::HEAD { &Method::GET } else { method }
}

impl ResponseCacheLayer {
    /// Whether the request's key tells its user from all others, as a `private` response needs. A
    /// cookie does not: it may be one that everybody has.
    pub(super) fn key_names_user(&self, request: &HeaderMap) -> bool {
        self.user.is_some() || (!self.ignores_credentials && request.contains_key(AUTHORIZATION))
    }

    fn write_resource(&self, parts: &Parts, key: &mut KeyWriter) {
        match &self.key {
            Some(write_key) => write_key(parts, key),
            None => write_uri(parts, key),
        }
    }

    /// What all responses for the request's URI carry, or for the `key` that stands in for it.
    pub(super) fn uri_tag(&self, parts: &Parts) -> Result<Tag, Error> {
        digest(|key| self.write_resource(parts, key))
            .map(|digest| Tag::new(TagKind::Group, digest.to_string()))
    }

    /// All that the request says about its answer.
    pub(super) fn write_request(&self, parts: &Parts, body: &[u8], key: &mut KeyWriter) {
        key.write(&(
            &self.prefix,
            cached_as(&parts.method).as_str(),
            self.key.is_some(),
            self.vary.len(),
        ));
        self.write_resource(parts, key);
        self.vary.iter().for_each(|vary| vary(parts, key));
        if !self.vary_headers.is_empty() {
            key.write(&("vary_headers", self.vary_headers.len()));
            write_fields(&parts.headers, &self.vary_headers, key);
        }
        if let Some(write_user) = &self.user {
            key.write(&("user",));
            write_user(parts, key);
        } else if !self.ignores_credentials && has_credentials(&parts.headers) {
            write_fields(&parts.headers, &CREDENTIALS, key);
        }
        write_body(&parts.headers, body, key);
    }

    /// Where a router or middleware has changed the URI, the side of it that the key lacks so far.
    pub(super) fn write_routing(&self, parts: &Parts, key: &mut KeyWriter) {
        let (full, seen) = (full_uri(parts), &parts.uri);
        if full == seen {
            return;
        } else if self.key.is_none() {
            if let Some(host) = seen.authority().filter(|&host| Some(host) != full.authority()) {
                key.write(&Raw(host.as_str().as_bytes()));
            }
            return write_path(seen, key);
        }
        // A `key` closure sees the path without the part at which its router is nested. If the rest
        // has been rewritten too, there is no telling where that part ends.
        let outer =
            full.path().trim_end_matches('/').strip_suffix(seen.path().trim_end_matches('/'));
        key.write(&outer);
        if outer.is_none() {
            key.write(full.path());
        }
    }

    /// What a write to the request's URI outdates. A `key` closure is asked as if for each read.
    pub(super) fn tags_outdated_by(&self, parts: &mut Parts) -> Vec<Tag> {
        let own = parts.method.clone();
        let tag = |method: &Method| {
            parts.method = method.clone();
            self.uri_tag(parts).ok()
        };
        let mut tags: Vec<_> = self.methods.iter().filter_map(tag).collect();
        tags.dedup();
        parts.method = own;
        tags
    }

    /// What all responses for the request carry, whichever of its fields they vary by.
    pub(super) fn request_tag(&self, parts: &Parts, body: &[u8]) -> Result<Tag, Error> {
        digest(|key| self.write_request(parts, body, key))
            .map(|digest| Tag::new(TagKind::Group, digest.to_string()))
    }
}
