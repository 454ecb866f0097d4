//! Reading a body that is known to be small, and leaving any other as it is.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING};
use http_body::{Body as _, Frame};

/// A wrapper may hide the body's size, but the message's fields still give it.
pub(super) fn length(body: &Body, headers: &HeaderMap) -> Option<u64> {
    let declared = || headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
    body.size_hint()
        .exact()
        .or_else(|| declared().filter(|_| !headers.contains_key(TRANSFER_ENCODING)))
}

/// As [`collect`], but a request whose fields promise no body is asked once whether it has ended.
pub(super) async fn collect_request(
    mut body: Body,
    headers: &HeaderMap,
    limit: usize,
) -> Result<Bytes, Body> {
    if body.is_end_stream() {
        return Ok(Bytes::new());
    } else if length(&body, headers).is_some() {
        return Box::pin(collect(body, headers, limit)).await.map_err(|unread| unread.body);
    } else if [TRANSFER_ENCODING, EXPECT].iter().any(|name| headers.contains_key(name)) {
        return Err(body);
    }
    match poll_fn(|task| Poll::Ready(Pin::new(&mut body).poll_frame(task))).await {
        Poll::Ready(None) => Ok(Bytes::new()),
        Poll::Ready(Some(frame)) => Err(Body::new(Resumed { read: [frame].into(), rest: body })),
        Poll::Pending => Err(body),
    }
}

/// A body that could not be collected, as good as it was.
pub(super) struct Unread {
    pub(super) body: Body,
    /// Whether it has failed, or has ended before its length.
    pub(super) is_broken: bool,
}

/// All of `body`. One of unknown length is a stream, and is not touched: waiting for its end could
/// take forever.
pub(super) async fn collect(
    mut body: Body,
    headers: &HeaderMap,
    limit: usize,
) -> Result<Bytes, Unread> {
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    let length = length(&body, headers).and_then(|length| usize::try_from(length).ok());
    let Some(mut missing) = length.filter(|&length| length <= limit) else {
        return Err(Unread { body, is_broken: false });
    };
    let mut chunks = Vec::new();
    let last = loop {
        let frame = poll_fn(|task| Pin::new(&mut body).poll_frame(task)).await;
        match frame.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(chunk))) if chunk.len() <= missing => {
                missing -= chunk.len();
                chunks.push(chunk);
            }
            // Always a copy: a chunk may be a slice that keeps a much larger buffer alive.
            None if missing == 0 => return Ok(chunks.concat().into()),
            None => {
                body = Body::empty();
                break None;
            }
            // More than it announced, trailers, or an error.
            Some(other) => {
                break Some(other.map(|it| it.map_or_else(|trailers| trailers, Frame::data)));
            }
        }
    };
    let is_broken = !matches!(last, Some(Ok(_)));
    let read = chunks.into_iter().map(|chunk| Ok(Frame::data(chunk))).chain(last).collect();
    Err(Unread { body: Body::new(Resumed { read, rest: body }), is_broken })
}

/// No bytes and no size, for a response that describes a body and does not carry it. Outer layers
/// then go by its `Content-Length`, and do not take it for an empty one.
pub(super) fn omitted() -> Body {
    struct Omitted;
    impl http_body::Body for Omitted {
        type Data = Bytes;
        type Error = axum::Error;

        fn poll_frame(
            self: Pin<&mut Self>,
            _: &mut Context<'_>,
        ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
            Poll::Ready(None)
        }

        fn is_end_stream(&self) -> bool {
            true
        }
    }
    Body::new(Omitted)
}

struct Resumed {
    read: VecDeque<Result<Frame<Bytes>, axum::Error>>,
    rest: Body,
}

impl http_body::Body for Resumed {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        match self.read.pop_front() {
            Some(frame) => Poll::Ready(Some(frame)),
            None => Pin::new(&mut self.rest).poll_frame(task),
        }
    }
}
