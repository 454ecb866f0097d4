//! One load's dealings with the store: read, take a turn, and write.

mod read;
mod write;

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use once_cell::sync::Lazy;
use tokio::time::Instant;

use super::client::Client;
use super::lease::{Lease, WAIVED};
use super::link::Link;
use super::names;
use super::store::{FOREVER, Store, StoreError};
use crate::clock::sleep;
use crate::error::Error;
use crate::load::Load;
use crate::stats::Phase;
use crate::tags::Label;
use crate::tier::{self, Codec, Fetched, Wish, Written};

/// How long markers are kept for a load to end. A slower one is just not stored.
const TIME_TO_LOAD: Duration = Duration::from_mins(5);
/// The write extends the markers, so a load that stores nothing need not leave them for long.
const LONGEST_CLAIM: Duration = Duration::from_hours(24);
/// The pauses between looks at another process's load.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LAST_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Errand<S> {
    client: Arc<Client<S>>,
    link: Arc<Link<S>>,
    load: Arc<Load>,
    codec: Codec,
    key: String,
    /// The labels that are known before the body runs.
    declared: Vec<Label>,
    /// Their versions from before the body, and without broadcast that of [`names::ANY`] after them.
    versions: Result<Vec<NonZeroU64>, Error>,
    found_any: bool,
    lease: Option<Lease>,
}

impl<S: Store> Errand<S> {
    pub(super) fn new(
        client: Arc<Client<S>>,
        link: Arc<Link<S>>,
        load: Arc<Load>,
        address: &Label,
        codec: Codec,
    ) -> Self {
        static NOT_ASKED: Lazy<Error> = Lazy::new(|| {
            Error::Store(Arc::new(std::io::Error::other("invalidations are waiting to reach it")))
        });
        let key = names::entry(address, load.function.family.map(|(_, value_type)| value_type));
        let versions = Err(NOT_ASKED.clone());
        Self {
            declared: labels_of(&load),
            client,
            link,
            load,
            codec,
            key,
            versions,
            found_any: false,
            lease: None,
        }
    }

    async fn run<T>(
        &self,
        phase: Phase,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, Error> {
        self.client.run(Some(&self.load.function.tally), phase, operation).await
    }

    fn fault(&self, phase: Phase, cause: Error) {
        self.client.services.recorder.fault(Some(&self.load.function.tally), phase, cause);
    }

    /// The versions of `markers`, which are made if need be, and last for `keep`.
    async fn claim(
        &self,
        phase: Phase,
        markers: &[String],
        keep: Duration,
    ) -> Result<Vec<NonZeroU64>, Error> {
        let fresh = format!("{:016x}", names::unique());
        let claim = async {
            one_each(
                self.client
                    .store
                    .get_or_set_many(markers, fresh.as_bytes(), keep.min(FOREVER))
                    .await?,
                markers,
            )
        };
        Ok(self.run(phase, claim).await?.iter().map(|marker| names::version(marker)).collect())
    }

    /// Reads until there is a value that will do, or it is this load's turn to make one. `best` is
    /// left with the last value that was read.
    async fn take_turn(&mut self, wish: Wish<'_>, best: &mut Option<Fetched>) -> Result<(), Error> {
        let began = Instant::now();
        let mut pause = FIRST_PAUSE;
        loop {
            if let Some(will_do) = wish.will_do {
                if !self.client.services.tasks.can_spawn() && self.client.outbox.has_waiting() {
                    self.client.send(&self.client.outbox.waiting()).await?;
                }
                let Some(untrusted) = self.client.outbox.untrusted() else { return Ok(()) };
                *best = self.read(&untrusted).await?;
                if best.as_ref().is_some_and(will_do) {
                    self.lease = None;
                    return Ok(());
                }
            }
            let Some(keep) = wish.keep.filter(|_| self.lease.is_none()) else { return Ok(()) };

            // Read before the body, so that an invalidation during the body changes them.
            let any = self.link.is_absent().then(|| names::ANY.to_owned());
            let markers: Vec<_> = self.declared.iter().map(names::marker).chain(any).collect();
            let versions =
                self.claim(Phase::Read, &markers, keep.min(LONGEST_CLAIM) + TIME_TO_LOAD).await?;
            let lease_key = names::lease(&self.key, &versions[..self.declared.len()]);
            self.versions = Ok(versions);

            let may_wait = began.elapsed() < wish.max_wait
                && !keep.is_zero()
                && self.client.services.tasks.can_spawn();
            let Some(lifetime) = self.client.settings.lease.filter(|_| may_wait) else {
                return Ok(());
            };
            // With the lease, it reads once more: its last holder may have written just now.
            self.lease = Lease::try_take(
                &self.client,
                &self.load.function.tally,
                lease_key.clone(),
                lifetime,
                wish.max_wait,
            )
            .await?;
            if self.lease.is_none() {
                let holder = self
                    .run(Phase::Read, async { self.client.store.get(&lease_key).await })
                    .await?;
                if holder.is_some_and(|holder| holder == WAIVED) {
                    return Ok(());
                }
                sleep(pause).await;
                pause = (2 * pause).min(LAST_PAUSE);
            }
        }
    }
}

impl<S: Store> tier::Errand for Errand<S> {
    fn fetch<'a>(&'a mut self, wish: Wish<'a>) -> BoxFuture<'a, Option<Fetched>> {
        Box::pin(async move {
            let mut best = None;
            if let Err(cause) = self.take_turn(wish, &mut best).await {
                self.versions = Err(cause);
            }
            best
        })
    }

    fn write<'a>(&'a mut self, value: Option<Written<'a>>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let written = self.replace(value).await;
            if written.as_ref().is_ok_and(|is_stored| *is_stored) {
                self.lease = None;
            } else {
                self.note_unstored();
                self.leave_empty_handed();
            }
            written.map(drop)
        })
    }

    fn leave_empty_handed(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.waive();
        }
    }

    fn found_any(&self) -> bool {
        self.found_any
    }
}

/// All that covers a load so far, the cache as a whole included.
fn labels_of(load: &Load) -> Vec<Label> {
    let notes = load.notes.lock();
    let marks = notes.marks.as_slice();
    let mut labels = Vec::with_capacity(marks.len() + 2);
    labels.extend(marks.iter().map(|mark| mark.record.label.clone()));
    for implied in
        load.function.prefix.iter().map(|prefix| prefix.label.clone()).chain([Label::all()])
    {
        if !labels.contains(&implied) {
            labels.push(implied);
        }
    }
    labels
}

fn one_each<T>(values: Vec<T>, keys: &[String]) -> Result<Vec<T>, StoreError> {
    if values.len() == keys.len() {
        Ok(values)
    } else {
        Err("it did not give one value for each key".into())
    }
}
