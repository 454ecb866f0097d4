//! Reading an entry, and checking that it still holds.

use std::num::NonZeroU64;

use super::{Errand, one_each};
use crate::error::Error;
use crate::remote::envelope::Envelope;
use crate::remote::{Store, Stored, names};
use crate::stats::Phase;
use crate::tags::{Kind, Label, Mark};
use crate::tier::Fetched;

impl<S: Store> Errand<S> {
    async fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Stored>>, Error> {
        self.run(Phase::Read, async { one_each(self.client.store.get_many(keys).await?, keys) })
            .await
    }

    /// The error is the store's. An entry that cannot be used is a miss, and the load writes over it.
    pub(super) async fn read(&mut self, untrusted: &[Label]) -> Result<Option<Fetched>, Error> {
        // Taken first, so that the time on the wire counts against the copy's life.
        let now = self.client.services.clock.now();
        let keys: Vec<_> =
            [self.key.clone()].into_iter().chain(self.declared.iter().map(names::marker)).collect();
        let mut found = self.get_many(&keys).await?;
        let Some(stored) = found.remove(0) else { return Ok(None) };
        self.found_any = true;
        let Ok(envelope) = Envelope::parse(&self.key, &stored.bytes)
            .map_err(|cause| self.fault(Phase::Read, cause))
        else {
            return Ok(None);
        };
        if envelope.versions.iter().any(|(label, _)| untrusted.contains(label))
            || !self.holds(&envelope, &found).await?
        {
            return Ok(None);
        }

        let age = match stored.expires_in {
            Some(rest) => envelope.keep.saturating_sub(rest),
            None => now.wall().saturating_sub(envelope.loaded_at),
        };
        if age >= envelope.keep {
            return Ok(None);
        }
        let Ok(value) =
            (self.codec.decode)(&envelope.value).map_err(|cause| self.fault(Phase::Read, cause))
        else {
            return Ok(None);
        };
        let loaded_at = now.time.minus(age);
        let (fresh_until, keep_until) =
            (loaded_at.plus(envelope.lifetime), loaded_at.plus(envelope.keep));
        Ok(Some(Fetched {
            value,
            marks: self.marks(envelope.versions),
            now,
            loaded_at,
            fresh_until,
            keep_until,
        }))
    }

    /// Whether each version in the envelope stands. `markers` are those of the declared labels.
    async fn holds(
        &self,
        envelope: &Envelope<'_>,
        markers: &[Option<Stored>],
    ) -> Result<bool, Error> {
        let stands = |marker: &Option<Stored>, version| {
            marker.as_ref().is_some_and(|it| names::version(&it.bytes) == version)
        };
        // An entry from before the function had one of its tags would escape that tag.
        let is_listed = |(label, marker)| {
            envelope.versions.iter().any(|(it, version)| it == label && stands(marker, *version))
        };
        if !self.declared.iter().zip(markers).all(is_listed) {
            return Ok(false);
        }
        let late = envelope.versions.iter().filter(|(label, _)| !self.declared.contains(label));
        let (keys, versions): (Vec<_>, Vec<_>) =
            late.map(|(label, version)| (names::marker(label), *version)).unzip();
        Ok(keys.is_empty()
            || self
                .get_many(&keys)
                .await?
                .iter()
                .zip(versions)
                .all(|(marker, version)| stands(marker, version)))
    }

    /// The marks for a value that was loaded under these versions. Without broadcast they keep
    /// the versions, so that an entry built from a copy in memory falls with the copy's source.
    pub(super) fn marks(&self, versions: Vec<(Label, NonZeroU64)>) -> Vec<Mark> {
        let (keeps_versions, function) = (self.link.is_absent(), &self.load.function);
        let is_implied = |label: &Label| {
            label.kind == Kind::All || function.prefix.as_ref().is_some_and(|it| it.label == *label)
        };
        let marks = versions.into_iter().filter(|(label, _)| keeps_versions || !is_implied(label));
        marks
            .map(|(label, version)| Mark {
                record: function.tags.record(label),
                version: keeps_versions.then_some(version),
            })
            .collect()
    }
}
