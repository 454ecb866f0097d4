//! A load from its ticket to its end: ask the remote store, wait for a permit, time the body, and
//! hand its value on. [`failure`] has the other ways in which it ends.

mod failure;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::Span;

use super::terms::Terms;
use super::{Call, Found, Frame, Outcome, Values, remote, store};
use crate::base::clock::Now;
use crate::base::error::Error;
use crate::engine::load::{Answer, Load, LoadResult, Role};
use crate::engine::tier::{PendingInvalidation, Recipients, RemoteLoad, Written};
use crate::entry::{AnyValue, Entry, PollState};
use crate::invalidation::Epoch;
use crate::key::OwnedKey;
use crate::singleflight::flights::{self, Ticket, Waiting};
use crate::stats::{Counter, Phase};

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
    purpose: Purpose,
    ticket: Option<Ticket>,
    /// Whether to wait for a load in another process. One that has waited here already does not.
    pub(crate) is_patient: bool,
    pub(crate) poll_state: Option<Arc<PollState>>,
    remote_load: Option<Box<dyn RemoteLoad>>,
    /// A value from the remote store that is good only as a fallback.
    pub(super) remote_fallback: Option<Answer>,
    /// While the body runs: when it began, and how many ids it runs for.
    began: Option<(Instant, u32)>,
    ended: Option<Instant>,
    /// How long the body took.
    cost: Duration,
}

pub(crate) enum Joined {
    Lead(Loading),
    Wait(Wait),
}

/// Another call's load, and the way to its result.
pub(crate) struct Wait {
    pub(super) leader: Arc<Load>,
    pub(super) waiting: Waiting<(Arc<Load>, LoadResult)>,
}

