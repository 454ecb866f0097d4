//! Writing an entry, unless something may have invalidated it while it was loading.

use std::io;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;

use super::{Errand, records_of};
use crate::base::error::Error;
use crate::engine::tier::{Encoded, Reach, Written};
use crate::invalidation::Mark;
use crate::remote::envelope::{Envelope, Listed};
use crate::remote::names::{self, Keys};
use crate::remote::operation::operation;
use crate::remote::store::{FOREVER, Guard, Store};
use crate::stats::Phase;

/// The labels of a load at the versions that it ran under, its address first.
struct Held {
    marks: Vec<Mark>,
    /// What the address's marker holds.
    own_marker: Vec<u8>,
}

impl<S: Store> Errand<S> {
    /// Whether the value is now in the store.
    pub(super) async fn replace(&self, value: Option<Written<'_>>) -> Result<bool, Error> {
        let not_asked =
            || Error::Store(Arc::new(io::Error::other("invalidations are waiting to reach it")));
        let before =
            self.versions.as_ref().ok_or_else(not_asked)?.as_deref().map_err(Error::clone)?;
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
        before: &[NonZeroU64],
    ) -> Result<bool, Error> {
        let keep = value.keep.min(FOREVER);
        let Some(Held { marks, own_marker }) = self.held(before, keep).await? else {
            return Ok(false);
        };
        self.note_versions(|| marks.clone());
        let now = self.client.services.clock.now();
        let age = now.on(value.loaded.timeline).since(value.loaded.time);
        let listed = marks.iter().skip(self.is_guarded().into());
        let labels = listed.filter_map(|mark| Some(Listed::new(&mark.record.label, mark.version?)));
        let envelope = Envelope {
            loaded_at: now.wall().saturating_sub(age),
            lifetime: value.lifetime.min(FOREVER),
            keep,
            labels: labels.collect(),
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
        let (store, marker) = (&self.client.store, Keys::markers([&self.address().label]));
        let write = operation!(async {
            if self.is_guarded() {
                store
                    .set_guarded(
                        self.key(),
                        &bytes,
                        rest,
                        Guard::new(marker.list()[0], &own_marker),
                    )
                    .await
            } else {
                store.set(self.key(), &bytes, rest).await.map(|()| true)
            }
        });
        let written = self.run(Phase::Write, write).await;
        if matches!(written, Err(Error::Timeout(_))) {
            // It may yet arrive, and would then seem younger than it is.
            let address = vec![self.address().label.clone()];
            drop(Arc::clone(&self.client).invalidate(address, Reach::Store));
        }
        written
    }

    /// Without broadcast, gives a value that is in memory only the versions that it dates from.
    /// Where those are not all known, it gets one that keeps what is built on it out of the store.
    pub(super) fn note_unstored(&self) {
        let is_composed = self.load.notes.lock().composed;
        self.note_versions(|| match &self.versions {
            Some(Ok(before)) if !is_composed => self
                .declared
                .iter()
                .cloned()
                .zip(before)
                .map(|(record, &it)| Mark::at(record, it))
                .collect(),
            _ => vec![Mark::at(Arc::clone(&self.client.all), Mark::CONFLICT)],
        });
    }

    fn note_versions(&self, marks: impl FnOnce() -> Vec<Mark>) {
        if self.link.is_absent() {
            for mark in &marks() {
                self.load.notes.lock().marks.add(mark);
            }
        }
    }

    /// The version of each of the load's labels, if none can have changed since it began.
    async fn held(&self, before: &[NonZeroU64], keep: Duration) -> Result<Option<Held>, Error> {
        let records = records_of(&self.load, &self.client.all);
        let labels = || records.iter().map(|record| &record.label);
        let markers = Keys::markers(labels());
        let mut claimed =
            self.claim(Phase::Write, &markers, keep.saturating_add(Duration::from_secs(1))).await?;
        let current: Vec<_> = claimed.iter().map(|marker| names::version(marker)).collect();

        let (is_unchanged, is_composed) = {
            let notes = self.load.notes.lock();
            let inherited = notes
                .marks
                .as_slice()
                .iter()
                .filter_map(|mark| Some((&mark.record.label, mark.version?)));
            let current: HashMap<_, _> = labels().zip(&current).collect();
            let mut known = self.declared().zip(before.iter().copied()).chain(inherited);
            (known.all(|(label, version)| current.get(label) == Some(&&version)), notes.composed)
        };
        // The marker of a label that turned up late was read too late to show a change, and a
        // nested value may have come from memory that had yet to hear of one.
        let held = is_unchanged
            && (!is_composed || self.heard_everything(before).await?)
            && self.load.holds();
        let marks = records.into_iter().zip(current).map(|(record, it)| Mark::at(record, it));
        Ok(held.then(|| Held { marks: marks.collect(), own_marker: claimed.swap_remove(0) }))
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
