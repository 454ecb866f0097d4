//! Where a batch begins. If every id is a fresh hit, it also ends here.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashTable;

use super::rounds::Pending;
use super::{Ids, Layout};
use crate::base::error::{Error, catch_panic};
use crate::call::hit::hit_in_batch;
use crate::call::{Call, Caller, Plan, describe};
use crate::context::Context;
use crate::engine::Engine;
use crate::key::{KeyRef, KeyWriter, OwnedKey};

/// A longer list runs uncached. Each id takes about a kilobyte while it is being loaded.
const MAX_IDS: usize = 250_000;

/// A batch that has an id which was no fresh hit.
pub struct Lookup<I, C, V> {
    pub(super) engine: Arc<Engine>,
    /// The key without an id.
    pub(super) base: Option<OwnedKey>,
    /// The rows of the ids before the first such one.
    pub(super) output: C,
    /// That id and those after it, each once, with the values that are known.
    pub(super) rest: Vec<(I, Option<V>)>,
    pub(super) pending: Vec<Pending>,
}

impl<I, C, V> Lookup<I, C, V> {
    pub(crate) fn first_call(&self) -> Option<&Call> {
        self.pending.first().map(|id| &*id.call)
    }
}

/// The ids that have come so far, by the hash of their key and their place in the list.
struct Seen(HashTable<(u64, usize)>);

impl Seen {
    #[inline(always)]
    fn is_repeated<I>(&mut self, of: &Ids<I>, ids: &[I], at: usize, hash: u64) -> bool {
        let is_it = |&(other, earlier): &(u64, usize)| {
            other == hash && of.are_same(&ids[earlier], &ids[at])
        };
        self.0.entry(hash, is_it, |&(hash, _)| hash).or_insert((hash, at)).get().1 != at
    }
}

/// The output, or else what [`run`](super::run) needs. The key of an id is what `write_key` writes,
/// and then the id.
pub(crate) fn lookup<I, C, V: Clone + 'static, By, R, E>(
    caller: Caller<'_>,
    layout: &Layout<I, C, V, By, R, E>,
    ids: &[I],
    write_key: impl FnOnce(&mut KeyWriter),
    write_plan: &dyn Fn(&mut Plan, &I),
) -> Result<C, Lookup<I, C, V>> {
    let context = Context::current();
    let cache = context.cache(caller.cache);
    let is_drawn = cache.engine.settings.audit.draws();

    let mut key = KeyWriter::new();
    let written = catch_panic("the key", || write_key(&mut key));
    let base = written.and_then(|()| key.words().map(<[_]>::len).map_err(Error::Key));
    // `invalidate` and `refresh` must reach every id, however many there are.
    let is_too_long = ids.len() > MAX_IDS && context.probe.is_none() && context.refresh == 0;
    let fault =
        if is_too_long && !key.bypasses() { Some(Error::TooManyIds) } else { base.clone().err() };
    let (base, may_hit) = (base.unwrap_or(0), !(is_drawn || key.bypasses() || fault.is_some()));

    let new_call = |key: Result<&KeyWriter, Error>, id: &I, first: Option<&Pending>| {
        describe(caller, key, false, &|plan| {
            (plan.is_drawn, plan.is_batched) = (is_drawn, true);
            plan.driver = first.map(|first| first.call.driver.clone());
            write_plan(plan, id);
            if !layout.returns.is_result {
                plan.rules.fallback = Duration::ZERO;
            }
        })
    };
    let (mut output, mut rest, mut pending) =
        ((layout.with_room_for)(ids.len()), Vec::new(), Vec::<Pending>::new());
    let mut seen = (ids.len() > 1).then(|| Seen(HashTable::with_capacity(ids.len())));
    for (at, id) in ids.iter().enumerate() {
        key.replace_after(base, |key| (layout.ids.write)(id, key));
        let mut hit = None;
        if let Ok(words) = key.words() {
            let key = KeyRef::new(caller.kind, words);
            if seen.as_mut().is_some_and(|seen| seen.is_repeated(&layout.ids, ids, at, key.hash)) {
                continue;
            }
            hit = may_hit.then(|| hit_in_batch::<Option<V>>(&context, cache, &key)).flatten();
        }
        match hit {
            Some(Some(value)) if rest.is_empty() => layout.put(&mut output, id, value),
            Some(None) => {}
            Some(value) => rest.push(((layout.ids.clone)(id), value)),
            None => {
                let call: Arc<Call> = match (&fault, pending.first()) {
                    (Some(Error::TooManyIds), Some(first)) => Arc::clone(&first.call),
                    (fault, first) => new_call(fault.clone().map_or(Ok(&key), Err), id, first),
                };
                pending.push(Pending::new(rest.len(), call));
                rest.push(((layout.ids.clone)(id), None));
            }
        }
    }
    if pending.is_empty() && (key.bypasses() || !context.refuses_hits()) {
        return Ok(output);
    }
    if let (Some(Error::TooManyIds), Some(parent)) = (&fault, &context.load) {
        // It does not get the tags of the ids.
        parent.keep_private();
    }
    key.replace_after(base, |_| {});
    let words = key.words().ok().filter(|_| fault.is_none()).map(|words| &words[..base]);
    let base = words.map(|words| KeyRef::new(caller.kind, words).to_owned());
    Err(Lookup { engine: Arc::clone(&cache.engine), base, output, rest, pending })
}
