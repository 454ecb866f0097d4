//! Where every call begins, whether it comes from an attribute, the function API or the response
//! layer. A fresh hit ends here, without waiting or allocating.

use std::any::TypeId;
use std::sync::Arc;
use std::time::Duration;

use super::{Call, Plan, Returns};
use crate::base::error::{Error, catch_panic};
use crate::engine::Handle;
use crate::entry::function::Origin;
use crate::key::{KeyRef, KeyWriter};

/// Who is calling, and on which cache.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub(crate) cache: Option<&'a Handle>,
    pub(crate) kind: TypeId,
    pub(crate) origin: Origin<'a>,
}

/// The value of a fresh hit, or else the call to [`run`](super::run).
#[inline(always)]
pub(crate) fn lookup<R, T, E>(
    Caller { cache, kind, origin }: Caller<'_>,
    returns: Returns<R, T, E>,
    write_key: impl FnOnce(&mut KeyWriter),
    write_plan: impl Fn(&mut Plan),
) -> Result<T, Arc<Call>> {
    let mut key = KeyWriter::new();
    let (is_written, mut is_drawn) = (catch_panic("", || write_key(&mut key)).is_ok(), false);
    if let (true, false, Ok(words)) = (is_written, key.bypasses(), key.words())
        && let Some(value) = (returns.hit)(cache, &KeyRef::new(kind, words), &mut is_drawn)
    {
        return Ok(value);
    }
    std::hint::cold_path();
    let is_result = returns.is_result;
    let write_plan = move |plan: &mut Plan| {
        write_plan(plan);
        plan.is_drawn = is_drawn;
        // A block's or a policy's `fallback` applies wherever there can be an error.
        if !is_result {
            plan.rules.fallback = Duration::ZERO;
        }
    };
    let key = if is_written { Ok(&key) } else { Err(Error::Panicked("the key")) };
    Err(describe(Caller { cache, kind, origin }, key, returns.hides_result(), &write_plan))
}

#[inline(never)]
pub(crate) fn describe(
    caller: Caller<'_>,
    key: Result<&KeyWriter, Error>,
    hides_result: bool,
    write_plan: &dyn Fn(&mut Plan),
) -> Arc<Call> {
    let mut plan = Plan::EMPTY;
    let planned = catch_panic("an option", || write_plan(&mut plan));
    if planned.is_err() {
        // The `ttl` may be what panicked. Without one, the fault would pass for a call that has
        // no use for the cache, and go unreported.
        plan.rules.ttl.get_or_insert_default();
    }
    let bypass = key.as_ref().is_ok_and(|key| key.bypasses());
    let key = key
        .and_then(|key| Ok(KeyRef::new(caller.kind, key.words().map_err(Error::Key)?).to_owned()));
    let fault = key
        .as_ref()
        .err()
        .cloned()
        .or(planned.err())
        .or(hides_result.then_some(Error::UndeclaredResult));
    Call::new(caller, key.ok(), plan, bypass, fault)
}
