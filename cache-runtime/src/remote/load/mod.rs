//! One load's dealings with the store: read, take a turn, and write.

mod read;
mod write;

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::client::Client;
use super::lease::{Lease, WAIVED};
use super::link::Link;
use super::names::{self, Few, Keys};
use super::operation::{Operation, operation};
use super::store::{FOREVER, Store, StoreError, TIME_TO_LOAD};
use crate::base::clock::sleep;
use crate::base::error::Error;
use crate::engine::load::Load;
use crate::engine::tier::{self, Codec, Fetched, ReadRequest, Written};
use crate::invalidation::{Tag, TagKind, TagVersion};
use crate::stats::Phase;

/// The write extends the markers that reads need, so a load that stores nothing need not leave
/// them for long.
const LONGEST_CLAIM: Duration = Duration::from_hours(24);
/// The pauses between looks at another process's load.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LAST_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct RemoteLoad<S> {
    client: Arc<Client<S>>,
    link: Arc<Link<S>>,
    load: Arc<Load>,
    codec: Codec,
    /// The entry's key, unless that is the address.
    typed_key: Option<String>,
    /// The tags that are known before the body runs, the address first.
    declared: Few<TagVersion>,
    /// Their versions from before the body, and without broadcast that of [`names::ANY`] after them.
    claimed_versions: Option<Result<Vec<NonZeroU64>, Error>>,
    found_any: bool,
    lease: Option<Lease>,
}

impl<S: Store> RemoteLoad<S> {
    pub(super) fn new(
        client: Arc<Client<S>>,
        link: Arc<Link<S>>,
        load: Arc<Load>,
        codec: Codec,
    ) -> Self {
        let declared = versions_of(&load, &client.all);
        let typed = |(_, value_type)| names::typed(declared[0].tag(), value_type);
        Self {
            typed_key: load.function.family.map(typed),
            declared,
            client,
            link,
            load,
            codec,
            claimed_versions: None,
            found_any: false,
            lease: None,
        }
    }

    fn address(&self) -> &TagVersion {
        &self.declared[0]
    }

    fn key(&self) -> &str {
        self.typed_key.as_deref().unwrap_or_else(|| &self.address().tag().text)
    }

    /// Whether the call's own marker guards the write, so that reads can do without it. That rests
    /// on an invalidation deleting the entry too, which it cannot if the key depends on a type.
    fn is_guarded(&self) -> bool {
        self.client.settings.guards_writes && self.typed_key.is_none()
    }

    fn declared(&self) -> impl Iterator<Item = &Tag> {
        self.declared.iter().map(TagVersion::tag)
    }

    fn run<T>(
        &self,
        phase: Phase,
        operation: Operation<'_, T>,
    ) -> impl Future<Output = Result<T, Error>> {
        self.client.run(Some(&self.load.function.stats), phase, operation)
    }

    /// Fits the tags of a value for memory. Without broadcast they keep their versions, so that an
    /// entry built from a copy in memory falls with the copy's source.
    fn for_memory(&self, mut versions: Vec<TagVersion>) -> Vec<TagVersion> {
        if !self.link.is_absent() {
            let prefix = self.load.function.prefix.as_ref();
            versions.retain_mut(|version| {
                version.remote = None;
                version.tag().kind != TagKind::All
                    && prefix.is_none_or(|it| !it.has_tag_of(version))
            });
        }
        versions
    }

    fn fault(&self, phase: Phase, cause: Error) {
        self.client.services.recorder.fault(Some(&self.load.function.stats), phase, cause);
    }

    /// The values of `markers`, which are made if need be, and last for `keep`.
    async fn claim(
        &self,
        phase: Phase,
        markers: &Keys,
        keep: Duration,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let (markers, fresh) = (markers.list(), names::unique().to_le_bytes());
        let claim = operation!(async {
            let found =
                self.client.store.get_or_set_many(&markers, &fresh, keep.min(FOREVER)).await?;
            one_each(&found, &markers).map(|()| found)
        });
        self.run(phase, claim).await
    }

