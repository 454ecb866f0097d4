//! The fast path: a fresh value, without waiting or allocating.
//!
//! The common cases are answered here, where the value lies. Each is a shortcut to what
//! [`Reader::hit`] would do, and leaves to that whatever it is not sure of.

use std::sync::Arc;

use super::reader::Reader;
use crate::context::{Context, Request};
use crate::engine::Handle;
use crate::entry::{CLONED_IN_PLACE, Entry};
use crate::error::guard;
use crate::key::KeyRef;
use crate::load::Answer;
use crate::stats::Counter;

/// Compiled once for each type of value, with the clone inlined.
#[inline(never)]
pub(super) fn hit<T: Clone + 'static>(cache: Option<&Handle>, key: &KeyRef<'_>) -> Option<T> {
    let copy = |entry: &Entry| guard("", || entry.value.downcast_ref().cloned()).ok().flatten();
    if !Context::is_entered() {
        let engine = &cache.unwrap_or_else(|| Handle::global()).engine;
        // Writes nothing that another thread reads, not even the entry's reference count.
        let in_place = |entry: &Arc<Entry>| {
            let value =
                entry.meta.surely_answers(engine.tags.cleared_at()).then(|| copy(entry))??;
            entry.meta.function.tally.count(Counter::Local);
            Some(value)
        };
        if let Some(value) = engine.memory.read(key.hash, |entry| entry.meta.is(*key), in_place)? {
            return Some(value);
        }
    }
    let mut value = None;
    hit_in_context(cache, *key, &mut |entry| {
        value = copy(entry);
        value.is_some()
    });
    value
}

/// Shows `take` a fresh entry, which counts as a hit if it returns `true`.
pub(crate) fn hit_in_context(
    cache: Option<&Handle>,
    key: KeyRef<'_>,
    take: &mut dyn FnMut(&Entry) -> bool,
) {
    Context::with(|context| {
        let reader = Reader { context, engine: &context.cache(cache).engine, key };
        let is_settled = context.is_plain()
            && match &context.request {
                Some(request) => reader.in_request(request, take),
                None => reader.in_place(take, |_| {}),
            };
        if !is_settled {
            reader.hit(take);
        }
    });
}

fn is_light(entry: &Entry) -> bool {
    entry.meta.weight() <= CLONED_IN_PLACE && entry.meta.warm().is_none()
}

/// Each of these returns whether it has left nothing for [`Reader::hit`] to try.
impl Reader<'_> {
    #[inline(always)]
    fn in_request(&self, request: &Request, take: &mut dyn FnMut(&Entry) -> bool) -> bool {
        let again = |answer: &Answer| {
            let is_usable = is_light(&answer.entry) && answer.holds(self.key.hash);
            if is_usable && take(&answer.entry) {
                answer.entry.meta.function.tally.count(Counter::Scope);
            }
            is_usable
        };
        if let Some(is_settled) = request.answers.read(self.key.hash, |it| self.is_ours(it), again)
        {
            return is_settled;
        }
        let (current_at, mut taken) = (self.engine.tags.last_key_at(), None);
        let is_settled = self.in_place(take, |entry| taken = Some(Arc::clone(entry)));
        if let Some(entry) = taken {
            self.remember(Answer { entry, current_at });
        }
        is_settled
    }

    #[inline(always)]
    fn in_place(
        &self,
        take: &mut dyn FnMut(&Entry) -> bool,
        taken: impl FnOnce(&Arc<Entry>),
    ) -> bool {
        let look = |entry: &Arc<Entry>| {
            let meta = &entry.meta;
            let answers = meta.surely_answers(self.engine.tags.cleared_at())
                || (is_light(entry) && meta.holds() && self.is_fresh(meta));
            if answers && take(entry) {
                meta.function.tally.count(Counter::Local);
                taken(entry);
            }
            answers || is_light(entry)
        };
        self.engine
            .memory
            .read(self.key.hash, |entry| entry.meta.is(self.key), look)
            .unwrap_or(true)
    }
}
