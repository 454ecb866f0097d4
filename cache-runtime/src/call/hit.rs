//! The fast path: a fresh value, without waiting or allocating.
//!
//! The common cases are answered here, where the value lies. Each is a shortcut to what
//! [`Reader::hit`] would do, and leaves to that whatever it is not sure of.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::reader::Reader;
use crate::context::{Context, Request};
use crate::engine::{Engine, Handle};
use crate::entry::{CLONED_IN_PLACE, Entry};
use crate::error::guard;
use crate::key::KeyRef;
use crate::load::Answer;
use crate::stats::Counter;

/// `Break` with what [`Reader::hit`] would give, or `Continue` to ask it.
type Shortcut<T> = ControlFlow<Option<T>>;

/// Compiled once for each type of value, with the clone inlined. A call that is drawn for the audit
/// is left to the full read path, which has the body.
#[inline(never)]
pub(super) fn hit<T: Clone + 'static>(
    cache: Option<&Handle>,
    key: &KeyRef<'_>,
    is_drawn: &mut bool,
) -> Option<T> {
    #[inline(always)]
    fn copy<T: Clone + 'static>(entry: &Entry) -> Option<T> {
        guard("", || entry.value.downcast_ref().cloned()).ok().flatten()
    }
    if !Context::is_entered() {
        let engine = &cache.unwrap_or_else(|| Handle::global()).engine;
        if !engine.settings.audit.is_on()
            && let Break(value) = in_memory(engine, key, |entry| copy(entry))
        {
            return value;
        }
    }
    hit_in_context(cache, key, Some(is_drawn), copy)
}

/// What `take` makes of a fresh entry. It counts as a hit if that is `Some`. Without `is_drawn`
/// the call is never audited.
#[inline(never)]
pub(crate) fn hit_in_context<T>(
    cache: Option<&Handle>,
    key: &KeyRef<'_>,
    is_drawn: Option<&mut bool>,
    mut take: impl FnMut(&Entry) -> Option<T>,
) -> Option<T> {
    Context::with(|context| {
        let engine = &context.cache(cache).engine;
        if let Some(is_drawn) = is_drawn.filter(|_| engine.settings.audit.draws()) {
            *is_drawn = true;
            return None;
        }
        if context.is_plain()
            && let Break(value) = match &context.request {
                Some(request) => in_request(request, engine, key, &mut take),
                None => in_memory(engine, key, |entry| take(entry)),
            }
        {
            return value;
        }
        let mut value = None;
        Reader { context, engine, key: *key }.hit(&mut |entry| {
            value = take(entry);
            value.is_some()
        });
        value
    })?
}

/// The key's entry in memory, if it is still of any use. This counts as no call.
#[cfg(feature = "http")]
pub(crate) fn entry_in_context(key: &KeyRef<'_>) -> Option<Arc<Entry>> {
    Context::with(|context| {
        let engine = &context.cache(None).engine;
        let entry = Reader { context, engine, key: *key }.entry()?.entry;
        (entry.meta.time(engine.clock.now()) < entry.meta.keep_until()).then_some(entry)
    })?
}

#[inline(always)]
fn in_request<T>(
    request: &Request,
    engine: &Engine,
    key: &KeyRef<'_>,
    take: &mut impl FnMut(&Entry) -> Option<T>,
) -> Shortcut<T> {
    let again = |answer: &Answer| {
        if !(is_light(&answer.entry) && answer.holds(key.hash)) {
            return Continue(());
        }
        Break(
            take(&answer.entry).inspect(|_| answer.entry.meta.function.tally.count(Counter::Scope)),
        )
    };
    if let Some(shortcut) = request.answers.read(key.hash, |it| engine.is_for(it, key), again) {
        return shortcut;
    }
    // Read first: an entry that is in memory afterwards was current at this epoch or later.
    let current_at = engine.tags.last_key_at();
    in_memory(engine, key, |entry| Some((take(entry)?, Arc::clone(entry)))).map_break(|found| {
        let (value, entry) = found?;
        request.remember(engine, key, 0, Answer::new(entry, current_at));
        Some(value)
    })
}

/// Writes nothing that another thread reads, not even the entry's reference count.
#[inline(always)]
fn in_memory<T>(
    engine: &Engine,
    key: &KeyRef<'_>,
    take: impl FnOnce(&Arc<Entry>) -> Option<T>,
) -> Shortcut<T> {
    let in_place = |entry: &Arc<Entry>| {
        if !entry.meta.surely_answers(&engine.tags) {
            if !is_light(entry) {
                return Continue(());
            } else if !answers(engine, entry) {
                return Break(None);
            }
        }
        Break(take(entry).inspect(|_| entry.meta.function.tally.count(Counter::Local)))
    };
    engine.memory.read(key.hash, |entry| entry.meta.is(*key), in_place).unwrap_or(Break(None))
}

#[inline(never)]
fn answers(engine: &Engine, entry: &Entry) -> bool {
    entry.meta.holds() && engine.is_fresh(&entry.meta)
}

#[inline(always)]
fn is_light(entry: &Entry) -> bool {
    entry.meta.weight() <= CLONED_IN_PLACE && entry.meta.warm().is_none()
}
