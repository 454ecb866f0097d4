//! The end of a load: what becomes of its value or its error.

use std::sync::Arc;
use std::time::Duration;

use super::entries::{Draft, Life, weight_of};
use super::{Call, Found, Loading, Outcome, Purpose, Shape, Values};
use crate::base::clock::{Now, Time, Timeline};
use crate::base::error::Error;
use crate::engine::load::{Answer, LoadResult};
use crate::engine::tier::{PendingInvalidation, Recipients, Written};
use crate::entry::{AnyValue, Entry};
use crate::memory::{Displaced, Insertion, Member};
use crate::options::rules::PROVISIONAL_TTL;
use crate::stats::{Counter, Phase};

/// What an `Err` means for the key's old value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The old value stays, and may answer as a fallback.
    Cover,
    /// The error is the truth, so the old value goes.
    Reject,
    /// The error stays with its caller, and the old value stays unused.
    Withhold,
    /// The load worked, but its result cannot be kept. The old value goes.
    Decline,
}

/// How far a value may travel beyond its own caller.
struct Terms {
    weight: usize,
    overdue: bool,
    provisional: bool,
    /// `None` keeps it out of the shared tiers.
    lifetime: Option<Duration>,
    grace: Duration,
    /// The earliest end of a cached value that the body used.
    ends_by: Time,
}

