//! Hearing the invalidations of other processes, and knowing when they cannot be heard.
//!
//! A subscription proves nothing: a replica takes one, and so does a server that is still loading.
//! The link is up only while heartbeats come through it, which are messages that needed a write.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use ahash::HashMap;
use futures_util::future::{BoxFuture, Either, select};
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use super::breaker::backoff;
use super::client::Client;
use super::message::Message;
use super::operation::{STORE, TIMED_OUT, operation};
use super::{Messages, Store, names};
use crate::base::clock::{Deadline, Time, sleep, timeout};
use crate::base::error::Error;
use crate::base::tasks::TaskSlot;
use crate::invalidation::Tag;
use crate::stats::Phase;

/// The longest time between two heartbeats, and the least that one may take.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The heartbeats of other processes stand in for this one's, so that a large fleet sends few. Each
/// still sends its own this often.
const OWN_HEARTBEAT: Duration = Duration::from_secs(5);
/// Set in the echo of a heartbeat.
pub(super) const IS_HEARTBEAT: u64 = 1 << 63;
/// An echo may be behind a flood of invalidations, for this many times the usual patience.
const MAX_BACKLOG: usize = 10;

#[derive(Clone)]
enum Status {
    /// Calls wait for the first attempt.
    Starting,
    Up,
    Down(Error),
}

pub(super) struct Link<S> {
    client: Arc<Client<S>>,
    /// The least time that an attempt to subscribe is given.
    login_time: Duration,
    listener: TaskSlot,
    /// The store has said that it has no broadcast.
    is_absent: AtomicBool,
    status: watch::Sender<Status>,
    last_heartbeat: Mutex<Instant>,
    /// The invalidations that have been heard.
    heard: AtomicU64,
    last_echo: AtomicU64,
    echoes: Mutex<HashMap<u64, oneshot::Sender<()>>>,
}

/// Marks the link as down when its task ends, as it does with its runtime.
struct Listening<S>(Arc<Link<S>>);

impl<S> Drop for Listening<S> {
    fn drop(&mut self) {
        self.0.go_down(Error::store("the subscription has ended"));
    }
}

impl<S> Link<S> {
    pub(super) fn is_absent(&self) -> bool {
        self.is_absent.load(SeqCst)
    }

    pub(super) fn is_down(&self) -> bool {
        !self.is_absent() && self.link_up_until().has_passed()
    }

    /// A deadline and not a flag: the listener cannot say that the link is down if its runtime has
    /// stopped running it.
    fn link_up_until(&self) -> &Deadline {
        &self.client.services.epochs.link_up_until
    }

    fn go_down(&self, cause: Error) {
        self.link_up_until().set(if self.is_absent() { Time::NEVER } else { Time::LONG_AGO });
        self.status.send_replace(if self.is_absent() { Status::Up } else { Status::Down(cause) });
        self.echoes.lock().clear();
    }
}

impl<S: Store> Link<S> {
    pub(super) fn new(client: Arc<Client<S>>, login_time: Duration) -> Self {
        client.services.epochs.link_up_until.set(Time::LONG_AGO);
        Self {
            client,
            login_time,
            listener: TaskSlot::default(),
            is_absent: AtomicBool::new(false),
            status: watch::Sender::new(Status::Starting),
            last_heartbeat: Mutex::new(Instant::now()),
            heard: AtomicU64::new(0),
            last_echo: AtomicU64::new(0),
            echoes: Mutex::default(),
        }
    }

