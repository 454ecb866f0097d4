//! A load from its ticket to the end of its body.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::instrument::{Instrument, Instrumented};
use tracing::level_filters::LevelFilter;
use tracing::{Span, info_span};

use super::{Call, Found, Values};
use crate::base::error::Error;
use crate::context::{Context, Within};
use crate::engine::load::{Answer, Load, LoadResult, Role};
use crate::engine::tier::RemoteLoad;
use crate::entry::PollState;
use crate::key::OwnedKey;
use crate::singleflight::flights::{self, Ticket, Waiting};
use crate::stats::Counter;

/// What a body runs in, cached or not: the load that `control` acts on, and that holds its permit.
pub(crate) struct Frame {
    pub(crate) call: Arc<Call>,
    pub(super) load: Arc<Load>,
    pub(crate) span: Span,
}

impl Frame {
    /// For a body that runs uncached. Its tags still bubble up, and its limit still holds.
    pub(crate) async fn uncached(call: &Arc<Call>) -> Self {
        let frame = Self {
            call: Arc::clone(call),
            load: call.new_load(Role::Foreground),
            span: Span::none(),
        };
        if call.limit.is_some() {
            Box::pin(frame.take_permit()).await;
        }
        frame
    }

    /// `None` if its limit has no permit free.
    pub(super) fn for_audit(call: &Arc<Call>) -> Option<Self> {
        let load = call.new_load(Role::Audit);
        if let Some(limit) = &call.limit {
            let permit = limit.try_acquire(load.permit_of(limit).as_ref())?;
            load.notes.lock().permit = Some(permit);
        }
        Some(Self { call: Arc::clone(call), load, span: Span::none() })
    }

    /// Whether it had to wait for it.
    async fn take_permit(&self) -> bool {
        let Some(limit) = &self.call.limit else { return false };
        let callers = self.load.permit_of(limit);
        let mut permit = limit.try_acquire(callers.as_ref());
        let queues = permit.is_none();
        if queues {
            permit = Some(if callers.is_none() && self.load.permits().next().is_some() {
                limit.acquire_or_go_ahead(self.call.rules.max_wait).await
            } else {
                limit.acquire(callers.as_ref()).await
            });
        }
        self.load.notes.lock().permit = permit;
        queues
    }

    pub(crate) fn context(&self) -> Context {
        Context { load: Some(Arc::clone(&self.load)), ..self.call.context.clone() }
    }

    pub(crate) fn enter<F>(&self, body: F) -> Instrumented<Within<F>> {
        Within::new(self.context(), body).instrument(self.span.clone())
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        self.load.end();
    }
}

/// Why a value is being loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A caller needs it.
    Call,
    /// It is wanted from the remote store, or else not at all.
    Peek,
    /// It is being given by `set`.
    Set,
    /// A stale one has just answered.
    Refresh,
    /// `bg_update` wants one that is younger than this.
    Poll(Duration),
}

impl Purpose {
    pub(crate) fn is_background(self) -> bool {
        matches!(self, Self::Refresh | Self::Poll(_))
    }
}

/// A load that holds a ticket. Dropping it hands the key to a waiter.
pub(crate) struct Loading {
    pub(crate) frame: Frame,
    pub(super) purpose: Purpose,
    pub(super) ticket: Option<Ticket>,
    /// Whether to wait for a load in another process. One that has waited here already does not.
    pub(crate) is_patient: bool,
    pub(crate) poll_state: Option<Arc<PollState>>,
    pub(super) remote_load: Option<Box<dyn RemoteLoad>>,
    /// A value from the remote store that is good only as a fallback.
    pub(super) remote_fallback: Option<Answer>,
    /// While the body runs, when it began.
    began: Option<Instant>,
    /// How long the body took.
    pub(super) cost: Duration,
}

pub(crate) enum Joined {
    Lead(Loading),
    Wait { leader: Arc<Load>, waiting: Waiting<(Arc<Load>, LoadResult)> },
}

impl Loading {
    fn new(call: &Arc<Call>, load: Arc<Load>, ticket: Ticket, purpose: Purpose) -> Self {
        Self {
            frame: Frame { call: Arc::clone(call), load, span: Span::none() },
            purpose,
            ticket: Some(ticket),
            is_patient: true,
            poll_state: None,
            remote_load: None,
            remote_fallback: None,
            began: None,
            cost: Duration::ZERO,
        }
    }

    /// Leads the key's load, unless it has a leader that `will_do` and whose value the call could use.
    pub(crate) fn join(
        call: &Arc<Call>,
        key: &OwnedKey,
        purpose: Purpose,
        will_do: impl FnOnce(&Arc<Load>) -> bool,
    ) -> Joined {
        let load = call.new_load(if purpose.is_background() {
            Role::Background
        } else {
            Role::Foreground
        });
        let is_of_use = |leader: &Arc<Load>| {
            will_do(leader)
                && leader.refresh >= load.refresh
                && leader.holds()
                && call.engine.epochs.key_holds(key.hash, leader.stamp())
        };
        match call.flights(key).join(key.hash, key, &load, is_of_use) {
            flights::Role::Lead(ticket) => Joined::Lead(Self::new(call, load, ticket, purpose)),
            flights::Role::Wait(leader, waiting) => Joined::Wait { leader, waiting },
        }
    }

