//! When things were last invalidated.
//!
//! Every invalidation takes the next *epoch*, and every load is *stamped* with the epoch at which
//! it began. A value holds while nothing that covers it has a later epoch than its stamp. So an
//! invalidation writes one number, whatever the number of entries, and reaches values in scopes
//! and loads in flight as it does those in memory.

mod cells;
mod marks;
mod recent;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;
use hashbrown::HashTable;

pub(crate) use self::cells::Cell;
use self::cells::Cells;
pub(crate) use self::marks::{Mark, Marks};
use self::recent::Recent;
use crate::key::HASHER;
use crate::sync::{AtomicU64, Mutex};

const SHARDS: usize = 16;
/// The unused bytes in a label's text that are not worth a reallocation.
const SLACK: usize = 16;

pub(crate) type Epoch = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    /// Everything in the cache.
    All,
    Prefix,
    Tag,
    /// One call, by its remote key: how other processes name it.
    Call,
    /// A few calls, by a digest: the responses for one URI or one request, or one call of a generic
    /// function with each type of argument.
    Group,
}

/// The name of something that can be invalidated.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label {
    pub(crate) kind: Kind,
    pub(crate) text: String,
}

impl Label {
    pub(crate) fn new(kind: Kind, text: impl Into<String>) -> Self {
        Self { kind, text: text.into() }
    }

    pub(crate) fn all() -> Self {
        Self::new(Kind::All, "")
    }
}

/// Shared by all that carry one label.
pub(crate) struct Record {
    pub(crate) cell: Cell,
    pub(crate) label: Label,
    hash: u64,
}

pub(crate) struct Tags {
    /// Read by every hit, so kept apart from what every invalidation writes.
    cleared_at: CachePadded<AtomicU64>,
    epoch: CachePadded<AtomicU64>,
    /// Held while an epoch is being taken.
    turn: Mutex<()>,
    last_label_at: AtomicU64,
    last_key_at: CachePadded<AtomicU64>,
    loads_doubted_at: AtomicU64,
    keys: Mutex<Recent>,
    invalidated_at: CachePadded<Cells>,
    shards: [Mutex<Shard>; SHARDS],
}

struct Shard {
    records: HashTable<Arc<Record>>,
    /// The size at which records that nothing carries are next thrown out.
    purge_at: usize,
    /// The cells of records that were thrown out.
    vacant: Vec<Cell>,
    /// For labels that a load in flight has yet to pick up.
    recent: Recent,
}

impl Tags {
    pub(crate) fn new() -> Self {
        let shard = |_| {
            Mutex::new(Shard {
                records: HashTable::new(),
                purge_at: 0,
                vacant: Vec::new(),
                recent: Recent::new(1024),
            })
        };
        Self {
            cleared_at: CachePadded::default(),
            epoch: CachePadded::default(),
            turn: Mutex::default(),
            last_label_at: AtomicU64::default(),
            last_key_at: CachePadded::default(),
            loads_doubted_at: AtomicU64::default(),
            keys: Mutex::new(Recent::new(8192)),
            invalidated_at: CachePadded::default(),
            shards: std::array::from_fn(shard),
        }
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.epoch.load(SeqCst)
    }

    /// Lets `record` write the next epoch down, and only then makes it the current one. The other
    /// way round, a load could get the new stamp and still build on a value that is about to fall.
    fn advance(&self, record: impl FnOnce(Epoch)) -> Epoch {
        let _turn = self.turn.lock();
        let epoch = self.epoch() + 1;
        record(epoch);
        self.epoch.store(epoch, SeqCst);
        epoch
    }

    fn shard(&self, hash: u64) -> &Mutex<Shard> {
        &self.shards[(hash >> 32) as usize % SHARDS]
    }

    pub(crate) fn record(&self, mut label: Label) -> Arc<Record> {
        let hash = HASHER.hash_one(&label);
        let mut shard = self.shard(hash).lock();
        if let Some(record) = shard.records.find(hash, |record| record.label == label) {
            return Arc::clone(record);
        }
        if shard.records.len() >= shard.purge_at {
            shard.purge();
        }
        label.text.shrink_to(label.text.len() + SLACK);
        let cell = shard.vacant.pop().unwrap_or_else(|| self.invalidated_at.issue());
        self.invalidated_at.get(cell).store(shard.recent.latest(hash), SeqCst);
        let record = Arc::new(Record { cell, label, hash });
        shard.records.insert_unique(hash, Arc::clone(&record), |record| record.hash);
        record
    }

    pub(crate) fn invalidate(&self, label: &Label) {
        let hash = HASHER.hash_one(label);
        self.advance(|epoch| {
            self.last_label_at.store(epoch, SeqCst);
            if label.kind == Kind::All {
                return self.cleared_at.store(epoch, SeqCst);
            }
            let mut shard = self.shard(hash).lock();
            if let Some(record) = shard.records.find(hash, |record| record.label == *label) {
                self.invalidated_at.get(record.cell).store(epoch, SeqCst);
            }
            shard.recent.note(hash, epoch);
        });
    }

    /// Whether a value with this stamp has outlived every invalidation of the whole cache, and of
    /// the labels in `cells`.
    #[inline(always)]
    pub(crate) fn holds(&self, stamp: Epoch, cells: impl IntoIterator<Item = Cell>) -> bool {
        self.cleared_at.load(SeqCst) <= stamp
            && cells.into_iter().all(|cell| self.invalidated_at.get(cell).load(SeqCst) <= stamp)
    }

    pub(crate) fn last_label_at(&self) -> Epoch {
        self.last_label_at.load(SeqCst)
    }

    /// Tells scopes and waiters that one key's value was dropped or replaced. Memory is not asked
    /// to check this, because there the entry itself is removed.
    pub(crate) fn invalidate_key(&self, hash: u64) -> Epoch {
        self.advance(|epoch| {
            self.keys.lock().note(hash, epoch);
            self.last_key_at.store(epoch, SeqCst);
        })
    }

    /// An epoch for [`Self::key_holds`] that is cheaper to read than the current one.
    #[inline]
    pub(crate) fn last_key_at(&self) -> Epoch {
        self.last_key_at.load(SeqCst)
    }

    #[inline]
    pub(crate) fn key_holds(&self, hash: u64, since: Epoch) -> bool {
        self.last_key_at() <= since || self.keys.lock().latest(hash) <= since
    }

    /// Keeps every load now in flight from being stored or joined.
    pub(crate) fn doubt_loads(&self) -> Epoch {
        self.advance(|epoch| self.loads_doubted_at.store(epoch, SeqCst))
    }

    pub(crate) fn is_doubted(&self, stamp: Epoch) -> bool {
        self.loads_doubted_at.load(SeqCst) > stamp
    }

    /// Frees the records that nothing carries.
    pub(crate) fn purge(&self) {
        self.shards.iter().for_each(|shard| shard.lock().purge());
    }
}

impl Shard {
    fn purge(&mut self) {
        let unused = self.records.extract_if(|record| Arc::strong_count(record) == 1);
        self.vacant.extend(unused.map(|record| record.cell));
        self.purge_at = (2 * self.records.len()).max(64);
        self.records.shrink_to(self.purge_at, |record| record.hash);
    }
}
