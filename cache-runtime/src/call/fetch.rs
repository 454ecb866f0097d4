//! A load's look at the remote store.

use std::sync::Arc;
use std::time::Duration;

use super::entries::{Draft, Life, weight_of};
use super::{Found, Loading, Purpose, Values};
use crate::error::Error;
use crate::flights::Ticket;
use crate::load::{Answer, Ending};
use crate::stats::{Counter, Phase};
use crate::tier::{Codec, Fetched, Reach, Wish};

impl Loading {
    /// Answers from the store, or else gets ready to write to it.
    pub(super) async fn fetch(&mut self, values: &dyn Values, may_be_stale: bool) -> Option<Found> {
        let call = Arc::clone(&self.frame.call);
        let (tier, codec, ttl) = (call.engine.tier.as_deref()?, values.codec()?, call.rules.ttl?);
        call.address()?;
        if !call.function.is_unique {
            call.fault(Phase::Read, Error::DuplicateName);
            return None;
        }
        let replaces = self.frame.load.refresh > 0;
        if replaces && self.purpose != Purpose::Peek {
            // Before the body and not after it: then no older load in another process can write
            // over the result, and an invalidation that comes during the body still covers it.
            // A failure has been reported, and is retried.
            let _ = call.invalidate_remote(Reach::Store)?.await;
        }

        let (purpose, rules) = (self.purpose, &call.rules);
        let will_do = |copy: &Fetched| match purpose {
            Purpose::Poll(period) => {
                copy.now.time < copy.fresh_until.min(copy.loaded_at.plus(period))
            }
            _ if may_be_stale => copy.now.time < copy.fresh_until.plus(rules.stale_window()),
            _ => copy.now.time < copy.fresh_until,
        };
        // A copy must end with the entry, and a response tells its age.
        let needs_age = rules.local_ttl != Some(Duration::ZERO)
            || !rules.grace().is_zero()
            || rules.bg_update.is_some()
            || call.route.is_some();
        let wish = Wish {
            will_do: (!replaces).then_some(&will_do),
            needs_age,
            keep: (purpose != Purpose::Peek)
                .then(|| ttl.max(rules.none_ttl.unwrap_or(ttl)).saturating_add(rules.grace())),
            max_wait: if self.is_patient && !replaces { rules.max_wait } else { Duration::ZERO },
        };
        let errand = self.errand.insert(tier.errand(Arc::clone(&self.frame.load), codec));
        let copy = errand.fetch(wish).await?;

        let answers = will_do(&copy);
        let (now, is_stale) = (copy.now, copy.now.time >= copy.fresh_until);
        let answer =
            self.adopt(values, codec, copy).map_err(|cause| call.fault(Phase::Read, cause)).ok()?;
        if !answers {
            self.spare = Some(answer);
            return None;
        }
        // A mere look must not overtake a load that is bringing something newer.
        if purpose != Purpose::Peek || self.ticket.is_some_and(Ticket::is_first) {
            self.settle(Ending::Value(answer.clone()), Some(&answer.entry), now);
        }
        Some(Found { is_stale, ..Found::new(answer, Counter::Remote) })
    }

    fn adopt(&self, values: &dyn Values, codec: Codec, copy: Fetched) -> Result<Answer, Error> {
        let (call, load) = (&self.frame.call, &self.frame.load);
        let Fetched { value, marks, now, loaded_at, fresh_until, keep_until } = copy;
        let draft = Draft {
            life: Life { now, loaded_at, fresh_until, keep_until },
            weight: call.weigh(values, &*value, weight_of(&marks))?,
            marks,
            overdue: false,
            warm: self.warm.clone(),
        };
        let entry = (codec.store)(value, call.meta(load, draft))?;
        Ok(Answer { entry, current_at: load.stamp() })
    }
}
