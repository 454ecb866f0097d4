//! Asking the Sentinels which server is the primary.

use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use redis::{ConnectionAddr, Pipeline, Value};

use super::dial::Dialer;
use super::node::{Discovery, Node, Target};
use super::reply::single_reply;
use crate::base::error::Error;

pub(super) struct Sentinels {
    dialer: Arc<Dialer>,
    nodes: Vec<Arc<Node>>,
    question: Arc<Pipeline>,
}

impl Sentinels {
    pub(super) fn new(dialer: &Arc<Dialer>, name: &str) -> Self {
        let node = |address: &ConnectionAddr| Node::new(dialer, Target::Sentinel(address.clone()));
        let nodes = dialer.config.servers.iter().map(|server| node(server.addr())).collect();
        let mut question = redis::pipe();
        question.cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name);
        Self { dialer: Arc::clone(dialer), nodes, question: Arc::new(question) }
    }

    /// The one that most of them name. They disagree for a moment in a failover, and for longer if
    /// one is cut off.
    async fn most_named(&self) -> Result<ConnectionAddr, Error> {
        let mut questions = Vec::new();
        for node in &self.nodes {
            questions.push(self.ask(node));
        }
        let answers = join_all(questions).await;
        let votes = |one: &ConnectionAddr| answers.iter().flatten().filter(|it| *it == one).count();
        let best = answers.iter().rev().max_by_key(|answer| answer.as_ref().map_or(0, votes));
        best.cloned().unwrap_or_else(|| Err(Error::store("there is no Sentinel")))
    }

    async fn ask(&self, node: &Arc<Node>) -> Result<ConnectionAddr, Error> {
        let reply: Value = single_reply(node.ask(&self.question).await.map_err(|it| it.cause)?)?;
        let unknown = |_| Error::store("the Sentinels know no primary of that name");
        let (host, port) = redis::from_redis_value(reply).map_err(unknown)?;
        Ok(self.dialer.address(host, port))
    }
}

impl Discovery for Sentinels {
    fn primary(&self) -> BoxFuture<'_, Result<ConnectionAddr, Error>> {
        Box::pin(self.most_named())
    }
}
