//! From a miss in the store to this process's turn to load.
//!
//! A load needs its markers, then the lease for their versions, and then one more look at the entry.
//! With a store that keeps requests in order, all three go in one round trip: the first read has
//! shown the markers that exist, and the others will most likely get this load's own value.

use std::num::NonZeroU64;
use std::time::Duration;

use futures_util::future::{OptionFuture, join};
use tokio::time::Instant;

use super::read::Read;
use super::{Claimed, RemoteLoad};
use crate::base::clock::sleep;
use crate::base::error::Error;
use crate::engine::tier::{Fetched, ReadRequest};
use crate::remote::lease::{Lease, WAIVED};
use crate::remote::names::{self, Keys};
use crate::remote::store::{Store, TIME_TO_LOAD};

/// The write extends the markers that reads need, so a load that stores nothing need not leave
/// them for long.
const LONGEST_CLAIM: Duration = Duration::from_hours(24);
/// The pauses between looks at another process's load.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LAST_PAUSE: Duration = Duration::from_millis(50);
/// A lease may just lapse, long after its holder has written. So the entry is read this often too.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// The wait for other processes, over all its rounds.
struct Waiting {
    began: Instant,
    pause: Duration,
}

impl<S: Store> RemoteLoad<S> {
    /// Reads until there is a value that will do, or it is this load's turn to make one. `best` is
    /// left with the last value that was read.
    pub(super) async fn take_turn(
        &mut self,
        request: &ReadRequest,
        best: &mut Option<Fetched>,
    ) -> Result<(), Error> {
        let mut waiting = None;
        loop {
            let mut markers = None;
            if request.reads {
                let client = &self.client;
                if client.outbox.has_waiting() && !client.services.tasks.can_spawn() {
                    Box::pin(client.send(&client.outbox.waiting())).await?;
                }
                // Until an invalidation has landed, the entries that it covers are left alone. So
                // are all others, in a store that fails as a whole.
                if client.outbox.is_stuck()
                    && (!client.is_native() || client.outbox.covers(self.declared()))
                {
                    return Ok(());
                }
                let mut read = self.read(request).await?;
                if self.keep(&mut read, request, best) {
                    return Ok(());
                }
                markers = read.markers;
            }
            let Some(keep) = request.keep else { return Ok(()) };
            let waiting = waiting
                .get_or_insert_with(|| Waiting { began: Instant::now(), pause: FIRST_PAUSE });
            // In a box, so that a hit need not make room for it.
            if !Box::pin(self.prepare(keep, request, markers, waiting, best)).await? {
                return Ok(());
            }
        }
    }

    /// Puts what was read in `best`, and returns whether it will do.
    #[inline]
    fn keep(&mut self, read: &mut Read, request: &ReadRequest, best: &mut Option<Fetched>) -> bool {
        self.found_any |= read.has_bytes;
        *best = read.copy.take();
        best.as_ref().is_some_and(|copy| request.is_met_by(copy))
    }

    /// Reads the versions that a load would run under, and asks for its lease. `true` means that
    /// another has had it, and all begins again.
    async fn prepare(
        &mut self,
        keep: Duration,
        request: &ReadRequest,
        seen: Option<Vec<Option<NonZeroU64>>>,
        waiting: &mut Waiting,
        best: &mut Option<Fetched>,
    ) -> Result<bool, Error> {
        let client = &self.client;
        let is_patient = waiting.began.elapsed() < request.max_wait
            && !keep.is_zero()
            && client.services.tasks.can_spawn();
        let (lifetime, fresh) = (client.settings.lease.filter(|_| is_patient), names::unique());
        let ours = names::version(&fresh.to_le_bytes());
        let guess = seen.map(|seen| {
            let versions: Vec<_> = seen.into_iter().map(|it| it.unwrap_or(ours)).collect();
            names::lease(self.key(), &versions)
        });

        // Read before the body, so that an invalidation during the body changes them.
        let mut markers = Keys::markers(self.declared());
        if self.link.is_absent() {
            markers.push(names::ANY);
        }
        let claim = self.claim(&markers, fresh, keep.min(LONGEST_CLAIM) + TIME_TO_LOAD);
        let early =
            guess.as_deref().zip(lifetime).map(|(key, it)| self.ask_for_lease(key, it, request));
        let (claimed, early) = join(claim, OptionFuture::from(early)).await;
        let mut claimed = claimed?;
        let versions: Vec<_> = claimed.iter().map(|marker| names::version(marker)).collect();
        let declared = versions[..self.declared.len()].to_vec();
        self.claimed = Some(Ok(Claimed { versions, own_marker: claimed.swap_remove(0) }));

        let Some(lifetime) = lifetime else { return Ok(false) };
        let key = names::lease(self.key(), &declared);
        let (lease, mut read) = match early.filter(|_| guess.as_ref() == Some(&key)) {
            Some(asked) => asked?,
            None => self.ask_for_lease(&key, lifetime, request).await?,
        };
        if read.as_mut().is_some_and(|read| self.keep(read, request, best)) {
            return Ok(false);
        } else if lease.is_some() {
            self.lease = lease;
            return Ok(false);
        }
        self.wait_for_holder(&key, &declared, request.max_wait, waiting).await
    }

    /// With the entry as it is then, since the lease's last holder may have written just now.
    async fn ask_for_lease(
        &self,
        key: &str,
        lifetime: Duration,
        request: &ReadRequest,
    ) -> Result<(Option<Lease>, Option<Read>), Error> {
        let stats = &self.load.function.stats;
        let take = Lease::try_take(&self.client, stats, key, lifetime, request.max_wait);
        if self.client.is_native() {
            let (lease, read) = join(take, self.read(request)).await;
            return Ok((lease?, Some(read?)));
        }
        let Some(lease) = take.await? else { return Ok((None, None)) };
        Ok((Some(lease), Some(self.read(request).await?)))
    }

    /// Watches the lease, and the entry only while there is none: a dead one may be large. `false`
    /// means that the holder has stored nothing, and this load need not wait for a turn.
    async fn wait_for_holder(
        &self,
        lease: &str,
        versions: &[NonZeroU64],
        max_wait: Duration,
        waiting: &mut Waiting,
    ) -> Result<bool, Error> {
        let mut keys = Keys::new();
        keys.push(lease);
        self.declared().for_each(|tag| keys.push_marker(tag));
        if self.client.is_native() && !self.found_any {
            // The holder may exit between its write and its release.
            keys.push(self.key());
        }
        let (began, mut has_paused) = (Instant::now(), false);
        loop {
            let values = self.get(&keys, false).await?.values;
            let Some((holder, rest)) = values.split_first() else { return Ok(true) };
            let (markers, entry) = rest.split_at(self.declared.len());
            if holder.as_deref() == Some(WAIVED) {
                return Ok(false);
            } else if entry.iter().any(Option::is_some) {
                return Ok(true);
            }
            let current = markers.iter().map(|marker| marker.as_deref().map(names::version));
            let is_of_use = holder.is_some() && current.eq(versions.iter().copied().map(Some));
            if has_paused && !is_of_use {
                return Ok(true);
            }
            sleep(waiting.pause).await;
            (waiting.pause, has_paused) = ((2 * waiting.pause).min(LAST_PAUSE), true);
            let may_lapse = !self.client.is_native();
            if waiting.began.elapsed() >= max_wait
                || (may_lapse && (!self.found_any || began.elapsed() >= LOOK_AGAIN))
            {
                return Ok(true);
            }
        }
    }
}
