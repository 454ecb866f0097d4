//! Writing an entry, unless something may have invalidated it while it was loading.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use futures_util::future::join;

use super::{Claimed, RemoteLoad, versions_of};
use crate::base::error::Error;
use crate::engine::tier::{Encoded, Recipients, Written};
use crate::invalidation::TagVersion;
use crate::remote::envelope::{Envelope, Listed};
use crate::remote::names::{self, Keys};
use crate::remote::operation::operation;
use crate::remote::store::{FOREVER, Guard, Store};
use crate::stats::Phase;

/// How much longer than an entry its markers last.
const SPARE: Duration = Duration::from_secs(1);

/// A write that has timed out, or whose caller has gone. It may yet arrive, and would then seem
/// younger than it is.
struct Unconfirmed<'a, S: Store>(Option<&'a RemoteLoad<S>>);

impl<S: Store> Drop for Unconfirmed<'_, S> {
    fn drop(&mut self) {
        if let Some(load) = self.0 {
            let address = vec![load.address().tag().clone()];
            drop(Arc::clone(&load.client).invalidate(address, Recipients::Store));
        }
    }
}

impl<S: Store> RemoteLoad<S> {
    /// Whether the value is now in the store.
    pub(super) async fn replace(&self, value: Option<Written<'_>>) -> Result<bool, Error> {
        let not_asked = || Error::store("invalidations are waiting to reach it");
        let before = self.claimed.as_ref().ok_or_else(not_asked)?.as_ref().map_err(Error::clone)?;
        let encoded = value
            .map(|value| {
                (self.codec.encode)(value.value, value.differs).map(|encoded| (value, encoded))
            })
            .transpose();
        let is_stored = match &encoded {
            Ok(Some((value, encoded))) => self.store(value, encoded, before).await?,
            Ok(None) => false,
            Err(cause) => {
                self.fault(Phase::Write, cause.clone());
                false
            }
        };
        // A value that is not stored still supersedes the old one. What an invalidated load would
        // find there is dead already, or newer.
        if !is_stored && self.load.holds() {
            self.run(
                Phase::Write,
                operation!(async { self.client.store.delete(self.key()).await }),
            )
            .await?;
        }
        encoded.map(|_| is_stored)
    }

    async fn store(
        &self,
        value: &Written<'_>,
        encoded: &Encoded<Vec<u8>>,
        before: &Claimed,
    ) -> Result<bool, Error> {
        let keep = value.keep.min(FOREVER);
        if !self.client.is_native() || self.load.notes.lock().composed {
            let Some(versions) = self.held(&before.versions, keep).await? else { return Ok(false) };
            return self.put(value, encoded, versions, &before.own_marker).await;
        } else if !self.load.holds() {
            return Ok(false);
        }
        // With no tag but the declared ones, the write need not wait for their markers: if one has
        // changed, the entry is dead as it arrives.
        let versions =
            self.declared.iter().zip(&before.versions).map(|(it, &at)| it.clone().at(at));
        let skipped = usize::from(self.is_guarded());
        let markers = Keys::markers(self.declared().skip(skipped));
        let extend = self.claim(&markers, names::unique(), keep.saturating_add(SPARE));
        let (current, written) =
            join(extend, self.put(value, encoded, versions.collect(), &before.own_marker)).await;
        let is_unchanged = |(marker, &version): (&Vec<u8>, _)| names::version(marker) == version;
        Ok(written? && current?.iter().zip(&before.versions[skipped..]).all(is_unchanged))
    }

