//! Writing a load's result to memory, in the order of the tickets, and telling its waiters.

use std::sync::Arc;
use std::time::Duration;

use super::Frame;
use crate::base::clock::{Now, Timeline};
use crate::engine::load::LoadResult;
use crate::entry::{Entry, PollState};
use crate::invalidation::Epoch;
use crate::memory::{Displaced, Insertion, Member};
use crate::singleflight::flights::Ticket;

/// Puts `entry` in the place of the key's old one, if the ticket still counts, and gives the waiters
/// `result`. Returns an epoch at which the entry was the key's current value.
pub(super) fn settle(
    Frame { call, load, .. }: &Frame,
    ticket: Ticket,
    mut result: LoadResult,
    entry: Option<&Arc<Entry>>,
    now: Now,
    cost: Duration,
    poll_state: Option<&PollState>,
) -> Epoch {
    let (engine, mut current_at) = (&call.engine, load.stamp());
    let Some(key) = &call.key else { return current_at };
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
        let has_no_effect = entry.is_none() && !is_refresh && poll_state.is_none();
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
            if let Some(poll_state) = poll_state {
                *poll_state.stored.lock() =
                    stored.map(|it| (it.meta.stamp(), it.meta.versions().to_vec()));
            }
            stored.map(|entry| {
                entry.membership().inspect(|membership| membership.begin());
                let due = entry.meta.stale_until().min(entry.meta.idle_at());
                Insertion { entry: Arc::clone(entry), due, cost }
            })
        };
        engine.memory.replace(key.hash, is_old, decide, &mut displaced);
    });

    if let Some(entry) = stored {
        engine.keep_to_quota(entry, cost, displaced.replaced.is_some());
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
