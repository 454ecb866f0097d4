//! The way from a key to the node that has it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use redis::{Pipeline, Value};
use tokio::runtime::Handle;

use super::cluster::{Cluster, slot};
use super::dial::{Config, Dialer, Topology};
use super::node::{Node, Target};
use super::sentinel::Sentinels;
use crate::base::clock::sleep;
use crate::base::tasks::TaskSlot;
use crate::remote::operation::Fault;

/// How often the nodes that no heartbeat visits are looked at, and every how many looks the map is read.
const LOOK: (Duration, u64) = (Duration::from_secs(1), 5);

pub(super) struct Router {
    pub(super) dialer: Arc<Dialer>,
    nodes: Nodes,
    watcher: TaskSlot,
}

enum Nodes {
    One(Arc<Node>),
    Cluster(Arc<Cluster>),
}

impl Router {
    pub(super) fn new(config: Config) -> Self {
        let dialer = Arc::new(Dialer::new(config));
        let one = |target| Nodes::One(Node::new(&dialer, target));
        let nodes = match &dialer.config.topology {
            Topology::Single => one(Target::Server(dialer.config.servers[0].addr().clone())),
            Topology::Sentinel(name) => {
                one(Target::Primary(Box::new(Sentinels::new(&dialer, name))))
            }
            Topology::Cluster => Nodes::Cluster(Cluster::new(&dialer)),
        };
        Self { dialer, nodes, watcher: TaskSlot::default() }
    }

    /// Starts looking at the nodes that no heartbeat visits. A process that has gone quiet must still
    /// notice that one has lost its invalidations, or has become a replica.
    pub(super) fn keep_watch(&self) {
        let (Ok(runtime), Some(on_duty)) = (Handle::try_current(), self.watcher.take()) else {
            return;
        };
        let (mut node, mut cluster) = (Weak::new(), Weak::new());
        match &self.nodes {
            Nodes::One(_) if self.dialer.config.has_pubsub => return,
            Nodes::One(it) => node = Arc::downgrade(it),
            Nodes::Cluster(it) => cluster = Arc::downgrade(it),
        }
        let probe = Arc::new(self.dialer.probe());
        runtime.spawn(async move {
            let _on_duty = on_duty;
            for look in 1..u64::MAX {
                sleep(LOOK.0).await;
                match (node.upgrade(), cluster.upgrade()) {
                    (Some(node), _) => drop(node.keep_in_touch(&probe).await),
                    (_, Some(cluster)) => cluster.keep_in_touch(look % LOOK.1 == 0).await,
                    (None, None) => return,
                }
            }
        });
    }

    /// The slot of a key that is given without its namespace.
    fn slot(&self, key: &str) -> u16 {
        if key.contains('{') {
            slot(key)
        } else {
            slot(&format!("{}:{key}", self.dialer.config.namespace))
        }
    }

    /// Runs `with` on the node that has `key`.
    pub(super) async fn on_node<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        key: &str,
        with: impl FnOnce(Arc<Node>) -> F,
    ) -> Result<T, Fault> {
        match &self.nodes {
            Nodes::One(node) => with(Arc::clone(node)).await,
            Nodes::Cluster(cluster) => {
                let result = with(cluster.owner(self.slot(key)).await?).await;
                result.inspect_err(|_| drop(cluster.read_again()))
            }
        }
    }

    /// A reply for each of `commands`, whose keys are all in the slot of `key`.
    pub(super) async fn ask(&self, key: &str, commands: Pipeline) -> Result<Vec<Value>, Fault> {
        let commands = Arc::new(commands);
        match &self.nodes {
            Nodes::One(node) => node.ask(&commands).await,
            Nodes::Cluster(cluster) => Box::pin(cluster.ask(self.slot(key), &commands)).await,
        }
    }
}
