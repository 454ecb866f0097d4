//! What the calls of one request share.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use once_cell::sync::OnceCell;

use super::scope::Scope;
use super::transaction::{Commit, Open, Transaction};
use crate::base::sync::Mutex;
use crate::engine::Engine;
use crate::engine::load::{Answer, Flights};
use crate::key::KeyRef;

const HAS_WRITTEN: u8 = 1;
const HAS_ENDED: u8 = 2;

/// One request scope.
pub(crate) struct Request {
    pub(crate) answers: Scope<Answer>,
    /// The keys with `ttl = "request"` whose load has failed, under `retry_after`.
    pauses: OnceCell<Box<Scope<Answer>>>,
    /// The loads with `ttl = "request"`, by the address of their cache.
    flights: Mutex<Vec<(usize, Arc<Flights>)>>,
    /// The invalidations of writes whose transaction had yet to commit.
    uncommitted: OnceCell<Open>,
    state: AtomicU8,
    /// The scope that it began in, which may be the one that commits.
    outer: Option<Weak<Request>>,
}

impl Request {
    #[inline]
    pub(super) fn inside(outer: Option<&Arc<Self>>) -> Self {
        let (pauses, flights, uncommitted, state) = Default::default();
        let outer = outer.map(Arc::downgrade);
        Self { answers: Scope::new(), pauses, flights, uncommitted, state, outer }
    }

    /// Makes its calls go past the cache, and those of the scopes around it. Returns what holds
    /// invalidations until the innermost of their own futures ends, unless all have ended.
    pub(crate) fn note_uncommitted_write(&self) -> Option<Arc<Transaction>> {
        let outer = self.outer.as_ref().and_then(Weak::upgrade);
        let outer = outer.and_then(|outer| outer.note_uncommitted_write());
        let commit = || outer.clone().map_or(Commit::Inside, Commit::Before);
        let open = self.uncommitted.get_or_init(|| Open::begin(None, commit()));
        let has_ended = self.state.fetch_or(HAS_WRITTEN, SeqCst) & HAS_ENDED != 0;
        if has_ended { outer } else { Some(Arc::clone(&open.0)) }
    }

    /// What holds the invalidations of its uncommitted writes, if it has made one and is still running.
    pub(super) fn awaited_commit(&self) -> Option<&Transaction> {
        let open = self.uncommitted.get().filter(|_| self.state.load(SeqCst) == HAS_WRITTEN);
        open.map(|open| &*open.0)
    }

    #[inline(always)]
    pub(super) fn has_written(&self) -> bool {
        self.state.load(SeqCst) & HAS_WRITTEN != 0
    }

    /// For the end of the scope's own future. The remote half is queued and not awaited, since
    /// holding that future's output could cost it its `Send`.
    #[inline]
    pub(crate) fn end(&self) {
        if self.state.fetch_or(HAS_ENDED, SeqCst) == HAS_WRITTEN {
            drop(self.uncommitted.get().map(Open::end));
        }
    }

    /// Keeps `answer`, unless it has one for the key that a call under `refresh` can still use.
    pub(crate) fn remember(&self, engine: &Engine, key: &KeyRef<'_>, refresh: u64, answer: Answer) {
        if answer.entry.meta.weight() > engine.entry_limit() {
            return;
        }
        let (is_it, is_usable) =
            (|it: &_| engine.is_for(it, key), |it: &Answer| it.is_usable(key.hash, refresh));
        if let Some(loser) =
            self.answers.keep(key.hash, answer, engine.settings.scope_limit, is_it, is_usable)
        {
            engine.discard(loser);
        }
    }

    pub(crate) fn pause(&self, engine: &Engine, key: &KeyRef<'_>) -> Option<Answer> {
        self.pauses.get()?.read(key.hash, |it| engine.is_for(it, key), Answer::clone)
    }

    pub(crate) fn begin_pause(&self, engine: &Engine, key: &KeyRef<'_>, pause: Answer) {
        let pauses = self.pauses.get_or_init(|| Box::new(Scope::new()));
        let (limit, is_it) = (engine.settings.scope_limit, |it: &_| engine.is_for(it, key));
        engine.discard(pauses.keep(key.hash, pause, limit, is_it, |_| false));
    }

    pub(crate) fn flights(&self, engine: &Engine) -> Arc<Flights> {
        let address = std::ptr::from_ref(engine).addr();
        let mut all = self.flights.lock();
        if let Some((_, flights)) = all.iter().find(|(cache, _)| *cache == address) {
            return Arc::clone(flights);
        }
        let flights = Arc::default();
        all.push((address, Arc::clone(&flights)));
        flights
    }
}
