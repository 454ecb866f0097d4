//! A hit: a fresh value from the scope or from memory, without waiting or allocating.
//!
//! Every entry takes this one way, whatever its options. A call that gets `None` here goes on to the
//! full read path, which has the options and the body.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::reader::{Found, Reader};
use crate::base::error::catch_panic;
use crate::context::Context;
use crate::engine::load::Answer;
use crate::engine::{Engine, Handle};
use crate::entry::Entry;
use crate::key::KeyRef;
use crate::memory::Flags;
use crate::stats::Counter;

/// Compiled once for each type of value, with the clone inlined.
#[inline(never)]
pub(super) fn hit<T: Clone + 'static>(
    cache: Option<&Handle>,
    key: &KeyRef<'_>,
    is_drawn: &mut bool,
) -> Option<T> {
    if Context::is_entered() {
        hit_in_context(cache, key, Some(is_drawn), copy)
    } else {
        find(None, cache, key, Some(is_drawn), copy)
    }
}

#[inline(always)]
fn copy<T: Clone + 'static>(entry: &Entry) -> Option<T> {
    catch_panic("", || entry.value.downcast_ref().cloned()).ok().flatten()
}

/// [`hit`] for one id of a batch, which has looked up the context and drawn for the audit.
#[inline(always)]
pub(super) fn hit_in_batch<T: Clone + 'static>(
    context: &Context,
    cache: &Handle,
    key: &KeyRef<'_>,
) -> Option<T> {
    find(Some(context), Some(cache), key, None, copy)
}

/// What `take` makes of a fresh entry. It counts as a hit if that is `Some`. Without `is_drawn`
/// the call is never audited.
#[inline(never)]
pub(crate) fn hit_in_context<T>(
    cache: Option<&Handle>,
    key: &KeyRef<'_>,
    is_drawn: Option<&mut bool>,
    take: impl FnMut(&Entry) -> Option<T>,
) -> Option<T> {
    Context::with(|context| find(Some(context), cache, key, is_drawn, take))?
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

/// What comes out from under a lock.
enum Seen<T> {
    /// The call is over. It has written nothing of the entry, not even its reference count.
    Done(Option<T>),
    /// The value is slow to clone, or the scope or an enclosing load has to learn of the entry.
    Entry(Answer, Counter),
}

#[inline(always)]
fn find<T>(
    context: Option<&Context>,
    cache: Option<&Handle>,
    key: &KeyRef<'_>,
    is_drawn: Option<&mut bool>,
    mut take: impl FnMut(&Entry) -> Option<T>,
) -> Option<T> {
    let cache = cache.or_else(|| context?.cache.as_ref());
    let engine = &*cache.unwrap_or_else(|| Handle::global()).engine;
    if let Some(is_drawn) = is_drawn.filter(|_| engine.settings.audit.draws()) {
        *is_drawn = true;
        return None;
    } else if context.is_some_and(Context::refuses_hits) {
        return None;
    }
    let request = context.and_then(|context| context.request.as_deref());
    let (is_nested, refresh) = context.map_or((false, 0), |it| (it.load.is_some(), it.refresh));

    let mut seen = None;
    if let Some(request) = request {
        let again = |answer: &Answer| {
            answer.is_usable(key.hash, refresh).then(|| {
                under_lock(engine, &answer.entry, is_nested, Counter::Scope, &mut take)
                    .map_or_else(|| Seen::Entry(answer.clone(), Counter::Scope), Seen::Done)
            })
        };
        seen = request.answers.read(key.hash, |it| engine.is_for(it, key), again).flatten();
    }
    let seen = if let Some(seen) = seen {
        seen
    } else {
        // Read first: an entry that is in memory afterwards was current at this epoch or later.
        let current_at = request.map_or(0, |_| engine.epochs.last_key_at());
        let shard = engine.memory.lock(key.hash);
        let entry = shard.touch(|entry| entry.meta.is(*key))?;
        let meta = &entry.meta;
        if !(meta.holds_in(&engine.epochs) && engine.is_fresh(meta))
            || (refresh > 0 && meta.refresh() < refresh)
        {
            return None;
        }
        match under_lock(engine, entry, is_nested || request.is_some(), Counter::Local, &mut take) {
            Some(value) => return value,
            None => Seen::Entry(Answer::new(Arc::clone(entry), current_at), Counter::Local),
        }
    };
    match seen {
        Seen::Done(value) => value,
        Seen::Entry(answer, how) => {
            let value = take(&answer.entry)?;
            let outside = std::mem::ManuallyDrop::new(Context::NONE);
            let context = context.unwrap_or(&outside);
            Reader { context, engine, key: *key }.deliver(Found::new(answer, how));
            Some(value)
        }
    }
}

/// Ends the call where the entry lies, or gives `None` if the entry has to be taken along.
#[inline(always)]
#[expect(clippy::option_option, reason = "the inner one is the result of the call")]
fn under_lock<T>(
    engine: &Engine,
    entry: &Entry,
    is_needed_later: bool,
    how: Counter,
    take: &mut impl FnMut(&Entry) -> Option<T>,
) -> Option<Option<T>> {
    let meta = &entry.meta;
    if meta.poll_state().is_some_and(|poll_state| !poll_state.is_polled.load(Relaxed)) {
        // Only the full path has the arguments with which to resume polling.
        return Some(None);
    } else if is_needed_later || !meta.has(Flags::CHEAP_TO_CLONE) {
        return None;
    }
    meta.note_read(&engine.clock);
    Some(take(entry).inspect(|_| meta.function.stats.count(how)))
}
