//! A load's look at the remote store.

use std::sync::Arc;
use std::time::Duration;

use super::entries::{Draft, Life, weight_of};
use super::{Found, Frame, Loading, Purpose, Values};
use crate::base::error::Error;
use crate::engine::load::{Answer, LoadResult};
use crate::engine::tier::{Codec, Fetched, ReadRequest, Recipients};
use crate::singleflight::flights::Ticket;
use crate::stats::{Counter, Phase};

impl Loading {
    /// Answers from the store, or else gets ready to write to it.
    pub(super) async fn fetch(&mut self, values: &dyn Values, may_be_stale: bool) -> Option<Found> {
        let (codec, request) = self.request(values, may_be_stale)?;
        let Frame { call, load, .. } = &self.frame;
        if !request.reads && self.purpose != Purpose::Peek {
            // Before the body and not after it: then no older load in another process can write
            // over the result, and an invalidation that comes during the body still covers it.
            // A failure has been reported, and is retried.
            let _ = call.invalidate_remote(Recipients::Store)?.await;
        }
        let remote_load = call.engine.tier.as_deref()?.remote_load(Arc::clone(load), codec);
        let copy = self.remote_load.insert(remote_load).fetch(&request).await?;
        self.receive(values, codec, &request, copy)
    }

    /// What the store had, if that is good only as a fallback.
    #[cfg(feature = "http")]
    pub(crate) fn take_remote_fallback(&mut self) -> Option<Found> {
        let answer = self.remote_fallback.take()?;
        Some(Found { is_stale: true, ..Found::new(answer, Counter::Remote) })
    }

    /// `None` if the call does without the store.
    #[inline]
    fn request(&self, values: &dyn Values, may_be_stale: bool) -> Option<(Codec, ReadRequest)> {
        let (call, rules) = (&self.frame.call, &self.frame.call.rules);
        let (codec, ttl) = (values.codec()?, rules.ttl?);
        call.address()?;
        if !call.function.is_unique {
            call.fault(Phase::Read, Error::DuplicateName);
            return None;
        }
        let reads = self.frame.load.refresh == 0;
        let (staleness, max_age) = match self.purpose {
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
            keep: (self.purpose != Purpose::Peek)
                .then(|| ttl.max(rules.none_ttl.unwrap_or(ttl)).saturating_add(rules.grace())),
            max_wait: if self.is_patient && reads { rules.max_wait } else { Duration::ZERO },
        };
        Some((codec, request))
    }

    fn receive(
        &mut self,
        values: &dyn Values,
        codec: Codec,
        request: &ReadRequest,
        copy: Fetched,
    ) -> Option<Found> {
        let answers = request.is_met_by(&copy);
        let (now, is_stale) = (copy.now, copy.now.time >= copy.fresh_until);
        let is_fallback = now.time >= copy.fresh_until.plus(self.frame.call.rules.swr);
        let adopted = self.adopt(values, codec, copy, answers);
        let answer = adopted.map_err(|cause| self.frame.call.fault(Phase::Read, cause)).ok()?;
        let answer = Answer { is_fallback, ..answer };
        if !answers {
            self.remote_fallback = Some(answer);
            return None;
        }
        // A mere look must not overtake a load that is bringing something newer.
        if self.purpose != Purpose::Peek || self.ticket.is_some_and(Ticket::is_first) {
            self.settle(LoadResult::Value(answer.clone()), Some(&answer.entry), now);
        }
        Some(Found { is_stale, ..Found::new(answer, Counter::Remote) })
    }

    fn adopt(
        &self,
        values: &dyn Values,
        codec: Codec,
        copy: Fetched,
        is_for_memory: bool,
    ) -> Result<Answer, Error> {
        let (call, load) = (&self.frame.call, &self.frame.load);
        let Fetched { value, versions, now, loaded_at, fresh_until, keep_until } = copy;
        let versions = versions.unwrap_or_else(|| load.notes.lock().versions.as_slice().to_vec());
        let draft = Draft {
            life: Life {
                now,
                loaded_at,
                fresh_until,
                keep_until,
                ends_by: fresh_until,
                is_for_memory,
            },
            weight: call.weigh(values, &*value, weight_of(&versions))?,
            versions,
            overdue: false,
            provisional: false,
            poll_state: self.poll_state.clone(),
        };
        let entry = (codec.store)(value, call.meta(load, values, draft))?;
        Ok(Answer::new(entry, load.stamp()))
    }
}
