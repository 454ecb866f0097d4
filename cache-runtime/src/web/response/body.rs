//! Reading a body that is known to be small, and leaving any other as it is.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame};

/// All of `body`, or else a body that is as good as it was. One of unknown length is a stream,
/// and is not touched: waiting for its end could take forever.
pub(super) async fn collect(mut body: Body, limit: usize) -> Result<Bytes, Body> {
    if body.is_end_stream() {
        return Ok(Bytes::new());
    } else if body.size_hint().exact().is_none_or(|length| length > limit as u64) {
        return Err(body);
    }
    let (mut chunks, mut length) = (Vec::new(), 0_usize);
    while let Some(frame) = poll_fn(|task| Pin::new(&mut body).poll_frame(task)).await {
        match frame.map(Frame::into_data) {
            Ok(Ok(chunk)) if length.saturating_add(chunk.len()) <= limit => {
                length += chunk.len();
                chunks.push(chunk);
            }
            // More than it announced, trailers, or an error.
            other => {
                let last = other.map(|frame| frame.map_or_else(|trailers| trailers, Frame::data));
                let read =
                    chunks.into_iter().map(|chunk| Ok(Frame::data(chunk))).chain([last]).collect();
                return Err(Body::new(Resumed { read, rest: body }));
            }
        }
    }
    // Always a copy: a chunk may be a slice that keeps a much larger buffer alive.
    Ok(chunks.concat().into())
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
