//! Hearing the invalidations of other processes, and knowing when they cannot be heard.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use ahash::HashMap;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::breaker::backoff;
use super::client::Client;
use super::message::Message;
use super::operation::{STORE, TIMED_OUT, bounded, operation};
use super::{Messages, Store};
use crate::base::clock::{Deadline, Time, sleep, timeout};
use crate::base::error::Error;
use crate::base::tasks::TaskSlot;
use crate::invalidation::Tag;
use crate::stats::Phase;

/// The silence after which the link is tested, and the least time that the test may take.
const HEARTBEAT: Duration = Duration::from_secs(1);

pub(super) struct Link<S> {
    client: Arc<Client<S>>,
    listener: TaskSlot,
    /// The store has said that it has no broadcast.
    is_absent: AtomicBool,
    /// Calls wait while this is set.
    is_starting: watch::Sender<bool>,
    last_echo: AtomicU64,
    echoes: Mutex<HashMap<u64, oneshot::Sender<()>>>,
}

/// Marks the link as down when its task ends, as it does with its runtime.
struct Listening<S>(Arc<Link<S>>);

impl<S> Drop for Listening<S> {
    fn drop(&mut self) {
        self.0.go_down();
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

    fn go_down(&self) {
        self.link_up_until().set(if self.is_absent() { Time::NEVER } else { Time::LONG_AGO });
        self.is_starting.send_replace(false);
        self.echoes.lock().clear();
    }
}

impl<S: Store> Link<S> {
    pub(super) fn new(client: Arc<Client<S>>) -> Self {
        client.services.epochs.link_up_until.set(Time::LONG_AGO);
        Self {
            client,
            listener: TaskSlot::default(),
            is_absent: AtomicBool::new(false),
            is_starting: watch::Sender::new(true),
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
            self.is_starting.send_replace(true);
            // Dropped in this order, so that a successor cannot be marked as down.
            let duty = (Listening(Arc::clone(self)), running);
            self.client.services.tasks.spawn(async move {
                let duty = duty;
                duty.0.0.stay_subscribed().await;
            });
        }
        let mut is_starting = self.is_starting.subscribe();
        let must_wait = *is_starting.borrow();
        must_wait.then(|| -> BoxFuture<'static, ()> {
            Box::pin(async move {
                let started =
                    async { is_starting.wait_for(|is_starting| !is_starting).await.is_ok() };
                if timeout(sleep(link.client.settings.timeout), started).await.is_none() {
                    // This opens the breaker, so the call does not pay for a second timeout.
                    link.client.report(None, Phase::Invalidate, &TIMED_OUT);
                    link.is_starting.send_replace(false);
                }
            })
        })
    }

    fn patience(&self) -> Duration {
        self.client.settings.timeout.max(HEARTBEAT)
    }

    fn note_heard(&self) {
        self.link_up_until().set_in(HEARTBEAT.saturating_add(self.patience()));
    }

    async fn subscribe(&self) -> Result<Option<Messages>, Error> {
        let subscribe = operation!(async { self.client.store.subscribe().await });
        let messages = bounded(self.patience().saturating_mul(2), subscribe).await?;
        if messages.is_none() {
            self.is_absent.store(true, SeqCst);
            self.go_down();
        }
        Ok(messages)
    }

    async fn stay_subscribed(&self) {
        let Client { services, has_broadcast, .. } = &*self.client;
        let mut pauses = backoff();
        loop {
            let cause = match self.subscribe().await {
                Ok(None) => return,
                Ok(Some(messages)) => {
                    // Whatever was loaded before may have been invalidated unheard.
                    services.epochs.invalidate(&Tag::all());
                    has_broadcast.store(true, SeqCst);
                    self.note_heard();
                    self.is_starting.send_replace(false);
                    pauses = backoff();
                    self.listen(messages).await
                }
                Err(cause) => cause,
            };
            self.go_down();
            services.recorder.fault(None, Phase::Invalidate, cause);
            sleep(pauses.next().unwrap_or(HEARTBEAT)).await;
        }
    }

    /// Applies messages until the link is lost, and returns how it was.
    async fn listen(&self, mut messages: Messages) -> Error {
        loop {
            // Any message proves the link. A connection that has died in silence, or a
            // subscription that the server has forgotten, shows only when one fails to come.
            let test = async {
                sleep(HEARTBEAT).await;
                let ping = Message { node: self.client.node, echo: 0, tags: Vec::new() }.to_bytes();
                let publish = operation!(async {
                    self.client.store.delete_and_publish(&[], Some(&ping)).await
                });
                let publish = bounded(self.patience(), publish);
                drop(futures_util::future::join(publish, sleep(self.patience())).await);
            };
            let next = AssertUnwindSafe(messages.next()).catch_unwind();
            match timeout(test, next).await {
                Some(Err(_)) => return Error::Panicked(STORE),
                Some(Ok(Some(message))) => {
                    self.apply(&message);
                    self.note_heard();
                }
                Some(Ok(None)) => {
                    return Error::Store(Arc::new(std::io::Error::other(
                        "the subscription has ended",
                    )));
                }
                None => return Error::Timeout("the heartbeat"),
            }
        }
    }

    fn apply(&self, message: &[u8]) {
        let services = &self.client.services;
        match Message::parse(message) {
            Some(Message { node, echo, .. }) if node == self.client.node => {
                if let Some(waiter) = self.echoes.lock().remove(&echo) {
                    let _ = waiter.send(());
                }
            }
            Some(Message { tags, .. }) => {
                for tag in &tags {
                    services.epochs.invalidate(tag);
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
        let (echo, (heard, came_back)) =
            (self.last_echo.fetch_add(1, SeqCst) + 1, oneshot::channel());
        {
            let mut echoes = self.echoes.lock();
            if echoes.len() == echoes.capacity() {
                echoes.retain(|_, waiter| !waiter.is_closed());
            }
            echoes.insert(echo, heard);
        }
        let message = Message { node: self.client.node, echo, tags: Vec::new() }.to_bytes();
        let round_trip = async {
            self.client.store.delete_and_publish(&[], Some(&message)).await?;
            Ok(came_back.await.is_ok())
        };
        !self.is_down()
            && self.client.run(None, Phase::Write, operation!(round_trip)).await.unwrap_or(false)
    }
}
