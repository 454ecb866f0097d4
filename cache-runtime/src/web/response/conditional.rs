//! 304 for a client that has the response already (RFC 9111, 4.3.2).

use axum::body::Body;
use http::header::{
    CONTENT_LENGTH, CONTENT_TYPE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED,
};
use http::request::Parts;
use http::{HeaderMap, Method, Response, StatusCode};

use super::fields::date;
use super::request::cached_as;

pub(super) fn apply(request: &Parts, mut response: Response<Body>) -> Response<Body> {
    if cached_as(&request.method) == Method::GET
        && response.status() == StatusCode::OK
        && request.headers.keys().any(|name| matches!(*name, IF_NONE_MATCH | IF_MODIFIED_SINCE))
        && is_unmodified(&request.headers, response.headers())
    {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        *response.body_mut() = Body::empty();
        response.headers_mut().remove(CONTENT_LENGTH);
        response.headers_mut().remove(CONTENT_TYPE);
    }
    response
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
