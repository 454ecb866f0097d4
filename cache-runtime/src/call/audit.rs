//! The audit of one hit: run the body too, and compare.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Call, Found, Values, pause};
use crate::base::error::Error;
use crate::engine::load::{Answer, Load, Role};
use crate::entry::AnyValue;
use crate::invalidation::TagKind;
use crate::options::audit::tell_tester;
use crate::stats::{Counter, Phase};

/// A hit that is to be compared with what its body gives.
pub(super) struct Audited {
    pub(super) call: Arc<Call>,
    answer: Answer,
    source: &'static str,
    age: Duration,
    /// Whether the body has made cached calls.
    is_composed: bool,
}

impl Audited {
    /// `None` unless the call was drawn for the audit, and this is a fresh hit that can be checked.
    pub(super) fn of(call: &Arc<Call>, values: &dyn Values, found: &Found) -> Option<Self> {
        let source = match found.how {
            Counter::Scope => "its request scope",
            Counter::Local => "memory",
            Counter::Remote => "the remote store",
            _ => return None,
        };
        let Call { context, rules, .. } = &**call;
        let is_audit = |load: &Load| load.role == Role::Audit;
        if !(call.is_drawn && rules.audit && rules.ttl.is_some() && context.probe.is_none())
            || context.load.as_ref().is_some_and(|parent| parent.chain().any(is_audit))
            || call.key.as_ref().is_some_and(|key| pause::find(call, key).is_some())
        {
            return None;
        }
        let meta = &found.answer.entry.meta;
        let time = meta.time(call.engine.clock.now());
        if time >= meta.fresh_until() || found.answer.fallback.or(meta.provisional()).is_some() {
            return None;
        } else if !values.can_compare() {
            if !call.function.stats.is_incomparable.swap(true, Relaxed) {
                call.fault(Phase::Audit, Error::NotComparable);
                if call.engine.settings.audit.panics {
                    tell_tester(format_args!(
                        "`{}`: {}",
                        call.function.name(),
                        Error::NotComparable
                    ));
                }
            }
            return None;
        }
        let (answer, age) = (found.answer.clone(), time.since(meta.loaded_at));
        Some(Self { call: Arc::clone(call), answer, source, age, is_composed: false })
    }

    /// For a hit whose body is about to run.
    pub(super) fn count(&self) {
        self.call.function.stats.count(Counter::Audited);
    }

    /// `truth` is what the body gave in `run`.
    pub(super) async fn judge(&mut self, run: &Load, truth: Box<AnyValue>, values: &dyn Values) {
        self.is_composed = run.notes.lock().composed;
        let (call, entry) = (&self.call, &self.answer.entry);
        // What `cache_if` refuses is a failure that the type has no other way to tell.
        let are_same = values.keeps(&*truth).and_then(|is_kept| {
            if is_kept { values.are_same(&entry.value, &*truth) } else { Ok(None) }
        });
        call.engine.discard(truth);
        let are_same = are_same.map_err(|cause| call.fault(Phase::Audit, cause));
        if are_same != Ok(Some(false)) || Box::pin(self.is_invalidated()).await {
            return;
        }
        let (function, message) = (&call.function, self.to_string());
        call.engine.recorder.mismatch(
            &function.stats,
            function.key(entry.meta.words()),
            self.age,
            &message,
        );
        assert!(!call.engine.settings.audit.panics, "{message}");
    }

    /// Whether an invalidation covers the entry by now, or is on its way.
    async fn is_invalidated(&self) -> bool {
        let (engine, meta) = (&self.call.engine, &self.answer.entry.meta);
        if let Some(tier) = &engine.tier
            && self.call.unless_sync(tier.may_be_invalidated(meta.versions().to_vec())).await
                != Some(false)
        {
            return true;
        }
        // In this order: a write stops being open only after its invalidations have been applied.
        engine.open_writes.cover(meta) || !self.answer.holds(meta.key().hash)
    }
}

/// Tags are only counted, since they hold arguments.
impl fmt::Display for Audited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (function, Self { source, age, .. }) = (&self.call.function, self);
        let (name, meta) = (function.name(), &self.answer.entry.meta);
        writeln!(
            f,
            "cache audit: `{name}` answered from {source} with a value that was {age:.1?} old, and its body now gives another. Look for:"
        )?;
        write!(
            f,
            "  - a write that changes this result and does not invalidate it, such as one to a joined table or in another `#[cache_proxy]`. The entry has "
        )?;
        match &function.prefix {
            Some(prefix) => write!(f, "the prefix {:?} and ", prefix.tag().text)?,
            None if function.family.is_none() => f.write_str("no prefix and ")?,
            None => {}
        }
        match meta.tags(TagKind::User).count() {
            0 => f.write_str("no tags")?,
            1 => f.write_str("1 tag")?,
            tags => write!(f, "{tags} tags")?,
        }
        f.write_str(": give the read and the write a tag in common\n")?;
        f.write_str("  - something that the body reads and the key lacks, such as a field of `self`, a skipped argument, a task-local, or a field that serde skips: add it to `vary`\n")?;
        if self.is_composed {
            f.write_str("  - a cached function that the body calls, and that has a `vary`, a shorter `ttl` or none: this one needs the same `vary`, and no longer a `ttl`\n")?;
        }
        f.write_str("If the value is meant to lag or to differ, or the body has an effect, set `audit = false` on it.")
    }
}