    /// Starts listening if nobody is. The future ends with the first attempt, or after one timeout.
    pub(super) fn connect(self: &Arc<Self>) -> Option<BoxFuture<'static, ()>> {
        if !self.is_down() {
            return None;
        }
        let link = Arc::clone(self);
        if !self.client.services.tasks.can_spawn() {
            // Nothing can listen, but a store without broadcast needs nothing to.
            return Some(Box::pin(async move { drop(link.subscribe().await) }));
        } else if let Some(running) = self.listener.take() {
            self.status.send_replace(Status::Starting);
            // Dropped in this order, so that a successor cannot be marked as down.
            let duty = (Listening(Arc::clone(self)), running);
            self.client.services.tasks.spawn(async move {
                let duty = duty;
                duty.0.0.stay_subscribed().await;
            });
        }
        let (mut status, is_starting) =
            (self.status.subscribe(), |it: &_| matches!(it, Status::Starting));
        let must_wait = is_starting(&status.borrow());
        must_wait.then(|| -> BoxFuture<'static, ()> {
            Box::pin(async move {
                let started = async { status.wait_for(|it| !is_starting(it)).await.is_ok() };
                let gives_up =
                    |it: &mut _| is_starting(it).then(|| *it = Status::Down(TIMED_OUT)).is_some();
                if timeout(sleep(link.client.settings.timeout), started).await.is_none()
                    && link.status.send_if_modified(gives_up)
                {
                    // This opens the breaker, so the call does not pay for a second timeout.
                    link.client.report(None, Phase::Invalidate, &TIMED_OUT);
                }
            })
        })
    }

    /// Waits for the link to be up, or for its next attempt to fail.
    pub(super) async fn established(self: &Arc<Self>) -> Result<(), Error> {
        drop(self.connect());
        let mut status = self.status.subscribe();
        let outcome = async {
            loop {
                let is_news = status.has_changed().unwrap_or(true);
                match status.borrow_and_update().clone() {
                    Status::Up => return Ok(()),
                    Status::Down(cause) if is_news => return Err(cause),
                    _ => {}
                }
                if status.clone().changed().await.is_err() {
                    return Err(TIMED_OUT);
                }
            }
        };
        if !self.client.services.tasks.can_spawn() {
            return self.subscribe().await.map(drop);
        }
        timeout(sleep(self.patience().saturating_mul(30)), outcome).await.unwrap_or(Err(TIMED_OUT))
    }

    fn patience(&self) -> Duration {
        self.client.settings.timeout.max(HEARTBEAT)
    }

    fn note_heartbeat(&self) {
        *self.last_heartbeat.lock() = Instant::now();
        self.link_up_until().set_in(HEARTBEAT.saturating_add(self.patience()));
    }

    async fn subscribe(&self) -> Result<Option<Messages>, Error> {
        let subscribe = operation!(async { self.client.store.subscribe().await });
        let messages = self
            .client
            .within(self.patience().saturating_mul(2).max(self.login_time), subscribe)
            .await
            .map_err(|fault| fault.cause)?;
        if messages.is_none() {
            self.is_absent.store(true, SeqCst);
            self.go_down(TIMED_OUT);
        }
        Ok(messages)
    }

    async fn stay_subscribed(&self) {
        let mut pauses = backoff();
        loop {
            let cause = match self.subscribe().await {
                Ok(None) => return,
                Ok(Some(messages)) => {
                    self.client.has_broadcast.store(true, SeqCst);
                    let (listening, beating) =
                        (pin!(self.listen(messages)), pin!(self.keep_beating()));
                    let (Either::Left((cause, _)) | Either::Right((cause, _))) =
                        select(listening, beating).await;
                    cause
                }
                Err(cause) => cause,
            };
            if self.is_up() {
                pauses = backoff();
            }
            self.go_down(cause.clone());
            self.client.services.recorder.fault(None, Phase::Invalidate, cause);
            sleep(pauses.next().unwrap_or(HEARTBEAT)).await;
        }
    }

    fn is_up(&self) -> bool {
        matches!(*self.status.borrow(), Status::Up)
    }

    /// Applies messages until the subscription ends, and returns how it did.
    async fn listen(&self, mut messages: Messages) -> Error {
        loop {
            match AssertUnwindSafe(messages.next()).catch_unwind().await {
                Ok(Some(message)) => self.apply(&message),
                Ok(None) => return Error::store("the subscription has ended"),
                Err(_) => return Error::Panicked(STORE),
            }
            // One statement under a trigger can send a message for each of its rows.
            tokio::task::consume_budget().await;
        }
    }

    /// Brings the link up and tests it, and returns why it is down again.
    async fn keep_beating(&self) -> Error {
        if let Err(cause) = self.beat().await {
            return cause;
        }
        // Whatever was loaded before may have been invalidated unheard.
        self.client.services.epochs.invalidate(&Tag::all());
        self.note_heartbeat();
        self.status.send_replace(Status::Up);
        loop {
            // At random, so that the first process to send spares the others.
            let (since, pause) = (Instant::now(), HEARTBEAT.mul_f64(0.6 + 0.4 * fastrand::f64()));
            let due = || (*self.last_heartbeat.lock() + pause).min(since + OWN_HEARTBEAT);
            while Instant::now() < due() {
                sleep(due() - Instant::now()).await;
            }
            // A hiccup loses no message, and is not worth all that is in memory.
            let (began, mut pauses, mut is_first) = (Instant::now(), backoff(), true);
            while let Err(cause) = self.beat().await {
                if !std::mem::take(&mut is_first) && began.elapsed() >= HEARTBEAT {
                    return cause;
                }
                sleep(pauses.next().unwrap_or(HEARTBEAT)).await;
            }
            self.note_heartbeat();
        }
    }

    /// Sends a heartbeat, and waits for it to come back.
    pub(super) async fn beat(&self) -> Result<(), Error> {
        const LOST: Error = Error::Timeout("the heartbeat");
        let (message, came_back) = self.echo(IS_HEARTBEAT);
        let store = &self.client.store;
        let publish =
            operation!(async { store.delete_and_publish(&[names::PROBE], Some(&message)).await });
        match self.client.within(self.patience(), publish).await.map_err(|fault| fault.cause) {
            Ok(()) if self.comes_back(came_back).await => Ok(()),
            Ok(()) | Err(Error::Timeout(_)) => Err(LOST),
            Err(cause) => Err(cause),
        }
    }

    /// A message that invalidates nothing, and what tells that it has been heard.
    fn echo(&self, flags: u64) -> (Vec<u8>, oneshot::Receiver<()>) {
        let echo = (self.last_echo.fetch_add(1, SeqCst) + 1) | flags;
        let (heard, came_back) = oneshot::channel();
        let mut echoes = self.echoes.lock();
        if echoes.len() == echoes.capacity() {
            echoes.retain(|_, waiter| !waiter.is_closed());
        }
        echoes.insert(echo, heard);
        (Message { node: self.client.node, echo, tags: Vec::new() }.to_bytes(), came_back)
    }

    async fn comes_back(&self, mut echo: oneshot::Receiver<()>) -> bool {
        for _ in 0..MAX_BACKLOG {
            let heard = self.heard.load(SeqCst);
            match timeout(sleep(self.patience()), &mut echo).await {
                None if self.heard.load(SeqCst) != heard => {}
                outcome => return outcome.is_some_and(|it| it.is_ok()),
            }
        }
        false
    }

    fn apply(&self, message: &[u8]) {
        let services = &self.client.services;
        match Message::parse(message) {
            Some(Message { node, echo, .. }) if node == self.client.node => {
                if let Some(waiter) = self.echoes.lock().remove(&echo) {
                    let _ = waiter.send(());
                }
            }
            Some(Message { echo, tags, .. }) => {
                for tag in &tags {
                    services.epochs.invalidate(tag);
                    self.heard.fetch_add(1, SeqCst);
                }
                if echo & IS_HEARTBEAT != 0 && self.is_up() {
                    self.note_heartbeat();
                }
            }
            None => {
                services.epochs.invalidate(&Tag::all());
                services.recorder.fault(
                    None,
                    Phase::Invalidate,
                    Error::Codec("a message is unreadable, so memory was cleared"),
                );
            }
        }
    }

    /// Whether every invalidation that had reached the store before this call has been applied
    /// here. Messages come in order, so it sends one and waits for it.
    pub(super) async fn catch_up(&self) -> bool {
        let (message, came_back) = self.echo(0);
        let publish = async { self.client.store.delete_and_publish(&[], Some(&message)).await };
        !self.is_down()
            && self.client.run(None, Phase::Write, operation!(publish)).await.is_ok()
            && self.comes_back(came_back).await
    }
}