    /// `versions` are those that the load ran under, its address first.
    async fn put(
        &self,
        value: &Written<'_>,
        encoded: &Encoded<Vec<u8>>,
        versions: Vec<TagVersion>,
        own_marker: &[u8],
    ) -> Result<bool, Error> {
        let keep = value.keep.min(FOREVER);
        self.note_versions(|| versions.clone());
        let now = self.client.services.clock.now();
        let age = now.on(value.loaded.timeline).since(value.loaded.time);
        let listed = versions.iter().skip(self.is_guarded().into());
        let tags = listed.filter_map(|version| Some(Listed::new(version.tag(), version.remote?)));
        let envelope = Envelope {
            loaded_at: now.wall().saturating_sub(age),
            lifetime: value.lifetime.min(FOREVER),
            keep,
            tags: tags.collect(),
            value: Encoded {
                format: encoded.format,
                bytes: &encoded.bytes,
                fingerprint: encoded.fingerprint,
            },
        };
        let (bytes, rest) = (envelope.to_bytes(self.key())?, keep.saturating_sub(age));
        if rest < Duration::from_millis(1) {
            return Ok(false);
        }
        let (store, marker) = (&self.client.store, Keys::markers([self.address().tag()]));
        let write = operation!(async {
            if self.is_guarded() {
                store
                    .set_guarded(self.key(), &bytes, rest, Guard::new(marker.list()[0], own_marker))
                    .await
            } else {
                store.set(self.key(), &bytes, rest).await.map(|()| true)
            }
        });
        let mut unconfirmed = Unconfirmed(Some(self));
        let written = self.run(Phase::Write, write).await;
        unconfirmed.0.take_if(|_| !matches!(written, Err(Error::Timeout(_))));
        written
    }

    /// Without broadcast, gives a value that is in memory only the versions that it dates from.
    /// Where those are not all known, it gets one that keeps what is built on it out of the store.
    pub(super) fn note_unstored(&self) {
        let is_composed = self.load.notes.lock().composed;
        self.note_versions(|| match &self.claimed {
            Some(Ok(before)) if !is_composed => self
                .declared
                .iter()
                .cloned()
                .zip(&before.versions)
                .map(|(version, &it)| version.at(it))
                .collect(),
            _ => vec![self.client.all.clone().at(TagVersion::CONFLICT)],
        });
    }

    fn note_versions(&self, versions: impl FnOnce() -> Vec<TagVersion>) {
        if self.link.is_absent() {
            for version in &versions() {
                self.load.notes.lock().versions.add(version);
            }
        }
    }

    /// The version of each of the load's tags, if none can have changed since it began.
    async fn held(
        &self,
        before: &[NonZeroU64],
        keep: Duration,
    ) -> Result<Option<Vec<TagVersion>>, Error> {
        let all_versions = versions_of(&self.load, &self.client.all);
        let tags = || all_versions.iter().map(TagVersion::tag);
        let markers = Keys::markers(tags());
        let claimed = self.claim(&markers, names::unique(), keep.saturating_add(SPARE)).await?;
        let current: Vec<_> = claimed.iter().map(|marker| names::version(marker)).collect();

        let (is_unchanged, is_composed) = {
            let notes = self.load.notes.lock();
            let inherited = notes
                .versions
                .as_slice()
                .iter()
                .filter_map(|version| Some((version.tag(), version.remote?)));
            let current: HashMap<_, _> = tags().zip(&current).collect();
            let mut known = self.declared().zip(before.iter().copied()).chain(inherited);
            (known.all(|(tag, version)| current.get(tag) == Some(&&version)), notes.composed)
        };
        // The marker of a tag that turned up late was read too late to show a change, and a
        // nested value may have come from memory that had yet to hear of one.
        let held = is_unchanged
            && (!is_composed || self.heard_everything(before).await?)
            && self.load.holds();
        let versions = all_versions.into_iter().zip(current).map(|(version, it)| version.at(it));
        Ok(held.then(|| versions.collect()))
    }

    /// Whether this process knows of every invalidation since the load began.
    async fn heard_everything(&self, before: &[NonZeroU64]) -> Result<bool, Error> {
        if !self.link.is_absent() {
            return Ok(self.link.catch_up().await);
        }
        // Without broadcast, that can only be if there was none.
        let any = self
            .run(Phase::Write, operation!(async { self.client.store.get(names::ANY).await }))
            .await?;
        Ok(any.is_some_and(|marker| {
            before.get(self.declared.len()) == Some(&names::version(&marker))
        }))
    }
}