impl Loading {
    /// Supersedes the key's old value in every tier. An error has been reported already.
    pub(crate) async fn succeed(
        &mut self,
        values: &dyn Values,
        value: &AnyValue,
    ) -> Result<(), Error> {
        self.end_body(false);
        let now = self.frame.call.engine.clock.now();
        let terms = self.terms(values, value, now);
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
        if terms.as_ref().is_some_and(|it| it.lifetime.is_some()) && self.frame.load.holds() {
            self.frame.call.outcome.get_or_init(|| Outcome::Stored);
        }
        // The store comes first. Until it has the value, new callers still wait for this load,
        // which matters when memory keeps no copy.
        let mut written = Ok(());
        if self.remote_load.is_some() {
            // The stored format cannot say that a value is provisional, so another process would
            // build a lasting one on it.
            let shared = terms.as_ref().filter(|terms| !terms.provisional);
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
            written = announcement.await;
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

    /// `None` keeps the value for its own caller.
    fn terms(
        &self,
        values: &dyn Values,
        value: &AnyValue,
        now: Now,
    ) -> Result<Option<Terms>, Error> {
        let call = &self.frame.call;
        let (chosen, overdue, provisional, grace, tags, ends_by) = {
            let notes = self.frame.load.notes.lock();
            if notes.versions.overflowed() {
                return Err(Error::TooManyTags);
            } else if notes.no_store {
                return Ok(None);
            }
            let grace = if notes.no_grace { Duration::ZERO } else { call.rules.grace() };
            let (tags, ends_by) = (weight_of(notes.versions.as_slice()), notes.ends_by);
            (notes.ttl, notes.overdue, notes.provisional, grace, tags, ends_by)
        };
        if now.time == Time::NEVER {
            return Err(Error::Panicked("the clock"));
        } else if !values.keeps(value)? {
            return Ok(None);
        }
        let (weight, limit) = (call.weigh(values, value, tags)?, call.engine.entry_limit());
        let lifetime = call
            .rules
            .lifetime(values.is_none(value), chosen)
            .filter(|_| !overdue && weight <= limit)
            .map(|lifetime| if provisional { lifetime.min(PROVISIONAL_TTL) } else { lifetime });
        let inherited = ends_by.filter(|_| call.rules.inherit_ttl).map(|end| end.since(now.time));
        let lifetime = lifetime
            .map(|own| inherited.map_or(own, |inherited| own.min(inherited)))
            .filter(|lifetime| !lifetime.is_zero() || !call.rules.grace().is_zero());
        let ends_by = ends_by.unwrap_or(Time::NEVER);
        Ok(Some(Terms { weight, overdue, provisional, lifetime, grace, ends_by }))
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
        let (call, load) = (&self.frame.call, &self.frame.load);
        let entry = terms.as_ref().and_then(|terms| {
            let &Terms { weight, overdue, provisional, lifetime, grace, ends_by } = terms;
            let fresh_until = now.time.plus(lifetime.unwrap_or_default());
            let keep_until = lifetime.map_or(now.time, |_| fresh_until.plus(grace));
            let versions = load.notes.lock().versions.as_slice().to_vec();
            // A value without a lifetime of its own passes on the ends of those that it used.
            let ends_by = lifetime.map_or(ends_by, |_| fresh_until);
            let life = Life {
                now,
                loaded_at: now.time,
                fresh_until,
                keep_until,
                ends_by,
                is_for_memory: true,
            };
            let draft = Draft {
                life,
                versions,
                weight,
                overdue,
                provisional,
                poll_state: lifetime.and_then(|_| self.poll_state.clone()),
            };
            values
                .store(value, call.meta(load, values, draft))
                .map_err(|cause| call.fault(Phase::Write, cause))
                .ok()
        });
        let mut answer = entry.map(|entry| Answer::new(entry, load.stamp()));
        let shared = answer.clone().filter(|_| terms.is_some_and(|terms| !terms.overdue));
        let entry = answer.as_ref().map(|answer| &answer.entry);
        let current_at =
            self.settle(shared.map_or(LoadResult::Private, LoadResult::Value), entry, now);

        let call = &self.frame.call;
        match (self.purpose, answer.take().zip(call.key.as_ref())) {
            (Purpose::Call, Some((answer, key))) => {
                call.reader(key)
                    .deliver(Found::new(Answer { current_at, ..answer }, Counter::Miss));
            }
            (Purpose::Set, Some((answer, key))) => {
                call.reader(key).remember(Answer { current_at, ..answer });
            }
            (Purpose::Call, None) => call.function.stats.count(Counter::Miss),
            _ => {}
        }
    }

    /// Puts `entry` in the place of the key's old one, if this load still counts, and tells the
    /// waiters. Returns an epoch at which the entry was the key's current value.
    pub(super) fn settle(
        &mut self,
        mut result: LoadResult,
        entry: Option<&Arc<Entry>>,
        now: Now,
    ) -> u64 {
        let (call, load) = (&self.frame.call, &self.frame.load);
        let (engine, mut current_at) = (&call.engine, load.stamp());
        let Some((key, ticket)) = call.key.as_ref().zip(self.ticket.take()) else {
            return current_at;
        };
        let entry = entry.filter(|it| {
            it.meta.keep_until() > now.time
                && it.meta.weight() <= engine.entry_limit()
                && call.rules.max_entries != Some(0)
        });
        let (mut displaced, mut stored) = (Displaced::default(), None);

        let is_refresh = load.refresh > 0;
        if is_refresh && call.request_flights.is_some() {
            // Another query may be loading this key for all requests.
            drop(engine.flights(key.hash).annul(key.hash, key, || {}));
        }
        if let Some(instances) = call.instances().filter(|_| is_refresh) {
            engine.invalidate_siblings(instances, &key.words, Some(key.kind));
        }
        if engine.epochs.is_discarded(load.stamp()) {
            // Keeps the value from lasting in the scopes of this load's callers.
            engine.epochs.invalidate_key(key.hash);
        }

        let waiters = call.flights(key).settle(key.hash, key, ticket, |counts| {
            if !is_refresh && (!counts || call.rules.ttl.is_none()) {
                return;
            }
            // A `refresh` that has been overtaken still must not leave an older value behind.
            let is_old = |old: &Arc<Entry>| {
                old.meta.is(key.as_ref()) && (counts || old.meta.refresh() < load.refresh)
            };
            let has_no_effect = entry.is_none() && !is_refresh && self.poll_state.is_none();
            if has_no_effect && engine.memory.read(key.hash, is_old, |_| ()).is_none() {
                return;
            }
            let decide = || {
                if is_refresh {
                    let unchanged = counts && engine.epochs.key_holds(key.hash, load.stamp());
                    let replaced_at = engine.epochs.invalidate_key(key.hash);
                    current_at = if unchanged { replaced_at } else { current_at };
                }
                stored = entry.filter(|_| counts && load.holds());
                if let Some(poll_state) = &self.poll_state {
                    *poll_state.stored.lock() =
                        stored.map(|it| (it.meta.stamp(), it.meta.versions().to_vec()));
                }
                stored.map(|entry| {
                    entry.membership().inspect(|membership| membership.begin());
                    let due = entry.meta.stale_until().min(entry.meta.idle_at());
                    Insertion { entry: Arc::clone(entry), due, cost: self.cost }
                })
            };
            engine.memory.replace(key.hash, is_old, decide, &mut displaced);
        });

        if let Some(entry) = stored {
            engine.keep_to_quota(entry, displaced.replaced.is_some());
        }
        if let LoadResult::Value(answer) = &mut result {
            answer.current_at = current_at;
        }
        waiters.tell(|| (Arc::clone(load), result));
        engine.retire(&mut displaced, now);
        if now.timeline != Timeline::System {
            engine.wake_sweepers();
        }
        current_at
    }

    /// Ends a load whose body returned `error`, and finds the fallback that may cover it. Nothing
    /// is awaited, because holding an error across an await could cost the caller its `Send`.
    pub(crate) fn fail<R, T, E>(
        &mut self,
        shape: &Shape<R, T, E>,
        error: &E,
    ) -> (Verdict, Option<Found>) {
        let verdict = shape.verdict(error).unwrap_or_else(|cause| {
            self.frame.call.fault(Phase::Read, cause);
            Verdict::Withhold
        });
        (verdict, self.fail_with(verdict, shape.share(error)))
    }

    fn fail_with(&mut self, verdict: Verdict, error: Option<Arc<AnyValue>>) -> Option<Found> {
        self.end_body(verdict != Verdict::Decline);
        let (call, coverable) = (Arc::clone(&self.frame.call), verdict == Verdict::Cover);
        if let Some(remote_load) = &mut self.remote_load {
            remote_load.waive_lease();
        }
        let remote_fallback = self.remote_fallback.take().filter(|_| coverable);
        let failed = if self.frame.load.is_private() {
            LoadResult::Private
        } else {
            LoadResult::Failed { error, coverable, remote_fallback: remote_fallback.clone() }
        };
        match verdict {
            Verdict::Cover | Verdict::Withhold => self.leave(Some(failed)),
            Verdict::Reject => self.drop_old_value(&call, failed),
            Verdict::Decline => self.drop_old_value(&call, LoadResult::Private),
        }
        let key = call.key.as_ref().filter(|_| coverable && self.purpose == Purpose::Call)?;
        call.reader(key).fallback(&call.rules, remote_fallback, Counter::Miss)
    }

    fn drop_old_value(&mut self, call: &Call, result: LoadResult) {
        let is_stored =
            self.remote_load.as_ref().is_some_and(|remote_load| remote_load.found_any());
        if self.announce().is_none() && is_stored {
            drop(call.invalidate_remote(Recipients::Store));
        }
        self.settle(result, None, call.engine.clock.now());
    }
}
