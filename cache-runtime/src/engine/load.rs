//! One run of a body, as seen by the calls nested in it and by those who wait for it.

use std::any::Any;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::HashSet;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::base::clock::Time;
use crate::base::sync::Mutex;
use crate::entry::function::Function;
use crate::entry::{AnyValue, Entry};
use crate::invalidation::{Epoch, TagSet, TagVersion};
use crate::key::OwnedKey;
use crate::options::rules::Provisional;
use crate::singleflight::driver::Driver;
use crate::singleflight::limit::{Limit, Permit};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Foreground,
    Background,
    /// Its value is only compared, so nothing that it picks up reaches the loads around it.
    Audit,
}

pub(crate) struct Load {
    pub(crate) function: Arc<Function>,
    /// `None` if the arguments could not be encoded.
    pub(crate) key: Option<OwnedKey>,
    stamp: AtomicU64,
    /// The `refresh` that it runs under, or zero.
    pub(crate) refresh: u64,
    pub(crate) role: Role,
    pub(crate) driver: Driver,
    parent: Option<Arc<Load>>,
    /// A task that the body spawned may outlive it, and must not act on it then.
    ended: AtomicBool,
    pub(crate) notes: Mutex<Notes>,
}

/// What a load picks up while it runs.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is set by itself")]
pub(crate) struct Notes {
    /// All but the function's own prefix.
    pub(crate) versions: TagSet,
    /// Whether tags turned up after it began.
    pub(crate) composed: bool,
    pub(crate) ttl: Option<Duration>,
    pub(crate) no_store: bool,
    /// Its value must not answer after its lifetime, whatever `swr` and `fallback` say.
    pub(crate) no_grace: bool,
    /// It used a value that only its own scope may still use.
    pub(crate) overdue: bool,
    /// It used a fallback, or a value that was built from one.
    pub(crate) provisional: Option<Provisional>,
    /// The earliest end of a cached value that it used.
    pub(crate) ends_by: Option<Time>,
    pub(crate) inherits_ttl: bool,
    pub(crate) permit: Option<Arc<Permit>>,
    /// The loads of other callers that the calls nested in it are waiting for.
    awaited: Vec<Weak<Load>>,
}

impl Load {
    pub(crate) fn new(
        function: Arc<Function>,
        key: Option<OwnedKey>,
        parent: Option<&Arc<Self>>,
        refresh: u64,
        role: Role,
        driver: Driver,
    ) -> Self {
        let parent = std::iter::successors(parent, |load| load.parent.as_ref())
            .find(|load| !load.has_ended());
        Self {
            stamp: AtomicU64::new(function.epochs.epoch()),
            function,
            key,
            refresh,
            role,
            driver,
            parent: parent.cloned(),
            ended: AtomicBool::new(false),
            notes: Mutex::default(),
        }
    }

    pub(crate) fn stamp(&self) -> Epoch {
        self.stamp.load(SeqCst)
    }

