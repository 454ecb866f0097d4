//! Reading an entry, and checking that it still holds.

use std::pin::pin;
use std::sync::Arc;

use super::{Errand, Versions, one_each};
use crate::error::Error;
use crate::remote::envelope::{Envelope, Listed};
use crate::remote::names::{self, Keys};
use crate::remote::{Store, Stored};
use crate::stats::Phase;
use crate::tags::{Kind, Label, Mark, Record};
use crate::tier::Fetched;

fn stands(marker: Option<&Vec<u8>>, listed: &Listed<'_>) -> bool {
    marker.is_some_and(|marker| names::version(marker) == listed.version)
}

impl<S: Store> Errand<S> {
    async fn get(&self, keys: &Keys, with_lifetime: bool) -> Result<Stored, Error> {
        let (store, keys) = (&self.client.store, keys.list());
        let get = pin!(async {
            let stored = if with_lifetime {
                store.get_with_lifetime(&keys).await?
            } else {
                Stored::new(store.get_many(&keys).await?)
            };
            one_each(&stored.values, &keys).map(|()| stored)
        });
        self.run(Phase::Read, get).await
    }

    /// The error is the store's. An entry that cannot be used is a miss, and the load writes over it.
    pub(super) async fn read(
        &mut self,
        untrusted: &[Label],
        mut needs_age: bool,
    ) -> Result<Option<Fetched>, Error> {
        let mut keys = Keys::new();
        keys.push(self.key());
        self.declared().for_each(|label| keys.push_marker(label));
        loop {
            // Taken first, so that the time on the wire counts against the copy's life.
            let now = self.client.services.clock.now();
            let Stored { values, expires_in } = self.get(&keys, needs_age).await?;
            let [Some(bytes), markers @ ..] = &values[..] else { return Ok(None) };
            self.found_any = true;
            let unusable = |cause| self.fault(Phase::Read, cause);
            let Ok(envelope) = Envelope::parse(self.key(), bytes).map_err(unusable) else {
                return Ok(None);
            };
            let age = match expires_in {
                Some(rest) => envelope.keep.saturating_sub(rest),
                None => now.wall().saturating_sub(envelope.loaded_at),
            };
            // An entry that the store drops as soon as it is stale is fresh while it is there,
            // whatever the hosts' clocks say. Only of another does the store have to tell the age.
            let is_fresh = envelope.keep <= envelope.lifetime && age < envelope.keep;
            if !is_fresh && !std::mem::replace(&mut needs_age, true) {
                continue;
            }
            let Some(mut versions) = self.declared_versions(&envelope, markers) else {
                return Ok(None);
            };
            let has_late = versions.len() < envelope.labels.len();
            if age >= envelope.keep
                || (has_late && !Box::pin(self.add_late(&envelope, &mut versions)).await?)
                || versions.iter().any(|(record, _)| untrusted.contains(&record.label))
            {
                return Ok(None);
            }
            let Ok(value) = (self.codec.decode)(&envelope.value).map_err(unusable) else {
                return Ok(None);
            };
            let loaded_at = now.time.minus(age);
            return Ok(Some(Fetched {
                value,
                marks: self.marks(versions),
                now,
                loaded_at,
                fresh_until: loaded_at.plus(envelope.lifetime),
                keep_until: loaded_at.plus(envelope.keep),
            }));
        }
    }

    /// `None` unless the envelope lists each declared label at the version in its marker. An entry
    /// from before the function had one of its tags would escape that tag.
    fn declared_versions(
        &self,
        envelope: &Envelope<'_>,
        markers: &[Option<Vec<u8>>],
    ) -> Option<Versions> {
        let mut versions = Vec::with_capacity(markers.len());
        for (record, marker) in self.declared.iter().zip(markers) {
            let listed = envelope.labels.iter().find(|listed| listed.is(&record.label))?;
            versions.push(
                stands(marker.as_ref(), listed).then(|| (Arc::clone(record), listed.version))?,
            );
        }
        Some(versions)
    }

    /// Adds the labels that turned up during the entry's load. `false` if one has fallen.
    async fn add_late(
        &self,
        envelope: &Envelope<'_>,
        versions: &mut Versions,
    ) -> Result<bool, Error> {
        let is_late = |listed: &&Listed<'_>| !self.declared().any(|label| listed.is(label));
        let late: Vec<_> = envelope.labels.iter().filter(is_late).collect();
        let labels = late.iter().map(|listed| listed.label());
        let Some(labels) = labels.collect::<Option<Vec<_>>>() else { return Ok(false) };
        let markers = self.get(&Keys::markers(&labels), false).await?.values;
        if !markers.iter().zip(&late).all(|(marker, listed)| stands(marker.as_ref(), listed)) {
            return Ok(false);
        }
        let records = labels.into_iter().map(|label| self.load.function.tags.record(label));
        versions.extend(records.zip(late.iter().map(|listed| listed.version)));
        Ok(true)
    }

    /// The marks for a value that was loaded under these versions. Without broadcast they keep
    /// the versions, so that an entry built from a copy in memory falls with the copy's source.
    pub(super) fn marks(&self, versions: Versions) -> Vec<Mark> {
        let (keeps_versions, prefix) = (self.link.is_absent(), self.load.function.prefix.as_ref());
        let is_implied = |record: &Arc<Record>| {
            record.label.kind == Kind::All || prefix.is_some_and(|it| Arc::ptr_eq(it, record))
        };
        let marks =
            versions.into_iter().filter(|(record, _)| keeps_versions || !is_implied(record));
        marks
            .map(|(record, version)| Mark { record, version: keeps_versions.then_some(version) })
            .collect()
    }
}