    /// Reads until there is a value that will do, or it is this load's turn to make one. `best` is
    /// left with the last value that was read.
    async fn take_turn(
        &mut self,
        request: &ReadRequest,
        best: &mut Option<Fetched>,
    ) -> Result<(), Error> {
        let (mut began, mut pause) = (None, FIRST_PAUSE);
        loop {
            if request.reads {
                if self.client.outbox.has_waiting() && !self.client.services.tasks.can_spawn() {
                    Box::pin(self.client.send(&self.client.outbox.waiting())).await?;
                }
                let Some(untrusted) = self.client.outbox.untrusted() else { return Ok(()) };
                *best = self.read(&untrusted, request.needs_age).await?;
                if best.as_ref().is_some_and(|copy| request.is_met_by(copy)) {
                    self.lease = None;
                    return Ok(());
                }
            }
            let Some(keep) = request.keep.filter(|_| self.lease.is_none()) else { return Ok(()) };
            let waited = began.get_or_insert_with(Instant::now).elapsed();
            // In a box, so that a hit need not make room for it.
            if !Box::pin(self.prepare(keep, request.max_wait, waited, &mut pause)).await? {
                return Ok(());
            }
        }
    }

    /// Reads the versions that a load would run under, and asks for its lease. `true` means that
    /// the entry must be read again first.
    async fn prepare(
        &mut self,
        keep: Duration,
        max_wait: Duration,
        waited: Duration,
        pause: &mut Duration,
    ) -> Result<bool, Error> {
        // Read before the body, so that an invalidation during the body changes them.
        let mut markers = Keys::markers(self.declared());
        if self.link.is_absent() {
            markers.push(names::ANY);
        }
        let claimed =
            self.claim(Phase::Read, &markers, keep.min(LONGEST_CLAIM) + TIME_TO_LOAD).await?;
        let claimed_versions: Vec<_> =
            claimed.iter().map(|marker| names::version(marker)).collect();
        let key = names::lease(self.key(), &claimed_versions[..self.declared.len()]);
        self.claimed_versions = Some(Ok(claimed_versions));

        let client = &self.client;
        let is_patient = waited < max_wait && !keep.is_zero() && client.services.tasks.can_spawn();
        let Some(lifetime) = client.settings.lease.filter(|_| is_patient) else { return Ok(false) };
        let stats = &self.load.function.stats;
        self.lease = Lease::try_take(client, stats, key.clone(), lifetime, max_wait).await?;
        if self.lease.is_none() {
            let holder =
                self.run(Phase::Read, operation!(async { client.store.get(&key).await })).await?;
            if holder.is_some_and(|holder| holder == WAIVED) {
                return Ok(false);
            }
            sleep(*pause).await;
            *pause = (2 * *pause).min(LAST_PAUSE);
        }
        // Also with the lease: its last holder may have written just now.
        Ok(true)
    }
}

impl<S: Store> tier::RemoteLoad for RemoteLoad<S> {
    fn fetch<'a>(&'a mut self, request: &'a ReadRequest) -> BoxFuture<'a, Option<Fetched>> {
        Box::pin(async move {
            let mut best = None;
            if let Err(cause) = self.take_turn(request, &mut best).await {
                self.claimed_versions = Some(Err(cause));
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
                self.waive_lease();
            }
            written.map(drop)
        })
    }

    fn waive_lease(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.waive();
        }
    }

    fn found_any(&self) -> bool {
        self.found_any
    }
}

/// All that covers a load so far, the cache as a whole included.
#[inline]
fn versions_of(load: &Load, all: &TagVersion) -> Few<TagVersion> {
    let mut versions: Few<_> = load.notes.lock().versions.as_slice().iter().cloned().collect();
    for implied in load.function.prefix.iter().chain([all]) {
        if !versions.iter().any(|version| version.has_tag_of(implied)) {
            versions.push(implied.clone());
        }
    }
    versions
}

#[inline]
fn one_each<T>(values: &[T], keys: &[&str]) -> Result<(), StoreError> {
    if values.len() == keys.len() {
        Ok(())
    } else {
        Err("it did not give one value for each key".into())
    }
}
