//! Which node of a cluster has which slot.
//!
//! The `redis` crate's own cluster client is not used, because it holds every request back while it
//! reconnects to one node.

use std::sync::Arc;
use std::time::Duration;

use ahash::{HashMap, HashSet};
use futures_util::future::{BoxFuture, Shared, join_all, select_ok};
use futures_util::{FutureExt, TryFutureExt};
use parking_lot::{Mutex, RwLock};
use redis::{ConnectionAddr, Pipeline, ServerError, Value};
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::dial::Dialer;
use super::node::{Node, Target};
use super::reply::single_reply;
use crate::base::clock::sleep;
use crate::base::error::Error;
use crate::remote::names::hash_tag;
use crate::remote::operation::Fault;

const SLOTS: u16 = 16_384;
const MAX_REDIRECTIONS: u32 = 6;
/// The least time between two readings of the map.
const PACE: Duration = Duration::from_millis(250);
/// So many nodes are asked at once, so that one which hangs holds nothing up.
const ASKED_AT_ONCE: usize = 3;

type Address = (String, u16);
type Reading = Shared<BoxFuture<'static, Result<(), Fault>>>;
/// A run of slots: its first, its last, and its primary followed by the replicas.
type Shard = (u16, u16, Vec<Address>);

pub(super) struct Cluster {
    dialer: Arc<Dialer>,
    map: RwLock<Map>,
    reading: Mutex<Option<(Instant, Reading)>>,
}

#[derive(Default)]
struct Map {
    nodes: HashMap<Address, Arc<Node>>,
    primaries: HashSet<Address>,
    /// Empty until the map has been read.
    owners: Vec<Option<Arc<Node>>>,
}

pub(super) fn slot(key: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(hash_tag(key).as_bytes()) % SLOTS
}

impl Cluster {
    pub(super) fn new(dialer: &Arc<Dialer>) -> Arc<Self> {
        let cluster =
            Self { dialer: Arc::clone(dialer), map: RwLock::default(), reading: Mutex::default() };
        for seed in cluster.seeds() {
            cluster.node(&mut cluster.map.write(), seed);
        }
        Arc::new(cluster)
    }

