//! One cache's use of its store: guarded operations, and invalidations until they are sent.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch;

use super::breaker::{Breaker, backoff};
use super::message::Message;
use super::names::Keys;
use super::operation::{Fault, Operation, bounded, operation};
use super::outbox::{Notice, Outbox};
use super::{Store, StoreError, StoreSettings, names};
use crate::base::clock::sleep;
use crate::base::error::Error;
use crate::base::tasks::TaskSlot;
use crate::engine::tier::{PendingInvalidation, Recipients, Services};
use crate::invalidation::{Tag, TagKind, TagVersion};
use crate::stats::{FunctionStats, Phase};

/// Tags in one operation, so that a large invalidation blocks the store for no long time.
const MAX_BATCH: usize = 512;

pub(super) struct Client<S> {
    pub(super) store: S,
    pub(super) settings: StoreSettings,
    pub(super) services: Services,
    pub(super) outbox: Outbox,
    /// The tag that every entry has.
    pub(super) all: TagVersion,
    /// Tells this cache's messages from those of others.
    pub(super) node: u64,
    /// Set once a subscription has been made.
    pub(super) has_broadcast: AtomicBool,
    /// Has a receiver for each lease that is still to be given back.
    pub(super) leases: watch::Sender<()>,
    /// Those of the store for which the outbox has been told.
    restarts: AtomicU64,
    batch_size: AtomicUsize,
    /// Not used for a store that has its own.
    breaker: Breaker,
    retry_task: TaskSlot,
}

impl<S: Store> Client<S> {
    pub(super) fn new(store: S, services: Services) -> Self {
        let (settings, node) = (store.settings(), names::unique());
        Self {
            outbox: Outbox::new(store.native().is_some()),
            store,
            settings,
            all: services.epochs.version(Tag::all()),
            services,
            node,
            has_broadcast: AtomicBool::new(false),
            leases: watch::Sender::new(()),
            restarts: AtomicU64::new(0),
            batch_size: AtomicUsize::new(MAX_BATCH),
            breaker: Breaker::default(),
            retry_task: TaskSlot::default(),
        }
    }

    /// Runs `operation` unless the breaker is open, and reports its failure.
    pub(super) async fn run<T>(
        self: &Arc<Self>,
        function: Option<&FunctionStats>,
        phase: Phase,
        operation: Operation<'_, T>,
    ) -> Result<T, Error> {
        let attempt = async {
            self.check_breaker().map_err(Fault::known)?;
            self.attempt(operation).await
        };
        attempt.await.map_err(|Fault { cause, is_known }| {
            if !is_known {
                self.report(function, phase, &cause);
            }
            cause
        })
    }

    #[inline]
    fn check_breaker(self: &Arc<Self>) -> Result<(), Error> {
        // Without the background, nothing would ever close it.
        let opened_by = self.breaker.opened_by().filter(|_| self.services.tasks.can_spawn());
        opened_by.map_or(Ok(()), Err).inspect_err(|_| self.start_retrying())
    }

    async fn attempt<T>(self: &Arc<Self>, operation: Operation<'_, T>) -> Result<T, Fault> {
        self.within(self.settings.timeout, operation).await.inspect(|_| self.breaker.note_success())
    }

    /// Runs `operation` whatever the breaker says, for at most `limit` unless the store has its own.
    pub(super) async fn within<T>(
        self: &Arc<Self>,
        limit: Duration,
        operation: Operation<'_, T>,
    ) -> Result<T, Fault> {
        let Some(native) = self.store.native() else { return bounded(limit, operation).await };
        let result = operation.await;
        self.restarts();
        if let Some(warning) = native.take_warning() {
            self.services.recorder.fault(None, Phase::Write, warning);
        }
        result
    }

    pub(super) fn is_native(&self) -> bool {
        self.store.native().is_some()
    }

    /// How often the store may have lost writes. The outbox makes up for all of these times.
    #[inline]
    pub(super) fn restarts(self: &Arc<Self>) -> u64 {
        let restarts = self.store.native().map_or(0, super::native::Native::restarts);
        if self.restarts.load(SeqCst) < restarts {
            self.outbox.repeat_after(restarts);
            self.restarts.fetch_max(restarts, SeqCst);
            self.start_retrying();
        }
        restarts
    }

    pub(super) fn report(
        self: &Arc<Self>,
        function: Option<&FunctionStats>,
        phase: Phase,
        cause: &Error,
    ) {
        // A store that refuses writes, as for want of memory, is still good for the rest.
        if !self.is_native() && (phase != Phase::Write || matches!(cause, Error::Timeout(_))) {
            self.breaker.note_failure(cause);
        }
        self.services.recorder.fault(function, phase, cause.clone());
        self.start_retrying();
    }

    /// Whether the store is known to have each of these versions still.
    pub(super) async fn markers_stand(self: &Arc<Self>, versions: &[TagVersion]) -> bool {
        let versions = || {
            versions
                .iter()
                .filter(|version| version.remote.is_some_and(|it| it != TagVersion::CONFLICT))
        };
        let keys = Keys::markers(versions().map(TagVersion::tag));
        let keys = keys.list();
        if keys.is_empty() {
            return true;
        }
        let get = operation!(async { self.store.get_many(&keys).await });
        self.run(None, Phase::Audit, get).await.is_ok_and(|markers| {
            let stored = markers.iter().map(|marker| marker.as_deref().map(names::version));
            stored.eq(versions().map(|version| version.remote))
        })
    }

