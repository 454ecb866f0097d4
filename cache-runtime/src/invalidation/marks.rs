//! The labels that a load or an entry carries.

use std::num::NonZeroU64;
use std::sync::Arc;

use ahash::HashMap;

use super::{Kind, Record};

const MAX_TAGS: usize = 10_000;
/// Up to this many marks, a search beats an index.
const FEW: usize = 16;

#[derive(Clone)]
pub(crate) struct Mark {
    pub(crate) record: Arc<Record>,
    /// The label's version in a remote store, where the value is known to date from that one.
    pub(crate) version: Option<NonZeroU64>,
}

impl Mark {
    /// Stands for two versions at once. No store holds it.
    pub(crate) const CONFLICT: NonZeroU64 = NonZeroU64::MAX;

    pub(crate) fn new(record: Arc<Record>) -> Self {
        Self { record, version: None }
    }

    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    pub(crate) fn at(record: Arc<Record>, version: NonZeroU64) -> Self {
        Self { record, version: Some(version) }
    }

    /// Whether the entries built from this mark's carrier get it too.
    pub(crate) fn bubbles(&self) -> bool {
        !matches!(self.record.label.kind, Kind::Call | Kind::Group)
    }
}

/// A set of marks that stops growing at the limit.
#[derive(Default)]
pub(crate) struct Marks {
    list: Vec<Mark>,
    /// Positions by the record's address.
    index: Option<Box<HashMap<usize, usize>>>,
    tags: usize,
}

impl Marks {
    pub(crate) fn as_slice(&self) -> &[Mark] {
        &self.list
    }

    /// Whether a mark was left out, so that an invalidation could be missed.
    pub(crate) fn overflowed(&self) -> bool {
        self.tags > MAX_TAGS || self.list.len() > 2 * MAX_TAGS
    }

    /// Whether the set has changed, or cannot tell.
    pub(crate) fn add(&mut self, mark: &Mark) -> bool {
        if self.overflowed() {
            return true;
        }
        if let Some(position) = self.position(mark) {
            let known = &mut self.list[position].version;
            let merged = match (*known, mark.version) {
                (Some(ours), Some(theirs)) if ours != theirs => Some(Mark::CONFLICT),
                (ours, theirs) => ours.or(theirs),
            };
            return std::mem::replace(known, merged) != merged;
        }
        self.tags += usize::from(mark.record.label.kind == Kind::Tag);
        self.list.push(mark.clone());
        if self.list.len() > FEW {
            let index = self.index.get_or_insert_default();
            let unindexed = self.list.iter().enumerate().skip(index.len());
            index.extend(unindexed.map(|(position, mark)| (address(mark), position)));
        }
        true
    }

    fn position(&self, mark: &Mark) -> Option<usize> {
        match &self.index {
            Some(index) => index.get(&address(mark)).copied(),
            None => self.list.iter().position(|ours| address(ours) == address(mark)),
        }
    }
}

fn address(mark: &Mark) -> usize {
    Arc::as_ptr(&mark.record).addr()
}
