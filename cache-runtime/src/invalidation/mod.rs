//! When things were last invalidated.
//!
//! Every invalidation takes the next *epoch*, and every load is *stamped* with the epoch at which
//! it began. A value holds while nothing that covers it has a later epoch than its stamp. So an
//! invalidation writes one number, whatever the number of entries, and reaches values in scopes
//! and loads in flight as it does those in memory.

mod recent;
mod versions;

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};

use arrayvec::ArrayString;
use crossbeam_utils::CachePadded;
use hashbrown::HashTable;

use self::recent::Recent;
pub(crate) use self::versions::{TagSet, TagVersion, TagVersions};
use crate::base::clock::Deadline;
use crate::base::sync::{AtomicU64, Mutex};
use crate::key::HASHER;

const SHARDS: usize = 16;

pub(crate) type Epoch = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TagKind {
    /// Everything in the cache.
    All,
    Prefix,
    /// One that `tags` or `add_tag` gives.
    User,
    /// One call, by its remote key: how other processes name it.
    Call,
    /// A few calls, by a digest: the responses for one URI or one request, or one call of a generic
    /// function with each type of argument.
    Group,
}

/// The name of something that can be invalidated.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tag {
    pub(crate) kind: TagKind,
    pub(crate) text: Box<str>,
}

impl Tag {
    pub(crate) fn new(kind: TagKind, text: impl Into<Box<str>>) -> Self {
        Self { kind, text: text.into() }
    }

    /// Formats on the stack first, so that the text is allocated once and at its size.
    pub(crate) fn formatted(kind: TagKind, text: &dyn Display) -> Self {
        let mut short = ArrayString::<128>::new();
        match write!(short, "{text}") {
            Ok(()) => Self::new(kind, short.as_str()),
            Err(_) => Self::new(kind, text.to_string()),
        }
    }

    pub(crate) fn all() -> Self {
        Self::new(TagKind::All, "")
    }
}

/// Shared by all that carry one tag.
struct Record {
    tag: Tag,
    invalidated_at: AtomicU64,
}

pub(crate) struct Epochs {
    /// Until then, the invalidations of other processes are sure to arrive.
    pub(crate) link_up_until: Deadline,
    cleared_at: AtomicU64,
    epoch: CachePadded<AtomicU64>,
    /// Held while an epoch is being taken.
    turn: Mutex<()>,
    /// Read by every hit, so kept apart from what the invalidation of a key writes.
    last_tag_at: CachePadded<AtomicU64>,
    last_key_at: CachePadded<AtomicU64>,
    loads_discarded_at: AtomicU64,
    keys: Mutex<Recent>,
    /// Shared with each [`KeepStamps`].
    stamps_kept: Arc<()>,
    shards: [Mutex<Shard>; SHARDS],
}

/// While one of these exists, [`Epochs::renew`] leaves stamps as they are, so that they still tell
/// which entries were loaded after it was made.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct KeepStamps(Arc<()>);

struct Shard {
    records: HashTable<Arc<Record>>,
    /// The size at which records that nothing carries are next thrown out.
    purge_at: usize,
    /// For tags that a load in flight has yet to pick up.
    recent: Recent,
}

impl Epochs {
    pub(crate) fn new() -> Self {
        let shard = |_| {
            Mutex::new(Shard { records: HashTable::new(), purge_at: 0, recent: Recent::new(1024) })
        };
        Self {
            link_up_until: Deadline::never(),
            cleared_at: AtomicU64::default(),
            epoch: CachePadded::default(),
            turn: Mutex::default(),
            last_tag_at: CachePadded::default(),
            last_key_at: CachePadded::default(),
            loads_discarded_at: AtomicU64::default(),
            keys: Mutex::new(Recent::new(8192)),
            stamps_kept: Arc::default(),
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

    pub(crate) fn version(&self, tag: Tag) -> TagVersion {
        TagVersion::new(self.record(tag))
    }

    fn record(&self, tag: Tag) -> Arc<Record> {
        let hash = HASHER.hash_one(&tag);
        let mut shard = self.shard(hash).lock();
        if let Some(record) = shard.records.find(hash, |record| record.tag == tag) {
            return Arc::clone(record);
        }
        if shard.records.len() >= shard.purge_at {
            shard.purge();
        }
        let invalidated_at = AtomicU64::new(shard.recent.latest(hash));
        let record = Arc::new(Record { tag, invalidated_at });
        shard.records.insert_unique(hash, Arc::clone(&record), rehash);
        record
    }

    pub(crate) fn invalidate(&self, tag: &Tag) {
        let hash = HASHER.hash_one(tag);
        self.advance(|epoch| {
            self.last_tag_at.store(epoch, SeqCst);
            if tag.kind == TagKind::All {
                return self.cleared_at.store(epoch, SeqCst);
            }
            let mut shard = self.shard(hash).lock();
            if let Some(record) = shard.records.find(hash, |record| record.tag == *tag) {
                record.invalidated_at.store(epoch, SeqCst);
            }
            shard.recent.note(hash, epoch);
        });
    }

    /// Whether a value with this stamp has outlived every invalidation of the whole cache, and of
    /// these tags.
    #[inline]
    pub(crate) fn holds<'a>(
        &self,
        stamp: Epoch,
        mut versions: impl Iterator<Item = &'a TagVersion>,
    ) -> bool {
        self.cleared_at.load(SeqCst) <= stamp
            && versions.all(|version| version.invalidated_at() <= stamp)
    }

    /// Like [`Self::holds`], and if so moves the stamp up to the current epoch. Until the next
    /// invalidation, a comparison with [`Self::last_tag_at`] then does in place of all this.
    pub(crate) fn renew<'a>(
        &self,
        stamp: &AtomicU64,
        versions: impl Iterator<Item = &'a TagVersion>,
    ) -> bool {
        // Read first: every invalidation up to this epoch has been written to its record.
        let epoch = self.epoch();
        let holds = self.holds(stamp.load(SeqCst), versions);
        if holds && Arc::strong_count(&self.stamps_kept) == 1 {
            // A slower thread may put back an earlier epoch, which is as true.
            stamp.store(epoch, Release);
        }
        holds
    }

    pub(crate) fn keep_stamps(&self) -> KeepStamps {
        KeepStamps(Arc::clone(&self.stamps_kept))
    }

    #[inline(always)]
    pub(crate) fn last_tag_at(&self) -> Epoch {
        self.last_tag_at.load(SeqCst)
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
    pub(crate) fn discard_loads(&self) -> Epoch {
        self.advance(|epoch| self.loads_discarded_at.store(epoch, SeqCst))
    }

    pub(crate) fn is_discarded(&self, stamp: Epoch) -> bool {
        self.loads_discarded_at.load(SeqCst) > stamp
    }

    /// Frees the records that nothing carries.
    pub(crate) fn purge(&self) {
        self.shards.iter().for_each(|shard| shard.lock().purge());
    }
}

fn rehash(record: &Arc<Record>) -> u64 {
    HASHER.hash_one(&record.tag)
}

impl Shard {
    fn purge(&mut self) {
        self.records.retain(|record| Arc::strong_count(record) > 1);
        self.purge_at = (2 * self.records.len()).max(64);
        self.records.shrink_to(self.purge_at, rehash);
    }
}
