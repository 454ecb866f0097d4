//! The reference model: what a call may get, what it may wait for, and when a body may run. It
//! sees the log and the invalidations, and nothing of the cache.

use super::history::Covering;
use super::world::{Call, Caller, Function, Log, Run};

pub struct Judge<'a> {
    pub log: &'a Log,
    /// Each with its step.
    pub invalidations: &'a [(usize, Covering)],
}

impl Covering {
    /// Whether it ends every use of the call's value, in a scope and within other values too.
    fn covers_wholly(self, (function, id): Call) -> bool {
        match self {
            Self::Tag(tag) => tag == id,
            Self::Prefix => function.has_prefix(),
            Self::All => true,
            Self::Call(_) | Self::Matching(_) | Self::Others => false,
        }
    }

    /// Whether it keeps the call's earlier values from `caller`, who makes that very call.
    fn covers(self, caller: &Caller) -> bool {
        match self {
            Self::Call(call) => call == caller.call,
            // It sees memory, and not what is left in a scope alone.
            Self::Matching(tag) => tag == caller.call.1 && caller.scope.is_none(),
            _ => self.covers_wholly(caller.call),
        }
    }

    /// Whether it may cost the call its entry.
    fn disturbs(self, call: Call) -> bool {
        match self {
            Self::Call(target) => target == call,
            Self::Matching(_) | Self::Others => true,
            _ => self.covers_wholly(call),
        }
    }
}

impl Judge<'_> {
    fn between(&self, after: usize, before: usize) -> impl Iterator<Item = Covering> {
        let steps = after + 1..before;
        self.invalidations.iter().filter(move |(step, _)| steps.contains(step)).map(|&(_, it)| it)
    }

    fn runs_of(&self, call: Call) -> impl Iterator<Item = &Run> {
        self.log.runs.iter().filter(move |run| run.call == call)
    }

    pub fn value(&self, caller: &Caller, runs: &[usize]) {
        let run = &self.log.runs[runs[0]];
        assert_eq!(run.call, caller.call, "promise 1");

        if caller.scope.is_none() {
            // The ages of nested calls add up: each counts until the run around it began.
            let mut asked = caller.began.time;
            for run in runs.iter().map(|&run| &self.log.runs[run]) {
                let age = asked.saturating_duration_since(run.succeeded.unwrap().time);
                assert!(age.is_zero() || age < run.call.0.greatest_age(), "promise 2: {age:?} old");
                asked = run.began.time;
            }
        }

        let (loaded, began) = (run.succeeded.unwrap().step, caller.began.step);
        let matches = |it| matches!(it, Covering::Matching(tag) if tag == caller.call.1);
        let in_flight = self.between(run.began.step, began.min(loaded)).any(matches);
        assert!(!in_flight, "promise 3, for a load that `invalidate_where` could not see");
        for &run in runs {
            self.source(caller, run);
        }

        for other in self.runs_of(caller.call) {
            let Some(ended) = other.succeeded.filter(|end| end.step < began) else { continue };
            let is_later = other.caller.began.step > run.began.step;
            if other.is_refresh() {
                let is_replaced = is_later || (loaded < ended.step && !run.is_refresh());
                assert!(!is_replaced, "a value has outlived a `refresh`");
            }
            let is_from_memory = caller.scope.is_none() && loaded < began;
            assert!(!(is_later && is_from_memory), "an earlier load won over a later one");
        }
    }

    /// For each run that a value was built from, and for the one that an error came from.
    pub fn source(&self, caller: &Caller, run: usize) {
        let (run, began) = (&self.log.runs[run], caller.began.step);
        let (function, id) = caller.call;
        let is_nested = function == Function::Outer && run.call == (Function::Stale, id);
        assert!(is_nested || run.call == caller.call, "promise 1");
        if function == Function::PerRequest {
            let is_shared = caller.scope.is_some() && run.caller.scope == caller.scope;
            assert!(is_shared || run.caller.began.step == began, "it came from another request");
        }
        let covers =
            |it: &Covering| if is_nested { it.covers_wholly(run.call) } else { it.covers(caller) };
        let covering = self.between(run.began.step, began).find(covers);
        assert!(covering.is_none(), "promise 3: {covering:?}");
        assert!(!caller.refreshes || run.began.step >= began, "`refresh` got an older load");
    }

    /// For a call that its first poll has not answered: there must be a load that it could use.
    pub fn wait(&self, caller: &Caller) {
        let (function, step) = (caller.call.0, caller.began.step);
        let is_known_to_cover = |covering: Covering| match covering {
            Covering::Tag(_) if function == Function::TaggedLate => false,
            _ => covering.covers(caller),
        };
        let is_of_use = |run: &Run| {
            run.left_at_step.is_none_or(|left| left == step)
                && (!caller.refreshes || run.began.step == step)
                && !self.between(run.began.step, step).any(is_known_to_cover)
        };
        let may_queue = function == Function::Covered;
        assert!(may_queue || self.runs_of(caller.call).any(is_of_use), "a call waits in vain");
    }

    /// A new caller's body must not run beside a load that has just begun, and that it could use.
    pub fn overlap(&self, run: &Run, earlier: &[Run]) {
        let Some(leader) = earlier.iter().rfind(|it| it.call == run.call) else { return };
        let is_first_try = |it: &Run| it.began.step == it.caller.began.step && !it.is_background;
        let has_ended_since = |it: &Run| {
            it.succeeded.is_some_and(|end| (leader.began.step..=run.began.step).contains(&end.step))
        };
        let could_wait = is_first_try(leader)
            && is_first_try(run)
            && !run.caller.refreshes
            && leader.began.time == run.began.time
            && leader.left_at_step.is_none_or(|left| left > run.began.step)
            && !self.runs_of(run.call).any(has_ended_since)
            && !self.between(leader.began.step, run.began.step).any(|it| it.disturbs(run.call));
        assert!(!could_wait || run.call.0 == Function::PerRequest, "two loads for one key");
    }

    /// For a cache with room for all: a caller's body must not run while a fresh value is there.
    pub fn run(&self, run: &Run) {
        let earlier = run.follows.iter().map(|&number| &self.log.runs[number]);
        let mut earlier = earlier.rev().filter(|earlier| earlier.call == run.call);
        let Some(last) = earlier.next() else { return };
        let asked = last.caller.began.step;
        let is_stored = earlier.all(|other| other.began.step < asked)
            && !self.between(asked, run.began.step + 1).any(|it| it.disturbs(run.call));
        let is_fresh = run.began.time - last.succeeded.unwrap().time < run.call.0.least_lifetime();
        assert!(
            !(is_stored && is_fresh) || run.is_background || run.caller.refreshes,
            "a body ran without need"
        );
    }
}