    /// For just before the body. An invalidation that came while the load was waiting for a permit, or asking
    /// the store, does not cover what the body has yet to read.
    pub(crate) fn stamp_again(&self) {
        let epoch = self.function.epochs.epoch();
        if epoch != self.stamp() {
            self.stamp.store(epoch, SeqCst);
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    #[inline]
    pub(crate) fn end(&self) {
        self.ended.store(true, Release);
    }

    /// This load and those around it, as far as they are still running.
    pub(crate) fn chain(&self) -> impl Iterator<Item = &Self> {
        self.ancestry().filter(|load| !load.has_ended())
    }

    /// The same with those that have ended since.
    pub(crate) fn ancestry(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |load| load.parent.as_deref())
    }

    /// Whether it, or a load around it, has moved away from the scope at this address.
    #[inline(never)]
    pub(crate) fn has_left(&self, scope: usize) -> bool {
        self.chain().any(|load| load.driver.has_left(scope))
    }

    /// Those of the [`chain`](Self::chain) whose values are built from what this load uses.
    pub(crate) fn dependents(&self) -> impl Iterator<Item = &Self> {
        let mut is_cut_off = false;
        self.chain()
            .take_while(move |load| !std::mem::replace(&mut is_cut_off, load.role == Role::Audit))
    }

    /// Gives this load and those around it the tags of `function`'s cache. They go up at once,
    /// and not when the load ends, so that a caller never joins a load that is already covered,
    /// and so that they survive a failure which an outer body handles.
    pub(crate) fn inherit(&self, function: &Function, versions: &[TagVersion]) {
        for load in
            self.dependents().filter(|load| Arc::ptr_eq(&load.function.epochs, &function.epochs))
        {
            let mut notes = load.notes.lock();
            let mut changed = !std::mem::replace(&mut notes.composed, true);
            for version in function.all_versions(versions).filter(|version| version.bubbles()) {
                changed |= notes.versions.add(version);
            }
            if !changed {
                // Then the loads further out have them too.
                break;
            }
        }
    }

    /// For a nested call that depends on another's load, and may get no entry with its tags.
    pub(crate) fn inherit_from(&self, other: &Self) {
        let (versions, are_all) = {
            let versions = &other.notes.lock().versions;
            (versions.as_slice().to_vec(), !versions.overflowed())
        };
        self.inherit(&other.function, &versions);
        if !are_all {
            self.keep_private();
        }
    }

    /// Whether its outcome, be that a value or an error, must not reach those who wait for it.
    pub(crate) fn is_private(&self) -> bool {
        let notes = self.notes.lock();
        notes.no_store || notes.overdue
    }

    /// Keeps the values of this load and of those around it for their own caller.
    pub(crate) fn keep_private(&self) {
        self.dependents().for_each(|load| load.notes.lock().no_store = true);
    }

    /// Whether no invalidation since it began covers it, as far as its tags are known yet.
    pub(crate) fn holds(&self) -> bool {
        let notes = self.notes.lock();
        !notes.versions.overflowed()
            && !self.function.epochs.is_discarded(self.stamp())
            && self.function.holds(self.stamp(), notes.versions.as_slice())
    }

    /// For the load of one id: says that it cannot end before the batch's `run` does.
    pub(crate) fn depend_on(&self, run: &Arc<Self>) {
        self.notes.lock().awaited.push(Arc::downgrade(run));
    }

    /// For the load of one id: takes on all that the batch's `run` has picked up.
    pub(crate) fn take_on(&self, run: &Notes) {
        let mut notes = self.notes.lock();
        for version in run.versions.as_slice() {
            notes.versions.add(version);
        }
        notes.composed |= run.composed;
        notes.no_store |= run.no_store;
        notes.overdue |= run.overdue;
        notes.provisional = Provisional::shorter(notes.provisional, run.provisional);
        (notes.ttl, notes.ends_by) = (run.ttl, run.ends_by);
    }

    pub(crate) fn permits(&self) -> impl Iterator<Item = Arc<Permit>> {
        self.chain().filter_map(|load| load.notes.lock().permit.clone())
    }

    /// The permit of the nearest body that holds one of `limit`.
    pub(crate) fn permit_of(&self, limit: &Arc<Limit>) -> Option<Arc<Permit>> {
        self.permits().find(|permit| Arc::ptr_eq(&permit.limit, limit))
    }
}

/// A nested call's wait for another caller's load, as noted on the loads around that call.
pub(crate) struct Awaiting<'a> {
    parent: &'a Load,
    leader: &'a Arc<Load>,
}

impl<'a> Awaiting<'a> {
    pub(crate) fn new(parent: &'a Load, leader: &'a Arc<Load>) -> Self {
        parent.chain().for_each(|load| load.notes.lock().awaited.push(Arc::downgrade(leader)));
        Self { parent, leader }
    }

