//! One server: its connection, which is made when it is needed, and its breaker.
//!
//! After a timeout, requests fail at once until a new connection has answered in the background.
//! After an error they do for a short pause, so that an outage is no storm of connections.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use redis::{ConnectionAddr, Pipeline, Value};
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use super::connection::{Broken, Connection};
use super::credentials::censor;
use super::dial::{Dialer, TIME_TO_PROVIDE, is_unfit};
use crate::base::clock::{sleep, timeout};
use crate::base::error::Error;
use crate::remote::Messages;
use crate::remote::operation::{Fault, TIMED_OUT};

/// Connecting goes on across calls that give up on it, for at least this long.
const TIME_TO_CONNECT: Duration = Duration::from_secs(2);
/// The least time between two connections to a server that answers, but will not do.
const PACE: Duration = Duration::from_millis(500);
/// The same for one that does not take the connection.
const QUICK_PACE: Duration = Duration::from_millis(50);
/// A timeout that is older says nothing about the server.
const FORGET_AFTER: Duration = Duration::from_secs(5);

pub(super) enum Target {
    Server(ConnectionAddr),
    Sentinel(ConnectionAddr),
    /// Whichever server these name.
    Primary(Box<dyn Discovery>),
}

/// What knows the primary's address: the Sentinels, which are nodes themselves.
pub(super) trait Discovery: Send + Sync {
    fn primary(&self) -> BoxFuture<'_, Result<ConnectionAddr, Error>>;
}

pub(super) struct Node {
    dialer: Arc<Dialer>,
    target: Target,
    state: Mutex<State>,
    /// Changes when the server that answers may not have what the last one had.
    replaced: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    open: Option<Arc<Open>>,
    attempt: Option<Attempt>,
    /// With the time from which to try again.
    failure: Option<(Error, Instant)>,
    has_been_open: bool,
    replication_id: Option<Vec<u8>>,
}

struct Open {
    connection: Connection,
    address: ConnectionAddr,
}

#[derive(Clone)]
struct Attempt {
    began: Instant,
    outcome: Shared<oneshot::Receiver<Result<Arc<Open>, Error>>>,
}

impl State {
    fn has_timed_out(&self) -> bool {
        matches!(&self.failure, Some((Error::Timeout(_), at)) if at.elapsed() < FORGET_AFTER)
    }
}

fn no_runtime() -> Error {
    Error::store("connecting needs a tokio runtime with I/O and timers")
}

impl Node {
    pub(super) fn new(dialer: &Arc<Dialer>, target: Target) -> Arc<Self> {
        let (dialer, replaced) = (Arc::clone(dialer), watch::Sender::new(()));
        Arc::new(Self { dialer, target, state: Mutex::default(), replaced })
    }

    /// Lower for one that is more likely to answer soon.
    pub(super) fn doubt(&self) -> u8 {
        let state = self.state.lock();
        2 * u8::from(state.failure.is_some()) + u8::from(state.open.is_none())
    }

    fn time_to_connect(&self) -> Duration {
        let config = &self.dialer.config;
        let to_provide = config.credentials.as_ref().map_or(Duration::ZERO, |_| TIME_TO_PROVIDE);
        config.settings.timeout.saturating_mul(2).max(TIME_TO_CONNECT) + to_provide
    }

    /// A reply for each of `commands`, which must be safe to repeat. A reply may be an error.
    pub(super) async fn ask(
        self: &Arc<Self>,
        commands: &Arc<Pipeline>,
    ) -> Result<Vec<Value>, Fault> {
        let mut may_retry = true;
        loop {
            let open = self.open(false).await?;
            let (cause, retry_at) = match open.connection.ask(commands).await {
                Ok(replies) => match replies.iter().find_map(is_unfit) {
                    // After a failover, the name may lead to the new primary.
                    Some(it) => (censor(&it, None), Some(open.connection.opened_at + PACE)),
                    None => return Ok(replies),
                },
                Err(Broken::TimedOut) => (TIMED_OUT, Some(Instant::now())),
                // A connection that broke while it was idle says nothing about the server.
                Err(closed) => (closed.cause(), (!may_retry).then(|| Instant::now() + QUICK_PACE)),
            };
            self.forget(&open, retry_at.map(|at| (cause.clone(), at)));
            if matches!(cause, Error::Timeout(_)) {
                drop(self.attempt(&mut self.state.lock()));
                return Err(cause.into());
            } else if !std::mem::take(&mut may_retry)
                || retry_at.is_some_and(|at| at > Instant::now())
            {
                return Err(cause.into());
            }
        }
    }

    fn forget(&self, open: &Arc<Open>, failure: Option<(Error, Instant)>) {
        let mut state = self.state.lock();
        if state.open.take_if(|current| Arc::ptr_eq(current, open)).is_some() {
            state.failure = failure;
        }
    }

    /// The attempt that is under way or is due, and whether it has just been begun.
    fn attempt(self: &Arc<Self>, state: &mut State) -> Result<(Attempt, bool), Fault> {
        // Its runtime may have ended, or stopped.
        state.attempt.take_if(|it| {
            it.outcome.clone().now_or_never().is_some()
                || it.began.elapsed() > self.time_to_connect() + PACE
        });
        match (&state.attempt, &state.failure) {
            (Some(attempt), _) => return Ok((attempt.clone(), false)),
            (_, Some((cause, at))) if Instant::now() < *at => {
                return Err(Fault::known(cause.clone()));
            }
            _ if state.open.is_some() => return Err(Fault::known(TIMED_OUT)),
            _ => {}
        }
        let runtime = Handle::try_current().map_err(|_| no_runtime())?;
        let ((sender, outcome), node) = (oneshot::channel(), Arc::clone(self));
        let attempt = Attempt { began: Instant::now(), outcome: outcome.shared() };
        runtime.spawn(async move { drop(sender.send(node.connect().await)) });
        Ok((state.attempt.insert(attempt).clone(), true))
    }

