//! The tags that a load or an entry carries.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use ahash::HashMap;
use smallvec::SmallVec;

use super::{Epoch, Record, Tag, TagKind};

const MAX_TAGS: usize = 10_000;
/// Up to this many tags, a search beats an index.
const FEW: usize = 16;

/// A value's hold on a tag. It shows when the tag was last invalidated in this process, and may
/// know the version in a remote store that the value dates from.
#[derive(Clone)]
pub(crate) struct TagVersion {
    record: Arc<Record>,
    pub(crate) remote: Option<NonZeroU64>,
}

impl TagVersion {
    /// Stands for two remote versions at once. No store holds it.
    pub(crate) const CONFLICT: NonZeroU64 = NonZeroU64::MAX;

    pub(super) fn new(record: Arc<Record>) -> Self {
        Self { record, remote: None }
    }

    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    pub(crate) fn at(self, remote: NonZeroU64) -> Self {
        Self { remote: Some(remote), ..self }
    }

    #[inline]
    pub(crate) fn tag(&self) -> &Tag {
        &self.record.tag
    }

    #[inline]
    pub(crate) fn has_tag_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.record, &other.record)
    }

    #[inline]
    pub(super) fn invalidated_at(&self) -> Epoch {
        self.record.invalidated_at.load(SeqCst)
    }

    /// Whether the entries built from a value with this tag get it too.
    pub(crate) fn bubbles(&self) -> bool {
        !matches!(self.tag().kind, TagKind::Call | TagKind::Group)
    }
}

/// The tags of an entry, which most often has one of its own.
pub(crate) type TagVersions = SmallVec<[TagVersion; 1]>;

/// A set of tags that stops growing at the limit.
#[derive(Default)]
pub(crate) struct TagSet {
    list: SmallVec<[TagVersion; 2]>,
    /// Positions by the record's address.
    index: Option<Box<HashMap<usize, usize>>>,
    tags: usize,
}

impl TagSet {
    pub(crate) fn as_slice(&self) -> &[TagVersion] {
        &self.list
    }

    /// Whether a tag was left out, so that an invalidation could be missed.
    pub(crate) fn overflowed(&self) -> bool {
        self.tags > MAX_TAGS || self.list.len() > 2 * MAX_TAGS
    }

    /// Whether the set has changed, or cannot tell.
    pub(crate) fn add(&mut self, version: &TagVersion) -> bool {
        if self.overflowed() {
            return true;
        }
        if let Some(position) = self.position(version) {
            let known = &mut self.list[position].remote;
            let merged = match (*known, version.remote) {
                (Some(ours), Some(theirs)) if ours != theirs => Some(TagVersion::CONFLICT),
                (ours, theirs) => ours.or(theirs),
            };
            return std::mem::replace(known, merged) != merged;
        }
        self.tags += usize::from(version.tag().kind == TagKind::User);
        self.list.push(version.clone());
        if self.list.len() > FEW {
            let index = self.index.get_or_insert_default();
            let unindexed = self.list.iter().enumerate().skip(index.len());
            index.extend(unindexed.map(|(position, version)| (address(version), position)));
        }
        true
    }

    fn position(&self, version: &TagVersion) -> Option<usize> {
        match &self.index {
            Some(index) => index.get(&address(version)).copied(),
            None => self.list.iter().position(|ours| ours.has_tag_of(version)),
        }
    }
}

fn address(version: &TagVersion) -> usize {
    Arc::as_ptr(&version.record).addr()
}
