//! Reading an entry, and checking that it still holds.

use std::num::NonZeroU64;
use std::time::Duration;

use super::{RemoteLoad, one_each};
use crate::base::clock::Now;
use crate::base::error::Error;
use crate::engine::tier::{Fetched, ReadRequest};
use crate::invalidation::{TagKind, TagVersion};
use crate::remote::envelope::{Envelope, Listed};
use crate::remote::names::{self, Keys};
use crate::remote::operation::operation;
use crate::remote::{Store, Stored};
use crate::stats::Phase;

/// What one look at the store has shown.
#[derive(Default)]
pub(super) struct Read {
    pub(super) copy: Option<Fetched>,
    /// Whether the key held anything, of use or not.
    pub(super) has_bytes: bool,
    /// The versions of the declared tags, if a lease may be asked for next.
    pub(super) markers: Option<Vec<Option<NonZeroU64>>>,
}

#[inline]
fn stands(marker: Option<&Vec<u8>>, listed: &Listed<'_>) -> bool {
    marker.is_some_and(|marker| names::version(marker) == listed.version)
}

impl<S: Store> RemoteLoad<S> {
    /// The declared tags whose markers are read with the entry.
    fn checked(&self) -> &[TagVersion] {
        &self.declared[usize::from(self.is_guarded())..]
    }

    pub(super) async fn get(&self, keys: &Keys, with_lifetime: bool) -> Result<Stored, Error> {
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
    pub(super) async fn read(&self, request: &ReadRequest) -> Result<Read, Error> {
        let may_lease =
            self.client.is_native() && request.keep.is_some() && !request.max_wait.is_zero();
        let asked = if may_lease { &self.declared[..] } else { self.checked() };
        let mut keys = Keys::new();
        keys.push(self.key());
        for version in asked {
            keys.push_marker(version.tag());
        }
        let mut needs_age = request.needs_age;
        loop {
            // All three are taken before the read. The time on the wire counts against the copy's
            // life, and a marker that is deleted meanwhile may still be in the reply.
            let (restarts, now) = (self.client.restarts(), self.client.services.clock.now());
            let is_trusted = !self.client.outbox.covers(self.declared());
            let Stored { values, expires_in } = self.get(&keys, needs_age).await?;
            let Some((bytes, markers)) = values.split_first() else { return Ok(Read::default()) };
            let mut copy = None;
            if let Some(envelope) =
                bytes.as_ref().filter(|_| is_trusted).and_then(|it| self.parse(it))
            {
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
                let checked = &markers[asked.len() - self.checked().len()..];
                copy = self.open(&envelope, checked, now, age).await?;
            }
            // A server that has come back from a snapshot may have answered.
            let copy = copy.filter(|_| self.client.restarts() == restarts);
            let is_miss = copy.as_ref().is_none_or(|copy| !request.is_met_by(copy));
            let versions = || markers.iter().map(|it| it.as_deref().map(names::version)).collect();
            let markers = (may_lease && is_miss).then(versions);
            return Ok(Read { copy, has_bytes: bytes.is_some(), markers });
        }
    }

    fn parse<'a>(&self, bytes: &'a [u8]) -> Option<Envelope<'a>> {
        Envelope::parse(self.key(), bytes).map_err(|cause| self.fault(Phase::Read, cause)).ok()
    }

    /// The value in `envelope`, if that still holds.
    async fn open(
        &self,
        envelope: &Envelope<'_>,
        markers: &[Option<Vec<u8>>],
        now: Now,
        age: Duration,
    ) -> Result<Option<Fetched>, Error> {
        if age >= envelope.keep {
            return Ok(None);
        }
        let mut versions = None;
        if !self.is_as_declared(envelope, markers) {
            versions = Box::pin(self.versions(envelope, markers)).await?;
            if versions.is_none() {
                return Ok(None);
            }
        }
        let value = (self.codec.decode)(&envelope.value);
        let loaded_at = now.time.minus(age);
        Ok(value.map_err(|cause| self.fault(Phase::Read, cause)).ok().map(|value| Fetched {
            value,
            versions,
            now,
            loaded_at,
            fresh_until: loaded_at.plus(envelope.lifetime),
            keep_until: loaded_at.plus(envelope.keep),
        }))
    }

    /// Whether [`Self::versions`] would just give those of the call, as it does for most hits.
    fn is_as_declared(&self, envelope: &Envelope<'_>, markers: &[Option<Vec<u8>>]) -> bool {
        let checked = self.checked();
        !self.link.is_absent()
            && envelope.tags.len() == checked.len()
            && envelope.tags.iter().zip(checked).zip(markers).all(|((listed, version), marker)| {
                listed.is(version.tag()) && stands(marker.as_ref(), listed)
            })
    }

    /// The entry's tags, unless one of them has fallen.
    async fn versions(
        &self,
        envelope: &Envelope<'_>,
        markers: &[Option<Vec<u8>>],
    ) -> Result<Option<Vec<TagVersion>>, Error> {
        let Some(mut versions) = self.declared_versions(envelope, markers) else { return Ok(None) };
        let holds = self.add_late(envelope, &mut versions).await?;
        Ok(holds.then(|| self.for_memory(versions)))
    }

    /// `None` unless the envelope lists each declared tag at the version in its marker. An entry
    /// from before the function had one of its tags would escape that tag.
    fn declared_versions(
        &self,
        envelope: &Envelope<'_>,
        markers: &[Option<Vec<u8>>],
    ) -> Option<Vec<TagVersion>> {
        let mut versions = Vec::with_capacity(self.declared.len());
        versions.extend(self.is_guarded().then(|| self.address().clone()));
        for (version, marker) in self.checked().iter().zip(markers) {
            versions.push(match envelope.tags.iter().find(|listed| listed.is(version.tag())) {
                Some(listed) if stands(marker.as_ref(), listed) => {
                    version.clone().at(listed.version)
                }
                // An attribute's entry may do without these: the first if its write was guarded,
                // and the second if it is from a release that did not have that tag.
                None if matches!(version.tag().kind, TagKind::Call | TagKind::Group)
                    && self.typed_key.is_none() =>
                {
                    version.clone()
                }
                _ => return None,
            });
        }
        Some(versions)
    }

    fn is_late(&self, listed: &Listed<'_>) -> bool {
        !self.checked().iter().any(|version| listed.is(version.tag()))
    }

    /// Adds the tags that were not read with the entry, as those that turned up during its load.
    /// `false` if one has fallen.
    async fn add_late(
        &self,
        envelope: &Envelope<'_>,
        versions: &mut Vec<TagVersion>,
    ) -> Result<bool, Error> {
        let late: Vec<_> = envelope.tags.iter().filter(|listed| self.is_late(listed)).collect();
        if late.is_empty() {
            return Ok(true);
        }
        let tags = late.iter().map(|listed| listed.tag(self.address().tag()));
        let Some(tags) = tags.collect::<Option<Vec<_>>>() else { return Ok(false) };
        if self.client.outbox.covers(tags.iter()) {
            return Ok(false);
        }
        let markers = self.get(&Keys::markers(&tags), false).await?.values;
        if !markers.iter().zip(&late).all(|(marker, listed)| stands(marker.as_ref(), listed)) {
            return Ok(false);
        }
        let all_versions = tags.into_iter().map(|tag| self.load.function.epochs.version(tag));
        versions.extend(all_versions.zip(late).map(|(version, listed)| version.at(listed.version)));
        Ok(true)
    }
}
