//! Reading an entry, and checking that it still holds.

use std::sync::Arc;

use super::{Errand, one_each};
use crate::base::error::Error;
use crate::engine::tier::Fetched;
use crate::invalidation::{Kind, Label, Mark, Record};
use crate::remote::envelope::{Envelope, Listed};
use crate::remote::names::{self, Keys};
use crate::remote::operation::operation;
use crate::remote::{Store, Stored};
use crate::stats::Phase;

#[inline]
fn stands(marker: Option<&Vec<u8>>, listed: &Listed<'_>) -> bool {
    marker.is_some_and(|marker| names::version(marker) == listed.version)
}

impl<S: Store> Errand<S> {
    /// The declared labels whose markers are read with the entry.
    fn checked(&self) -> &[Arc<Record>] {
        &self.declared[usize::from(self.is_guarded())..]
    }

    async fn get(&self, keys: &Keys, with_lifetime: bool) -> Result<Stored, Error> {
        let (store, keys) = (&self.client.store, keys.list());
        let get = operation!(async {
            let stored = if with_lifetime {
                store.get_many_with_expiry(&keys).await?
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
        self.checked().iter().for_each(|record| keys.push_marker(&record.label));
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
            // An entry that the store drops as soon as it is stale is fresh while it is there.
            // Of any other, or if this host's clock disagrees, the store has to tell the age.
            let is_fresh = envelope.keep <= envelope.lifetime && age < envelope.keep;
            if !is_fresh && !std::mem::replace(&mut needs_age, true) {
                continue;
            }
            if age >= envelope.keep {
                return Ok(None);
            }
            let mut marks = None;
            if !(untrusted.is_empty() && self.is_as_declared(&envelope, markers)) {
                marks = Box::pin(self.marks(&envelope, markers, untrusted)).await?;
                if marks.is_none() {
                    return Ok(None);
                }
            }
            let Ok(value) = (self.codec.decode)(&envelope.value).map_err(unusable) else {
                return Ok(None);
            };
            let loaded_at = now.time.minus(age);
            return Ok(Some(Fetched {
                value,
                marks,
                now,
                loaded_at,
                fresh_until: loaded_at.plus(envelope.lifetime),
                keep_until: loaded_at.plus(envelope.keep),
            }));
        }
    }

    /// Whether [`Self::marks`] would just give those of the call, as it does for most hits.
    fn is_as_declared(&self, envelope: &Envelope<'_>, markers: &[Option<Vec<u8>>]) -> bool {
        let checked = self.checked();
        !self.link.is_absent()
            && envelope.labels.len() == checked.len()
            && envelope.labels.iter().zip(checked).zip(markers).all(|((listed, record), marker)| {
                listed.is(&record.label) && stands(marker.as_ref(), listed)
            })
    }

    /// The entry's marks, unless one of its labels has fallen or is `untrusted`.
    async fn marks(
        &self,
        envelope: &Envelope<'_>,
        markers: &[Option<Vec<u8>>],
        untrusted: &[Label],
    ) -> Result<Option<Vec<Mark>>, Error> {
        let Some(mut marks) = self.declared_marks(envelope, markers) else { return Ok(None) };
        let holds = self.add_late(envelope, &mut marks).await?
            && !marks.iter().any(|mark| untrusted.contains(&mark.record.label));
        Ok(holds.then(|| self.for_memory(marks)))
    }

    /// `None` unless the envelope lists each declared label at the version in its marker. An entry
    /// from before the function had one of its tags would escape that tag.
    fn declared_marks(
        &self,
        envelope: &Envelope<'_>,
        markers: &[Option<Vec<u8>>],
    ) -> Option<Vec<Mark>> {
        let mut marks = Vec::with_capacity(self.declared.len());
        marks.extend(self.is_guarded().then(|| Mark::new(Arc::clone(self.address()))));
        for (record, marker) in self.checked().iter().zip(markers) {
            marks.push(match envelope.labels.iter().find(|listed| listed.is(&record.label)) {
                Some(listed) if stands(marker.as_ref(), listed) => {
                    Mark::at(Arc::clone(record), listed.version)
                }
                // An attribute's entry may do without these: the first if its write was guarded,
                // and the second if it is from a release that did not have that label.
                None if matches!(record.label.kind, Kind::Call | Kind::Group)
                    && self.typed_key.is_none() =>
                {
                    Mark::new(Arc::clone(record))
                }
                _ => return None,
            });
        }
        Some(marks)
    }

    fn is_late(&self, listed: &Listed<'_>) -> bool {
        !self.checked().iter().any(|record| listed.is(&record.label))
    }

    /// Adds the labels that were not read with the entry, as those that turned up during its load.
    /// `false` if one has fallen.
    async fn add_late(
        &self,
        envelope: &Envelope<'_>,
        marks: &mut Vec<Mark>,
    ) -> Result<bool, Error> {
        let late: Vec<_> = envelope.labels.iter().filter(|listed| self.is_late(listed)).collect();
        if late.is_empty() {
            return Ok(true);
        }
        let labels = late.iter().map(|listed| listed.label(&self.address().label));
        let Some(labels) = labels.collect::<Option<Vec<_>>>() else { return Ok(false) };
        let markers = self.get(&Keys::markers(&labels), false).await?.values;
        if !markers.iter().zip(&late).all(|(marker, listed)| stands(marker.as_ref(), listed)) {
            return Ok(false);
        }
        let records = labels.into_iter().map(|label| self.load.function.tags.record(label));
        marks.extend(records.zip(late).map(|(record, listed)| Mark::at(record, listed.version)));
        Ok(true)
    }
}
