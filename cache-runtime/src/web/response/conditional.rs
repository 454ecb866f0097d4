//! 304 for a client that has the response already (RFC 9111, 4.3.2).

use axum::body::Body;
use http::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_TYPE, ETAG,
    IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED,
};
use http::request::Parts;
use http::{HeaderMap, Method, Response, StatusCode};

use super::body;
use super::config::ResponseCacheLayer;
use super::fields::{add_to_vary, date};
use super::key::cached_as;
use super::stored::Stored;

impl ResponseCacheLayer {
    /// `stored` is the response's stored form, if it has one.
    pub(super) fn apply_conditions(
        &self,
        request: &Parts,
        stored: Option<&Stored>,
        response: &mut Response<Body>,
    ) {
        // Under a closure, only a tag that is made from the contents tells one user's response from
        // another's. A date does not, nor does a handler's tag such as a row's version.
        let counts = |name: &_| match *name {
            IF_NONE_MATCH => !self.has_closure() || stored.is_some_and(|it| it.etag.is_some()),
            IF_MODIFIED_SINCE => !self.has_closure(),
            _ => false,
        };
        if request.headers.keys().any(counts)
            && cached_as(&request.method) == Method::GET
            && response.status() == StatusCode::OK
            && is_unmodified(&request.headers, response.headers())
        {
            make_not_modified(&request.headers, response);
        }
    }
}

/// A 304 has the `Vary` of the 200, and no length but that one's (RFC 9110, 15.4.5 and 8.6).
fn make_not_modified(request: &HeaderMap, response: &mut Response<Body>) {
    let length = body::length(response.body(), response.headers());
    *response.status_mut() = StatusCode::NOT_MODIFIED;
    let headers = response.headers_mut();
    for name in [CONTENT_LENGTH, CONTENT_TYPE, CONTENT_ENCODING, CONTENT_LANGUAGE] {
        headers.remove(name);
    }
    *response.body_mut() = if request.contains_key(ACCEPT_ENCODING) {
        // Compression outside leaves only an empty body alone, and then adds no `Vary`. axum gives
        // such a body the length 0, unless there is one.
        add_to_vary(headers, &[ACCEPT_ENCODING]);
        headers.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
        Body::empty()
    } else {
        body::omitted()
    };
}

fn is_unmodified(request: &HeaderMap, response: &HeaderMap) -> bool {
    fn weak(tag: &[u8]) -> &[u8] {
        tag.trim_ascii().strip_prefix(b"W/").unwrap_or(tag.trim_ascii())
    }
    if !request.contains_key(IF_NONE_MATCH) {
        return date(request, IF_MODIFIED_SINCE).is_some_and(|since| {
            date(response, LAST_MODIFIED).is_some_and(|modified| modified <= since)
        });
    }
    // A tag with a comma in it matches nothing, which only costs its client the whole response.
    let mut theirs = request
        .get_all(IF_NONE_MATCH)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let ours = response.get(ETAG).map(|tag| weak(tag.as_bytes()));
    theirs.any(|tag| weak(tag) == b"*" || Some(weak(tag)) == ours)
}
