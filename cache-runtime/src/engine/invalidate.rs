//! Applying invalidations, here and in the remote tier.

use std::any::TypeId;
use std::sync::Arc;

use super::Engine;
use crate::base::error::Error;
use crate::engine::tier::{PendingInvalidation, Recipients};
use crate::entry::function::Siblings;
use crate::entry::{Entry, Meta};
use crate::invalidation::{Epoch, KeepStamps, Tag, TagKind};
use crate::key::{KeyRef, KeyWords, OwnedKey};
use crate::memory::Displaced;

/// Up to this many entries are freed by `clear` itself, and more on another thread.
const FREED_INLINE: usize = 1024;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Tag(Tag),
    /// One call in this process. Elsewhere it goes by a tag of [`TagKind::Call`].
    Key(OwnedKey),
    /// One key of each of these functions. Which there are is looked up only when this applies,
    /// since a transaction may see the first call of one.
    SiblingKeys(Siblings, KeyWords),
    /// Every entry whose load began at this epoch or later, and every load in flight.
    LoadedSince(Epoch, KeepStamps),
}

impl Target {
    /// What drops this entry's call from every tier.
    pub(crate) fn of(meta: &Meta) -> impl Iterator<Item = Self> {
        meta.tags(TagKind::Call).cloned().map(Self::Tag).chain([Self::Key(meta.key().to_owned())])
    }

    pub(super) fn covers(&self, meta: &Meta) -> bool {
        match self {
            Self::Tag(tag) => tag.kind == TagKind::All || meta.tags(tag.kind).any(|it| it == tag),
            Self::Key(key) => meta.is(key.as_ref()),
            Self::SiblingKeys(siblings, words) => {
                meta.function.siblings == Some(*siblings) && meta.words() == &**words
            }
            Self::LoadedSince(epoch, _) => meta.stamp() >= *epoch,
        }
    }
}

/// The remote halves of invalidations whose local halves are done.
#[derive(Default)]
pub(crate) struct PendingInvalidations(Vec<PendingInvalidation>);

impl PendingInvalidations {
    pub(crate) fn add(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    pub(crate) async fn sent(self) -> Result<(), Error> {
        futures_util::future::join_all(self.0).await.into_iter().collect()
    }
}

impl Engine {
    pub(crate) fn invalidate(self: &Arc<Self>, mut targets: Vec<Target>) -> PendingInvalidations {
        let since = |target: &Target| {
            if let Target::LoadedSince(epoch, _) = target { Some(*epoch) } else { None }
        };
        if let Some(epoch) = targets.iter().filter_map(since).min() {
            self.epochs.discard_loads();
            self.end_pauses();
            for entry in self.memory.entries() {
                targets.extend(Target::of(&entry.meta).filter(|_| entry.meta.stamp() >= epoch));
                self.discard(entry);
            }
        }

        // The remote half is queued first: a read that begins after the local half then knows not
        // to trust the store's copy, and one that began before it is covered by the local half.
        let pending = self.tier.as_deref().and_then(|tier| {
            let tag = |target: &Target| {
                if let Target::Tag(tag) = target { Some(tag.clone()) } else { None }
            };
            let tags: Vec<_> = targets.iter().filter_map(tag).collect();
            (!tags.is_empty()).then(|| tier.invalidate(tags, Recipients::Both))
        });
        for target in &targets {
            match target {
                Target::Tag(tag) => self.invalidate_tag(tag),
                Target::Key(key) => self.invalidate_key(key),
                Target::SiblingKeys(siblings, words) => {
                    self.invalidate_siblings(*siblings, words, None);
                }
                Target::LoadedSince(..) => {}
            }
        }
        if pending.is_some() {
            // The sweeper sends them again if the store loses them.
            self.keep_up();
        }
        self.sweeps.wake();
        PendingInvalidations(pending.into_iter().collect())
    }

    fn invalidate_tag(self: &Arc<Self>, tag: &Tag) {
        self.epochs.invalidate(tag);
        if tag.kind != TagKind::All {
            return;
        }
        let few = self.memory.len() <= FREED_INLINE;
        let (engine, entries) = (Arc::clone(self), self.memory.take_all());
        let free = move || entries.for_each(|entry| engine.discard(entry));
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) if !few => drop(runtime.spawn_blocking(free)),
            _ => free(),
        }
    }

    pub(crate) fn invalidate_siblings(
        &self,
        siblings: Siblings,
        words: &[u64],
        except: Option<TypeId>,
    ) {
        for kind in self.functions.kinds_of(siblings).into_iter().filter(|&it| Some(it) != except) {
            self.invalidate_key(&KeyRef::new(kind, words).to_owned());
        }
    }

    fn invalidate_key(&self, key: &OwnedKey) {
        let mut displaced = Displaced::default();
        let is_it = |entry: &Arc<Entry>| entry.meta.is(key.as_ref());
        // Scopes are told under memory's lock. Told earlier, one could still read the old entry
        // and take it for newer than the invalidation.
        let tell_scopes = || {
            self.epochs.invalidate_key(key.hash);
            None
        };
        let mut pause = None;
        let erase = || {
            pause = self.end_pause(key.as_ref());
            self.memory.replace(key.hash, is_it, tell_scopes, &mut displaced);
        };
        drop(self.flights(key.hash).annul(key.hash, key, erase));
        self.discard((displaced, pause));
    }
}
