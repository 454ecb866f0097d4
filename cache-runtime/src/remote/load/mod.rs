//! One load's dealings with the store: read, take a turn, and write.

mod read;
mod turn;
mod write;

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::client::Client;
use super::lease::Lease;
use super::link::Link;
use super::names::{self, Few, Keys};
use super::operation::{Operation, operation};
use super::store::{FOREVER, Store, StoreError};
use crate::base::error::Error;
use crate::engine::load::Load;
use crate::engine::tier::{self, Codec, Fetched, ReadRequest, Written};
use crate::invalidation::{Tag, TagKind, TagVersion};
use crate::stats::Phase;

pub(super) struct RemoteLoad<S> {
    client: Arc<Client<S>>,
    link: Arc<Link<S>>,
    load: Arc<Load>,
    codec: Codec,
    /// The entry's key, unless that is the address.
    typed_key: Option<String>,
    /// The tags that are known before the body runs, the address first.
    declared: Few<TagVersion>,
    claimed: Option<Result<Claimed, Error>>,
    found_any: bool,
    lease: Option<Lease>,
}

/// The markers as they were before the body.
struct Claimed {
    /// Those of the declared tags, and without broadcast that of [`names::ANY`] after them.
    versions: Vec<NonZeroU64>,
    /// What the address's marker holds.
    own_marker: Vec<u8>,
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
            claimed: None,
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

    /// The values of `markers`, which last for `keep`. Those that are missing get `fresh`.
    async fn claim(
        &self,
        markers: &Keys,
        fresh: u64,
        keep: Duration,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let (markers, fresh) = (markers.list(), fresh.to_le_bytes());
        let claim = operation!(async {
            let found =
                self.client.store.get_or_set_many(&markers, &fresh, keep.min(FOREVER)).await?;
            one_each(&found, &markers).map(|()| found)
        });
        self.run(Phase::Write, claim).await
    }
}

impl<S: Store> tier::RemoteLoad for RemoteLoad<S> {
    fn fetch<'a>(&'a mut self, request: &'a ReadRequest) -> BoxFuture<'a, Option<Fetched>> {
        Box::pin(async move {
            let mut best = None;
            if let Err(cause) = self.take_turn(request, &mut best).await {
                self.claimed = Some(Err(cause));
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
