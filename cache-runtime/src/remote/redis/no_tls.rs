//! Stands in for TLS while `redis-tls` is off.

#![expect(clippy::unused_async, reason = "the signatures are those of the real thing")]

use std::io;

use redis::ConnectionInfo;

use super::stream::Stream;

#[derive(Clone)]
pub(super) struct Tls {}

impl Tls {
    pub(super) fn new(_: &[ConnectionInfo]) -> Self {
        Self {}
    }

    pub(super) async fn connect(&self, _: &str, _: impl Stream) -> io::Result<Box<dyn Stream>> {
        Err(io::Error::other("`rediss://` needs the feature `redis-tls`"))
    }
}