impl Loading {
    fn new(call: &Arc<Call>, load: Arc<Load>, ticket: Ticket, purpose: Purpose) -> Self {
        if let Some(detach) = call.driver.detach.as_ref().filter(|_| purpose == Purpose::Call) {
            detach.begin_load();
        }
        Self {
            frame: Frame { call: Arc::clone(call), load, span: Span::none() },
            purpose,
            ticket: Some(ticket),
            is_patient: true,
            poll_state: None,
            remote_load: None,
            remote_fallback: None,
            began: None,
            ended: None,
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
            flights::Role::Wait(leader, waiting) => Joined::Wait(Wait { leader, waiting }),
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
        if self.frame.call.engine.has_store()
            && let Some(found) = Box::pin(self.fetch(values, may_be_stale)).await
        {
            return Some(found);
        }
        let runs_body =
            !(matches!(self.purpose, Purpose::Peek | Purpose::Set) || self.frame.call.is_batched);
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

    /// Answers from the store, or else gets ready to write to it.
    async fn fetch(&mut self, values: &dyn Values, may_be_stale: bool) -> Option<Found> {
        let (codec, request) =
            remote::read_request(&self.frame, self.purpose, self.is_patient, values, may_be_stale)?;
        let Frame { call, load, .. } = &self.frame;
        if !request.reads && self.purpose != Purpose::Peek && !call.is_reload {
            // Before the body and not after it: then no older load in another process can write
            // over the result, and an invalidation that comes during the body still covers it.
            // A failure has been reported, and is retried.
            let _ = call.invalidate_remote(Recipients::Store)?.await;
        }
        let remote_load = call.engine.tier.as_deref()?.remote_load(Arc::clone(load), codec);
        let copy = self.remote_load.insert(remote_load).fetch(&request).await?;
        let (now, answers) = (copy.now, request.is_met_by(&copy));
        let is_stale = now.time >= copy.fresh_until;
        let adopted =
            remote::adopt(&self.frame, values, codec, copy, answers, self.poll_state.clone());
        let answer = adopted.map_err(|cause| call.fault(Phase::Read, cause)).ok()?;
        if !answers {
            self.remote_fallback = Some(answer);
            return None;
        }
        // A mere look must not overtake a load that is bringing something newer.
        if self.purpose != Purpose::Peek || self.ticket.is_some_and(Ticket::is_first) {
            self.settle(LoadResult::Value(answer.clone()), Some(&answer.entry), now);
        }
        Some(Found { is_stale, ..Found::new(answer, Counter::Remote) })
    }

    /// Counts the body as started. `cause` is the span that a background load follows from.
    pub(crate) fn start(&mut self, cause: Option<&Span>) {
        self.frame.load.stamp_again();
        self.frame.open_span(cause);
        self.count_start(Instant::now(), 1);
    }

    /// `ids` is the number of loads that share the body's time.
    pub(super) fn count_start(&mut self, began: Instant, ids: usize) {
        let stats = &self.frame.call.function.stats;
        stats.count(Counter::Update);
        if self.purpose.is_background() {
            stats.count(Counter::Background);
        }
        self.began = Some((began, u32::try_from(ids).unwrap_or(u32::MAX).max(1)));
    }

    /// For one id of a batch, whose body ended a while before this load's turn to end.
    pub(super) fn set_ended(&mut self, ended: Instant) {
        self.ended = Some(ended);
    }

    /// Returns when it ended, if it was running.
    fn end_body(&mut self, failed: bool) -> Option<Instant> {
        self.frame.end();
        let ((began, ids), ended) = (self.began.take()?, self.ended.unwrap_or_else(Instant::now));
        let stats = &self.frame.call.function.stats;
        self.cost = (ended - began) / ids;
        stats.count_load(self.cost);
        let driver = &self.frame.call.driver;
        let moved = driver.detach.as_ref().filter(|_| driver.has_moved());
        if let Some(detach) = moved {
            stats.count(Counter::Background);
            if failed {
                detach.set_failed();
            }
        }
        if failed {
            stats.count(if self.purpose.is_background() || moved.is_some() {
                Counter::FailedBackground
            } else {
                Counter::Failed
            });
        }
        Some(ended)
    }

    /// Supersedes the key's old value in every tier. An error has been reported already.
    pub(crate) async fn succeed(
        &mut self,
        values: &dyn Values,
        value: &AnyValue,
    ) -> Result<(), Error> {
        let ended = self.end_body(false).unwrap_or_else(Instant::now);
        self.end_pause();
        if self.frame.call.may_differ_from_key() {
            if self.frame.load.refresh == 0 {
                // It says nothing about the key, so the old value stays and a waiter takes over.
                self.leave(None, None);
                self.frame.call.end_as(Counter::Miss);
                return Ok(());
            }
            self.frame.load.notes.lock().no_store = true;
        }
        let now = self.frame.call.engine.clock.at(ended);
        let terms = Terms::of(&self.frame, values, value, now);
        let limit = self.frame.call.engine.entry_limit();
        let fault = match &terms {
            Ok(terms) => terms
                .as_ref()
                .map(|it| it.weight)
                .filter(|&bytes| bytes > limit)
                .map(|bytes| Error::TooLarge { bytes, limit }),
            Err(cause) => Some(cause.clone()),
        };
        if let Some(cause) = &fault {
            self.frame.call.fault(Phase::Write, cause.clone());
        }
        let terms = terms.unwrap_or(None);
        let is_stored = || terms.is_some_and(|it| it.lifetime.is_some()) && self.frame.load.holds();
        self.frame.call.note_outcome(|| is_stored().then_some(Outcome::Stored));
        // The store comes first. Until it has the value, new callers still wait for this load,
        // which matters when memory keeps no copy.
        let mut written = Ok(());
        if self.remote_load.is_some() {
            // The stored format cannot say that a value is provisional, so another process would
            // build a lasting one on it.
            let shared = terms.as_ref().filter(|terms| terms.provisional.is_none());
            let shared = shared.and_then(|terms| Some((terms.lifetime?, terms.grace)));
            let differs = |copy: &AnyValue| values.are_unequal(value, copy);
            let value = shared.map(|(lifetime, grace)| Written {
                value,
                differs: &differs,
                loaded: now,
                lifetime,
                keep: lifetime.saturating_add(grace),
            });
            written = Box::pin(self.write_remote(value)).await;
        }
        // Queued before memory is written, as the remote half of any invalidation is.
        let announcement = self.announce();
        self.write_local(values, value, now, terms);
        // A store that has just failed must not cost the call a second timeout.
        if let Some(announcement) = announcement.filter(|_| written.is_ok()) {
            written = self.frame.call.unless_sync(announcement).await.unwrap_or(Ok(()));
        }
        fault.map_or(written, Err)
    }

    /// Tells other processes that a `refresh` or a `set` has replaced the value.
    fn announce(&self) -> Option<PendingInvalidation> {
        // This call may do without the store, where another query for its key does not.
        let recipients =
            if self.remote_load.is_some() { Recipients::Processes } else { Recipients::Both };
        (self.frame.load.refresh > 0).then(|| self.frame.call.invalidate_remote(recipients))?
    }

    async fn write_remote(&mut self, value: Option<Written<'_>>) -> Result<(), Error> {
        let call = &self.frame.call;
        let ticket = call.key.as_ref().zip(self.ticket);
        let counts =
            ticket.is_some_and(|(key, ticket)| call.flights(key).counts(key.hash, key, ticket));
        let Some(remote_load) = self.remote_load.as_mut().filter(|_| counts) else { return Ok(()) };
        remote_load.write(value).await
    }

    fn write_local(
        &mut self,
        values: &dyn Values,
        value: &AnyValue,
        now: Now,
        terms: Option<Terms>,
    ) {
        let entry = terms
            .and_then(|terms| terms.entry(&self.frame, values, value, self.poll_state.as_ref()));
        let mut answer = entry.map(|entry| Answer::new(entry, self.frame.load.stamp()));
        let shared = answer.clone().filter(|_| terms.is_some_and(|terms| !terms.overdue));
        let entry = answer.as_ref().map(|answer| &answer.entry);
        let current_at =
            self.settle(shared.map_or(LoadResult::Private, LoadResult::Value), entry, now);

        let call = &self.frame.call;
        match (self.purpose, answer.take().zip(call.key.as_ref())) {
            (Purpose::Call, Some((answer, key))) if call.end() => {
                call.reader(key)
                    .deliver(Found::new(Answer { current_at, ..answer }, Counter::Miss));
            }
            (Purpose::Set, Some((answer, key))) => {
                call.reader(key).remember(Answer { current_at, ..answer });
            }
            (Purpose::Call, None) => call.end_as(Counter::Miss),
            _ => {}
        }
    }

    /// Gives the ticket back with a result: see [`store::settle`].
    fn settle(&mut self, result: LoadResult, entry: Option<&Arc<Entry>>, now: Now) -> Epoch {
        let (frame, poll_state) = (&self.frame, self.poll_state.as_deref());
        match self.ticket.take() {
            Some(ticket) => store::settle(frame, ticket, result, entry, now, self.cost, poll_state),
            None => frame.load.stamp(),
        }
    }
}