    /// A load that neither waits nor is waited for.
    pub(crate) fn alone(call: &Arc<Call>, key: &OwnedKey, purpose: Purpose) -> Self {
        let load = call.new_load(Role::Foreground);
        let mut loading = Self::new(call, load, call.flights(key).go_alone(key.hash, key), purpose);
        loading.is_patient = false;
        loading
    }

    /// Returns what sends this load's waiters back to start another, while it goes on.
    pub(crate) fn stepping_down(&self) -> impl FnOnce() + Send + use<> {
        let (call, ticket) = (Arc::clone(&self.frame.call), self.ticket);
        // A ticket is only unique while its load runs, so this must not be called after that.
        move || {
            if let Some((key, ticket)) = call.key.as_ref().zip(ticket) {
                drop(call.flights(key).step_down(key.hash, key, ticket));
            }
        }
    }

    /// The steps between a ticket and the body. `Some` makes the body unnecessary.
    pub(crate) async fn prepare(
        &mut self,
        values: &dyn Values,
        may_be_stale: bool,
    ) -> Option<Found> {
        // Another load may have ended between the call's look at memory and its ticket.
        if let Some(found) = self.look_again() {
            return Some(found);
        }
        if self.frame.call.engine.tier.is_some()
            && let Some(found) = Box::pin(self.fetch(values, may_be_stale)).await
        {
            return Some(found);
        }
        let runs_body = !matches!(self.purpose, Purpose::Peek | Purpose::Set);
        if runs_body && self.frame.call.limit.is_some() && Box::pin(self.frame.take_permit()).await
        {
            return self.look_again();
        }
        None
    }

    #[inline]
    fn look_again(&mut self) -> Option<Found> {
        let call = &self.frame.call;
        let reader = call.reader(call.key.as_ref()?);
        if call.rules.bg_update.is_some() && self.poll_state.is_none() {
            let known = reader.entry().and_then(|answer| answer.entry.meta.poll_state().cloned());
            self.poll_state = Some(known.unwrap_or_default());
        }
        if matches!(self.purpose, Purpose::Poll(_) | Purpose::Set) {
            return None;
        }
        reader.in_scope().or_else(|| reader.fresh_in_memory())
    }

    /// Counts the body as started. `cause` is the span that a background load follows from.
    pub(crate) fn start(&mut self, cause: Option<&Span>) {
        self.frame.load.stamp_again();
        let function = &self.frame.call.function;
        function.stats.count(Counter::Update);
        if self.purpose.is_background() {
            function.stats.count(Counter::Background);
        }
        // With tracing's feature `log`, even a span that is off takes time to make and enter.
        self.frame.span = if LevelFilter::current() < LevelFilter::INFO {
            Span::none()
        } else if self.purpose.is_background() {
            let span = info_span!(target: "cache_runtime", parent: None, "cache.load", function = function.name(), background = true);
            span.follows_from(cause.and_then(Span::id));
            span
        } else {
            info_span!(target: "cache_runtime", "cache.load", function = function.name(), background = false)
        };
        self.began = Some(Instant::now());
    }

    pub(super) fn end_body(&mut self, failed: bool) {
        self.frame.load.end();
        let Some(began) = self.began.take() else { return };
        let stats = &self.frame.call.function.stats;
        self.cost = began.elapsed();
        stats.count_load(self.cost);
        if failed {
            stats.count(if self.purpose.is_background() {
                Counter::FailedBackground
            } else {
                Counter::Failed
            });
        }
    }

    /// Counts a background load as failed for `cause`, which is nothing that its waiters could use.
    pub(crate) fn abandon(&mut self, cause: Error) -> Error {
        self.end_body(true);
        self.leave(None);
        cause
    }

    /// Gives the ticket back without a result. No `result` sends the waiters back to try again.
    #[inline]
    pub(super) fn leave(&mut self, result: Option<LoadResult>) {
        let Frame { call, load, .. } = &self.frame;
        if let Some((key, ticket)) = call.key.as_ref().zip(self.ticket.take()) {
            let waiters = call.flights(key).leave(key.hash, key, ticket);
            if let Some(result) = result {
                waiters.tell(|| (Arc::clone(load), result));
            }
        }
    }
}

impl Drop for Loading {
    fn drop(&mut self) {
        let panicked = self.ticket.is_some() && std::thread::panicking();
        self.end_body(panicked);
        self.leave(panicked.then_some(LoadResult::Panicked));
    }
}