    /// One that `is_patient` waits for the whole attempt, and not just for one timeout.
    async fn open(self: &Arc<Self>, is_patient: bool) -> Result<Arc<Open>, Fault> {
        let (Attempt { began, outcome }, is_ours) = {
            let mut state = self.state.lock();
            state.open.take_if(|open| !open.connection.is_open());
            if let Some(open) = &state.open {
                return Ok(Arc::clone(open));
            }
            let attempt = self.attempt(&mut state)?;
            if state.has_timed_out() && !is_patient {
                return Err(Fault::known(TIMED_OUT));
            }
            attempt
        };
        let limit = if is_patient {
            self.time_to_connect() + PACE
        } else {
            self.dialer.config.settings.timeout
        };
        match timeout(sleep(limit.saturating_sub(began.elapsed())), outcome).await {
            Some(Ok(opened)) => Ok(opened?),
            Some(Err(_)) => Err(no_runtime().into()),
            None if is_ours => Err(TIMED_OUT.into()),
            None => Err(Fault::known(TIMED_OUT)),
        }
    }

    /// In a box, because finding a primary may take a connection to a Sentinel.
    fn connect(self: Arc<Self>) -> BoxFuture<'static, Result<Arc<Open>, Error>> {
        Box::pin(async move {
            let mut pause = PACE;
            let dial =
                async { tokio::time::timeout(self.time_to_connect(), self.dial(&mut pause)).await };
            // tokio panics if the runtime lacks I/O or timers.
            let dialed = AssertUnwindSafe(dial).catch_unwind().await.map_err(|_| no_runtime());
            let dialed = dialed.and_then(|it| it.unwrap_or(Err(TIMED_OUT)));

            let mut state = self.state.lock();
            let (open, id) = dialed.inspect_err(|cause| {
                let pause = if matches!(cause, Error::Timeout(_)) { Duration::ZERO } else { pause };
                state.failure = Some((cause.clone(), Instant::now() + pause));
            })?;
            let is_same = id.is_some() && id == state.replication_id;
            // Before anybody can read from it.
            if state.has_been_open && !is_same && !matches!(self.target, Target::Sentinel(_)) {
                self.dialer.native.note_restart();
                self.replaced.send_replace(());
            }
            let open = Arc::new(open);
            (state.open, state.failure) = (Some(Arc::clone(&open)), None);
            (state.has_been_open, state.replication_id) = (true, id);
            if matches!(self.target, Target::Primary(_)) {
                tokio::spawn(follow_sentinels(Arc::downgrade(&self), Arc::downgrade(&open)));
            }
            Ok(open)
        })
    }

    /// Sets `pause` for the case that it fails.
    async fn dial(&self, pause: &mut Duration) -> Result<(Open, Option<Vec<u8>>), Error> {
        let is_sentinel = matches!(self.target, Target::Sentinel(_));
        let address = match &self.target {
            Target::Server(address) | Target::Sentinel(address) => address.clone(),
            Target::Primary(sentinels) => sentinels.primary().await?,
        };
        let connection = self.dialer.connect(&address, is_sentinel).await.inspect_err(|cause| {
            let io =
                if let Error::Store(it) = cause { it.downcast_ref::<io::Error>() } else { None };
            if io.is_some_and(|it| it.kind() == io::ErrorKind::ConnectionRefused) {
                *pause = QUICK_PACE;
            }
        })?;
        let id = if is_sentinel { None } else { self.dialer.examine(&connection).await? };
        Ok((Open { connection, address }, id))
    }

    /// Sends `commands` if this node has ever been used, and so finds out if it has been replaced.
    pub(super) async fn keep_in_touch(
        self: &Arc<Self>,
        commands: &Arc<Pipeline>,
    ) -> Result<(), Fault> {
        let has_been_open = self.state.lock().has_been_open;
        if has_been_open { self.ask(commands).await.map(drop) } else { Ok(()) }
    }

    /// Waits for a connection, however long the attempt takes.
    pub(super) async fn connected(self: &Arc<Self>) -> Result<(), Fault> {
        self.open(true).await.map(drop)
    }

    /// The messages of the server that takes this node's commands, for as long as that is the same.
    pub(super) async fn subscribe(self: &Arc<Self>, channel: &str) -> Result<Messages, Fault> {
        let mut replaced = self.replaced.subscribe();
        let address = self.open(true).await?.address.clone();
        replaced.mark_unchanged();
        let subscribing = self.dialer.subscribe(&address, channel);
        let subscription = timeout(sleep(self.time_to_connect()), subscribing).await;
        let messages = subscription.ok_or(TIMED_OUT)??.into_on_message();
        let is_replaced = async move {
            if replaced.changed().await.is_err() {
                // A cluster has forgotten the node, and its bus still brings the messages there.
                std::future::pending::<()>().await;
            }
        };
        Ok(messages.map(|it| it.get_payload_bytes().to_vec()).take_until(is_replaced).boxed())
    }
}

/// Ends a connection when the Sentinels name another primary. The old one takes writes for seconds more.
async fn follow_sentinels(node: Weak<Node>, open: Weak<Open>) {
    loop {
        sleep(PACE).await;
        let (Some(node), Some(open)) = (node.upgrade(), open.upgrade()) else { return };
        let Target::Primary(sentinels) = &node.target else { return };
        if sentinels.primary().await.is_ok_and(|primary| primary != open.address) {
            return node.forget(&open, None);
        }
    }
}