    pub(super) fn invalidate(
        self: Arc<Self>,
        tags: Vec<Tag>,
        recipients: Recipients,
    ) -> PendingInvalidation {
        /// Hands the notices to the background unless they have been sent, however the caller ends.
        struct Sending<S: Store>(Arc<Client<S>>, Vec<Notice>);
        impl<S: Store> Drop for Sending<S> {
            fn drop(&mut self) {
                self.0.outbox.leave(&self.1);
                self.0.start_retrying();
            }
        }
        let notices = self.outbox.add(tags, recipients);
        let sending = Sending(self, notices);
        Box::pin(async move {
            let Sending(client, notices) = &sending;
            client.check_breaker().inspect_err(|cause| {
                client.outbox.note_failure();
                client.services.recorder.fault(None, Phase::Invalidate, cause.clone());
            })?;
            let sent = client.send(notices).await;
            if sent.is_err() && client.is_sharded() {
                client.announce_unsent(notices).await;
            }
            sent
        })
    }

    pub(super) fn is_sharded(&self) -> bool {
        self.store.native().is_some_and(|native| native.is_sharded)
    }

    /// Sends notices, also while the breaker is open.
    pub(super) async fn send(self: &Arc<Self>, mut notices: &[Notice]) -> Result<(), Error> {
        let mut result = Ok(());
        while !notices.is_empty() && (result.is_ok() || self.is_sharded()) {
            let size = self.batch_size.load(SeqCst);
            let (batch, rest) = notices.split_at(size.min(notices.len()));
            let sent = self.send_by_node(batch).await;
            // A batch that is too large for a slow store would otherwise never get through.
            let size = match sent {
                Err(Error::Timeout(_)) if !self.is_native() => batch.len().div_ceil(4),
                Err(_) => size,
                Ok(()) => (size + size.div_ceil(4)).min(MAX_BATCH),
            };
            self.batch_size.store(size, SeqCst);
            (result, notices) = (result.and(sent), rest);
        }
        result.inspect_err(|cause| {
            self.outbox.note_failure();
            self.report(None, Phase::Invalidate, cause);
        })
    }

    /// Each call may be on a node of its own, whose failure must not hold the others back.
    async fn send_by_node(self: &Arc<Self>, batch: &[Notice]) -> Result<(), Error> {
        if !self.is_sharded() {
            return self.send_together(batch).await;
        }
        let (calls, shared): (Vec<_>, Vec<_>) =
            batch.iter().cloned().partition(|it| it.tag.kind == TagKind::Call && it.deletes());
        let mut parts = Vec::new();
        for part in calls.chunks(1).chain(shared.chunks(MAX_BATCH)) {
            parts.push(self.send_together(part));
        }
        join_all(parts).await.into_iter().collect()
    }

    async fn send_together(self: &Arc<Self>, batch: &[Notice]) -> Result<(), Error> {
        self.attempt(operation!(self.send_batch(batch))).await.map_err(|fault| fault.cause)?;
        self.outbox.note_sent(batch);
        Ok(())
    }

    /// Other processes can drop their copies of a call even while its node is down.
    async fn announce_unsent(self: &Arc<Self>, notices: &[Notice]) {
        let is_unsent = |it: &&Notice| {
            let is_for_both = it.tag.kind == TagKind::Call && it.recipients == Recipients::Both;
            is_for_both && self.outbox.covers([&it.tag].into_iter())
        };
        let messages: Vec<_> = notices.iter().filter(is_unsent).map(Notice::announcement).collect();
        for batch in messages.chunks(MAX_BATCH) {
            let _retried = self.send_together(batch).await;
        }
    }

    async fn send_batch(&self, batch: &[Notice]) -> Result<(), StoreError> {
        let without = |other: Recipients| {
            batch.iter().filter(move |it| it.recipients != other).map(|it| &it.tag)
        };
        // First, so that a load which reads a marker too late to see it change sees this one change.
        if without(Recipients::Processes)
            .any(|tag| matches!(tag.kind, TagKind::Prefix | TagKind::User))
            && !self.has_broadcast.load(SeqCst)
        {
            self.store.delete(names::ANY).await?;
        }
        let mut keys = Keys::new();
        for tag in without(Recipients::Processes) {
            keys.push_marker(tag);
            // After its marker, so that a guarded write cannot come between the two.
            if tag.kind == TagKind::Call {
                keys.push(&tag.text);
            }
        }
        let tags: Vec<_> = without(Recipients::Store).cloned().collect();
        let message =
            (!tags.is_empty()).then(|| Message { node: self.node, echo: 0, tags }.to_bytes());
        self.store.delete_and_publish(&keys.list(), message.as_deref()).await
    }

    /// Starts the task that retries invalidations and closes the breaker, if there is work for it.
    pub(super) fn start_retrying(self: &Arc<Self>) {
        let has_work = self.outbox.has_waiting() || self.breaker.opened_by().is_some();
        if let Some(running) = has_work.then(|| self.retry_task.take()).flatten() {
            let client = Arc::clone(self);
            self.services.tasks.spawn(async move {
                client.keep_trying().await;
                drop(running);
                // Work that came just now found this task still running.
                client.start_retrying();
            });
        }
    }

    /// A write, since during a failover a store may answer reads and let writes hang. One that
    /// refuses writes, as for want of memory, is still good for hits.
    async fn probe(&self) -> Result<(), StoreError> {
        if self.store.set(names::PROBE, b"", Duration::from_secs(1)).await.is_err() {
            self.store.get(names::PROBE).await?;
        }
        Ok(())
    }

    async fn keep_trying(self: &Arc<Self>) {
        for pause in backoff() {
            let notices = self.outbox.waiting();
            let result = if notices.is_empty() {
                self.attempt(operation!(self.probe()))
                    .await
                    .map_err(|fault| fault.cause)
                    .inspect_err(|cause| self.report(None, Phase::Read, cause))
            } else {
                self.send(&notices).await
            };
            if result.is_ok() {
                return;
            }
            sleep(pause).await;
        }
    }
}