    /// Each wait is noted before it is checked, so of two that close a circle, one sees it.
    pub(crate) fn is_circular(&self) -> bool {
        let (mut seen, mut next) = (HashSet::default(), vec![Arc::clone(self.leader)]);
        while let Some(load) = next.pop() {
            if self.parent.chain().any(|ours| std::ptr::eq(ours, &raw const *load)) {
                return true;
            } else if seen.insert(Arc::as_ptr(&load)) {
                next.extend(load.notes.lock().awaited.iter().filter_map(Weak::upgrade));
            }
        }
        false
    }
}

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        for load in self.parent.chain() {
            let awaited = &mut load.notes.lock().awaited;
            if let Some(position) =
                awaited.iter().position(|it| it.as_ptr() == Arc::as_ptr(self.leader))
            {
                awaited.swap_remove(position);
            }
        }
    }
}

/// An entry, and an epoch at which it was its key's current value.
#[derive(Clone)]
pub(crate) struct Answer {
    pub(crate) entry: Arc<Entry>,
    pub(crate) current_at: Epoch,
    /// It stands in for a value that could not be loaded, also when its scope gives it again.
    pub(crate) fallback: Option<Provisional>,
}

impl Answer {
    #[inline]
    pub(crate) fn new(entry: Arc<Entry>, current_at: Epoch) -> Self {
        Self { entry, current_at, fallback: None }
    }

    /// Whether it has outlived every invalidation, those of its key included.
    #[inline(always)]
    pub(crate) fn holds(&self, hash: u64) -> bool {
        let meta = &self.entry.meta;
        meta.holds() && meta.function.epochs.key_holds(hash, self.current_at)
    }

    /// Whether it holds, and is new enough for a call under this `refresh`.
    #[inline(always)]
    pub(crate) fn is_usable(&self, hash: u64, refresh: u64) -> bool {
        (refresh == 0 || self.entry.meta.refresh() >= refresh) && self.holds(hash)
    }
}

/// A copy of a body's error, for other callers.
#[derive(Clone)]
pub(crate) struct Failure {
    pub(crate) error: Arc<AnyValue>,
    /// Zero unless a pause may keep it.
    pub(crate) weight: usize,
    /// The number of ids that the body ran for.
    pub(crate) ids: usize,
}

/// How a load ended, for those who waited.
#[derive(Clone)]
pub(crate) enum LoadResult {
    Value(Answer),
    /// There is a value or an error, but it is for its own caller alone.
    Private,
    Failed {
        /// `None` if its type allows no copy.
        error: Option<Failure>,
        /// Whether a fallback may answer in its place.
        coverable: bool,
        /// A fallback that was found in the remote store.
        remote_fallback: Option<Answer>,
    },
    Panicked,
}

pub(crate) type Flights =
    crate::singleflight::flights::Flights<OwnedKey, Arc<Load>, (Arc<Load>, LoadResult)>;

/// A batch that has handed its ids to another's run.
pub(crate) struct Follower {
    pub(crate) ids: Box<dyn Any + Send>,
    /// `None` tells it to run alone.
    pub(crate) reply: oneshot::Sender<Option<(Box<dyn Any + Send>, EndedRun)>>,
}

/// One run of a batch's body, as each of its ids accounts for it.
#[derive(Clone)]
pub(crate) struct EndedRun {
    pub(crate) load: Arc<Load>,
    pub(crate) began: Instant,
    pub(crate) ended: Instant,
    pub(crate) ids: usize,
}

/// By the key without the id, the `refresh`, and the scope if the values stay in one.
pub(crate) type Merges =
    crate::singleflight::merges::Merges<(OwnedKey, u64, usize), Load, Follower>;

/// The same for refreshes in the background, by the key without the id.
pub(crate) type Refreshes = crate::singleflight::merges::Merges<OwnedKey, (), Box<dyn Any + Send>>;