    fn seeds(&self) -> impl Iterator<Item = Address> {
        self.dialer.config.servers.iter().filter_map(|server| match server.addr() {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                Some((host.clone(), *port))
            }
            _ => None,
        })
    }

    fn node(&self, map: &mut Map, address: Address) -> Arc<Node> {
        let new = |(host, port): &Address| {
            Node::new(&self.dialer, Target::Server(self.dialer.address(host.clone(), *port)))
        };
        Arc::clone(map.nodes.entry(address).or_insert_with_key(new))
    }

    /// Notices a restart or a failover of a node that no call is using.
    pub(super) async fn keep_in_touch(self: &Arc<Self>, reads_map: bool) {
        let mut ping = redis::pipe();
        ping.cmd("PING");
        let ping = Arc::new(ping);
        let primaries: Vec<_> = {
            let map = self.map.read();
            map.primaries.iter().filter_map(|address| map.nodes.get(address).cloned()).collect()
        };
        let pings: Vec<_> = primaries.iter().map(|primary| primary.keep_in_touch(&ping)).collect();
        if join_all(pings).await.iter().any(Result::is_err) || reads_map {
            drop(self.read_again().await);
        }
    }

    pub(super) async fn owner(self: &Arc<Self>, slot: u16) -> Result<Arc<Node>, Fault> {
        let known = || self.map.read().owners.get(usize::from(slot)).cloned().flatten();
        if let Some(owner) = known() {
            return Ok(owner);
        }
        self.read_again().await?;
        known().ok_or_else(|| Error::store("no node of the cluster has that slot").into())
    }

    /// For commands whose keys are in `slot`.
    pub(super) async fn ask(
        self: &Arc<Self>,
        slot: u16,
        commands: &Arc<Pipeline>,
    ) -> Result<Vec<Value>, Fault> {
        let (mut node, mut is_asking) = (self.owner(slot).await?, false);
        let mut redirections = 0;
        loop {
            let replies =
                if is_asking { ask_guest(&node, commands).await } else { node.ask(commands).await };
            let replies = replies.inspect_err(|_| drop(self.read_again()))?;
            let error = replies
                .iter()
                .find_map(|it| if let Value::ServerError(it) = it { Some(it) } else { None });
            if error.is_some_and(|it| matches!(it.code(), "MOVED" | "CLUSTERDOWN")) {
                drop(self.read_again());
            }
            let redirection = error.and_then(|error| self.redirection(error, &node));
            let Some((address, is_for_good)) =
                redirection.filter(|_| redirections < MAX_REDIRECTIONS)
            else {
                return Ok(replies);
            };
            // Two nodes point at each other until both have heard of a change.
            if redirections > 1 {
                sleep(Duration::from_millis(5) * redirections).await;
            }
            redirections += 1;
            let mut map = self.map.write();
            // It may be a replica that has taken over, and lacks the last writes.
            if map.primaries.insert(address.clone()) && is_for_good {
                self.dialer.native.note_restart();
            }
            (node, is_asking) = (self.node(&mut map, address), !is_for_good);
            if let Some(owner) = map.owners.get_mut(usize::from(slot)).filter(|_| is_for_good) {
                *owner = Some(Arc::clone(&node));
            }
        }
    }

    /// Where `error` points, and whether the slot has moved there for good.
    fn redirection(&self, error: &ServerError, from: &Arc<Node>) -> Option<(Address, bool)> {
        let is_for_good = match error.code() {
            "MOVED" => true,
            "ASK" => false,
            _ => return None,
        };
        let (host, port) = error.details()?.split_once(' ')?.1.rsplit_once(':')?;
        Some(((self.host(host, from)?, port.parse().ok()?), is_for_good))
    }

    /// A node that names no host means its own.
    fn host(&self, named: &str, by: &Arc<Node>) -> Option<String> {
        if !matches!(named, "" | "?") {
            return Some(named.into());
        }
        let map = self.map.read();
        map.nodes.iter().find(|(_, node)| Arc::ptr_eq(node, by)).map(|((host, _), _)| host.clone())
    }

    /// Has the map read in the background, unless that has just been done.
    pub(super) fn read_again(self: &Arc<Self>) -> Reading {
        let mut reading = self.reading.lock();
        if let Some((_, recent)) = reading.as_ref().filter(|(began, _)| began.elapsed() < PACE) {
            return recent.clone();
        }
        let cluster = Arc::clone(self);
        let read = async move { cluster.read().await };
        let Ok(runtime) = Handle::try_current() else { return read.boxed().shared() };
        let ended = |_| Err(Error::store("the runtime has ended").into());
        let task = runtime.spawn(read).unwrap_or_else(ended).boxed().shared();
        reading.insert((Instant::now(), task)).1.clone()
    }

    async fn read(&self) -> Result<(), Fault> {
        let mut nodes: Vec<_> = self.map.read().nodes.values().cloned().collect();
        nodes.sort_by_cached_key(|node| (node.doubt(), fastrand::u32(..)));
        let mut questions = Vec::new();
        for node in nodes.iter().take(ASKED_AT_ONCE) {
            questions.push(self.shards(node).boxed());
        }
        let (shards, _) = select_ok(questions).await?;

        let mut map = self.map.write();
        let mut owners = vec![None; SLOTS.into()];
        let (mut listed, mut primaries) =
            (self.seeds().collect::<HashSet<_>>(), HashSet::default());
        for (first, last, addresses) in shards {
            let Some(primary) = addresses.first().cloned() else { continue };
            if let Some(slots) = owners.get_mut(first.into()..=last.into()) {
                slots.fill(Some(self.node(&mut map, primary.clone())));
            }
            primaries.insert(primary);
            for address in addresses {
                self.node(&mut map, address.clone());
                listed.insert(address);
            }
        }
        // One has taken the place of another, which a shard that is added or emptied has not.
        if !primaries.is_subset(&map.primaries) && !map.primaries.is_subset(&primaries) {
            self.dialer.native.note_restart();
        }
        map.nodes.retain(|address, _| listed.contains(address));
        (map.owners, map.primaries) = (owners, primaries);
        Ok(())
    }

    async fn shards(&self, node: &Arc<Node>) -> Result<Vec<Shard>, Fault> {
        let mut question = redis::pipe();
        question.cmd("CLUSTER").arg("SLOTS");
        let runs: Vec<Vec<Value>> = single_reply(node.ask(&Arc::new(question)).await?)?;
        let address = |listed: &Value| {
            let [host, Value::Int(port), ..] = listed.as_sequence()? else { return None };
            let host: Option<String> = redis::from_redis_value_ref(host).ok()?;
            Some((self.host(&host.unwrap_or_default(), node)?, u16::try_from(*port).ok()?))
        };
        let shard = |run: &Vec<Value>| {
            let [Value::Int(first), Value::Int(last), listed @ ..] = &run[..] else { return None };
            let addresses = listed.iter().map_while(address).collect();
            Some((u16::try_from(*first).ok()?, u16::try_from(*last).ok()?, addresses))
        };
        let shards: Vec<_> = runs.iter().filter_map(shard).collect();
        if shards.is_empty() {
            Err(Error::store("the cluster has no slots").into())
        } else {
            Ok(shards)
        }
    }
}

/// Asks a node that is still importing the slot.
async fn ask_guest(node: &Arc<Node>, commands: &Pipeline) -> Result<Vec<Value>, Fault> {
    let mut asking = redis::pipe();
    for command in commands.cmd_iter() {
        asking.cmd("ASKING").add_command(command.clone());
    }
    Ok(node.ask(&Arc::new(asking)).await?.into_iter().skip(1).step_by(2).collect())
}
