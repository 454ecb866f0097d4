//! A load's side of the remote store: what it asks for, and what it makes of a copy from there.

use std::sync::Arc;
use std::time::Duration;

use super::draft::{Draft, weigh, weight_of};
use super::{Frame, Purpose, Values};
use crate::base::error::Error;
use crate::engine::load::Answer;
use crate::engine::tier::{Codec, Fetched, ReadRequest};
use crate::entry::PollState;
use crate::invalidation::TagVersions;
use crate::stats::Phase;

/// `None` if the call does without the store.
#[inline]
pub(super) fn read_request(
    frame: &Frame,
    purpose: Purpose,
    is_patient: bool,
    values: &dyn Values,
    may_be_stale: bool,
) -> Option<(Codec, ReadRequest)> {
    let (call, rules) = (&frame.call, &frame.call.rules);
    let (codec, ttl) = (values.codec()?, rules.ttl?);
    call.address()?;
    if !call.function.is_unique {
        call.fault(Phase::Read, Error::DuplicateName);
        return None;
    }
    let reads = frame.load.refresh == 0;
    let (staleness, max_age) = match purpose {
        Purpose::Poll(period) => (Duration::ZERO, period),
        _ if may_be_stale => (rules.stale_window(), Duration::MAX),
        _ => (Duration::ZERO, Duration::MAX),
    };
    let request = ReadRequest {
        reads,
        staleness,
        max_age,
        // A copy must end with the entry, and a response tells its age.
        needs_age: rules.local_ttl != Some(Duration::ZERO)
            || !rules.grace().is_zero()
            || rules.bg_update.is_some()
            || call.route.is_some()
            || call
                .context
                .load
                .iter()
                .flat_map(|it| it.chain())
                .any(|it| it.notes.lock().inherits_ttl),
        keep: (purpose != Purpose::Peek)
            .then(|| ttl.max(rules.none_ttl.unwrap_or(ttl)).saturating_add(rules.grace())),
        max_wait: if is_patient && reads && !call.is_batched {
            rules.max_wait
        } else {
            Duration::ZERO
        },
    };
    Some((codec, request))
}

/// Makes an entry of the store's copy.
pub(super) fn adopt(
    frame: &Frame,
    values: &dyn Values,
    codec: Codec,
    copy: Fetched,
    is_for_memory: bool,
    poll_state: Option<Arc<PollState>>,
) -> Result<Answer, Error> {
    let Frame { call, load, .. } = frame;
    let Fetched { value, versions, now, loaded_at, fresh_until, keep_until } = copy;
    let declared = || TagVersions::from(load.notes.lock().versions.as_slice());
    let versions = versions.map_or_else(declared, |it| it.as_slice().into());
    let draft = Draft {
        now,
        loaded_at,
        fresh_until,
        keep_until,
        ends_by: fresh_until,
        is_for_memory,
        weight: weigh(call, values, &*value, weight_of(&versions))?,
        versions,
        overdue: false,
        provisional: None,
        poll_state,
    };
    let entry = (codec.store)(value, draft.into_meta(frame, values))?;
    let is_fallback = now.time >= fresh_until.plus(call.rules.swr);
    let fallback = is_fallback.then(|| call.rules.provisional());
    Ok(Answer { fallback, ..Answer::new(entry, load.stamp()) })
}
