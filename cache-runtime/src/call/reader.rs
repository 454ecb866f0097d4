//! Reading a call's scope and memory, and handing over what was found.

use std::sync::Arc;

use crate::context::Context;
use crate::context::observe::Source;
use crate::engine::Engine;
use crate::engine::load::{Answer, Load};
use crate::entry::Meta;
use crate::key::KeyRef;
use crate::options::rules::{Provisional, Rules};
use crate::stats::Counter;

/// An answer, and how it came about.
pub(crate) struct Found {
    pub(crate) answer: Answer,
    pub(crate) how: Counter,
    /// Past its `ttl`, so a refresh is due.
    pub(crate) is_stale: bool,
    pub(crate) covers_an_error: bool,
}

impl Found {
    pub(crate) fn new(answer: Answer, how: Counter) -> Self {
        Self { answer, how, is_stale: false, covers_an_error: false }
    }

    pub(super) fn source(&self) -> Source {
        match self.how {
            _ if self.covers_an_error => Source::Fallback,
            Counter::Scope => Source::Scope,
            Counter::Local => Source::Local,
            Counter::Stale | Counter::FallbackFirst => Source::Stale,
            Counter::Remote => Source::Remote,
            Counter::Wait => Source::Wait,
            _ => Source::Miss,
        }
    }
}

pub(crate) struct Reader<'a> {
    pub(crate) context: &'a Context,
    pub(crate) engine: &'a Engine,
    pub(crate) key: KeyRef<'a>,
}

impl Reader<'_> {
    #[inline]
    fn may_use(&self, answer: &Answer) -> bool {
        answer.is_usable(self.key.hash, self.context.refresh)
    }

    #[inline]
    pub(crate) fn in_scope(&self) -> Option<Found> {
        let answer = self.context.request.as_ref()?.answers.read(
            self.key.hash,
            |it| self.engine.is_for(it, &self.key),
            Answer::clone,
        )?;
        self.may_use(&answer).then(|| Found::new(answer, Counter::Scope))
    }

    /// The key's entry, however old, unless it has been invalidated.
    #[inline]
    pub(crate) fn entry(&self) -> Option<Answer> {
        // Read first: an entry that is in memory afterwards was current at this epoch or later.
        let current_at = self.engine.epochs.last_key_at();
        let entry =
            self.engine.memory.read(self.key.hash, |entry| entry.meta.is(self.key), Arc::clone)?;
        Some(Answer::new(entry, current_at)).filter(|answer| self.may_use(answer))
    }

    #[inline]
    pub(crate) fn fresh_in_memory(&self) -> Option<Found> {
        self.entry()
            .filter(|it| self.engine.is_fresh(&it.entry.meta))
            .map(|it| Found::new(it, Counter::Local))
    }

    /// A fresh entry or, if the caller can have it refreshed, a stale one.
    #[inline]
    pub(crate) fn in_memory(
        &self,
        rules: &Rules,
        may_be_stale: impl Fn() -> bool,
    ) -> Option<Found> {
        let answer = self.entry().filter(|answer| self.engine.is_trusted(&answer.entry.meta))?;
        let meta = &answer.entry.meta;
        let time = meta.time(self.engine.clock.now());
        if time < meta.fresh_until() {
            return Some(Found::new(answer, Counter::Local));
        }
        let late = time.since(meta.fresh_until());
        let is_fallback = late >= rules.swr;
        let how = if is_fallback { Counter::FallbackFirst } else { Counter::Stale };
        let fallback = is_fallback.then(|| rules.provisional());
        (time < meta.keep_until() && late < rules.stale_window() && may_be_stale())
            .then(|| Found { is_stale: true, ..Found::new(Answer { fallback, ..answer }, how) })
    }

    /// The last good value, from memory or else `remote_fallback`, if it is young enough to cover an error.
    pub(crate) fn fallback(
        &self,
        rules: &Rules,
        remote_fallback: Option<Answer>,
        how: Counter,
    ) -> Option<Found> {
        if rules.fallback.is_zero() {
            return None;
        }
        let now = self.engine.clock.now();
        let mut candidates = self
            .entry()
            .into_iter()
            .chain(remote_fallback.filter(|remote_fallback| self.may_use(remote_fallback)));
        let answer = candidates.find(|answer| {
            let meta = &answer.entry.meta;
            meta.time(now) < meta.keep_until().min(meta.fresh_until().plus(rules.fallback))
        })?;
        let answer = Answer { fallback: Some(rules.provisional()), ..answer };
        Some(Found { covers_an_error: true, ..Found::new(answer, how) })
    }

    /// Ends a call that has got its value.
    #[inline(always)]
    pub(crate) fn deliver(&self, found: Found) {
        let Found { answer, how, covers_an_error, .. } = found;
        let stats = &answer.entry.meta.function.stats;
        stats.count(how);
        if covers_an_error {
            stats.count(Counter::Fallback);
        }
        self.hand_over(answer, how);
    }

    /// Tells the entry, the enclosing loads and the scope that `answer` is being used.
    #[inline(always)]
    pub(super) fn hand_over(&self, answer: Answer, how: Counter) {
        let meta = &answer.entry.meta;
        meta.note_read(&self.engine.clock);
        if let Some(parent) = &self.context.load {
            self.tell(parent, meta, how, answer.fallback);
        }
        if how != Counter::Scope {
            self.remember(answer);
        }
    }

    /// Tells the loads around the call what they are being built from.
    #[inline(never)]
    fn tell(&self, parent: &Load, meta: &Meta, how: Counter, fallback: Option<Provisional>) {
        let clock = &self.engine.clock;
        parent.inherit(&meta.function, meta.versions());
        let is_overdue = how == Counter::Scope && meta.is_overdue(clock);
        // A fallback has ended already, and makes them provisional instead.
        let ends_by = fallback.is_none().then(|| meta.ends_by(clock));
        let provisional = Provisional::shorter(fallback, meta.provisional());
        for load in parent.dependents() {
            let mut notes = load.notes.lock();
            notes.overdue |= is_overdue;
            notes.provisional = Provisional::shorter(notes.provisional, provisional);
            notes.ends_by = notes.ends_by.into_iter().chain(ends_by).min();
        }
    }

    #[inline(always)]
    pub(super) fn remember(&self, answer: Answer) {
        if let Some(request) = self.context.writable_scope() {
            request.remember(self.engine, &self.key, self.context.refresh, answer);
        }
    }

    pub(super) fn remember_pause(&self, pause: Answer) {
        if let Some(request) = self.context.writable_scope() {
            request.begin_pause(self.engine, &self.key, pause);
        }
    }
}
