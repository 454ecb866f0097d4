//! Stands in for TLS while `redis-tls` is off.

#![expect(clippy::unused_self, reason = "the signatures are those of the real thing")]

use redis::cluster::ClusterClientBuilder;
use redis::{Client, ConnectionInfo, RedisResult};

#[derive(Clone, Default)]
pub(super) struct Tls {}

impl Tls {
    pub(super) fn client(&self, node: ConnectionInfo) -> RedisResult<Client> {
        Client::open(node)
    }

    pub(super) fn cluster(&self, cluster: ClusterClientBuilder) -> ClusterClientBuilder {
        cluster
    }

    pub(super) fn prepare(_: &ConnectionInfo) {}
}
