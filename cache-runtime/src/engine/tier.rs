//! What the read path asks of a remote tier. The `remote` feature has the implementation, so the
//! read path itself needs no feature flags.

#![cfg_attr(not(feature = "remote"), expect(dead_code))]

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::base::clock::{Clock, Now, Time};
use crate::base::error::Error;
use crate::base::tasks::Tasks;
use crate::engine::load::Load;
use crate::entry::{AnyValue, Entry, Meta};
use crate::invalidation::{Epochs, Tag, TagVersion};
use crate::key::Key;
use crate::stats::Recorder;

/// The parts of its cache that a tier works with.
#[derive(Clone)]
pub(crate) struct Services {
    pub(crate) epochs: Arc<Epochs>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) clock: Clock,
}

/// The remote half of an invalidation, already queued. Awaiting it sends it now; dropping it
/// leaves it to the background.
pub(crate) type PendingInvalidation = BoxFuture<'static, Result<(), Error>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recipients {
    Store,
    Processes,
    Both,
}

pub(crate) trait Tier: Send + Sync {
    /// `false` if it only carries messages.
    fn has_store(&self) -> bool;

    /// The tag by which the store and other processes know a call.
    fn address(&self, prefix: &str, name: &str, key: Key) -> Tag;

    /// Starts listening to other processes. `Some` ends with the first attempt to.
    fn connect(&self) -> Option<BoxFuture<'static, ()>>;

    /// The greatest age at which memory may answer, while other processes cannot be heard.
    fn offline_ttl(&self) -> Option<Duration>;

    /// For a load whose first tag is its address.
    fn remote_load(&self, load: Arc<Load>, codec: Codec) -> Box<dyn RemoteLoad>;

    fn invalidate(&self, tags: Vec<Tag>, recipients: Recipients) -> PendingInvalidation;

    /// Applies the invalidations of other processes that are on their way here. `true` if an entry
    /// with these tags may be covered by one that this process cannot have been told of.
    fn may_be_invalidated(&self, versions: Vec<TagVersion>) -> BoxFuture<'_, bool>;

    /// Really writes, reads and hears a message.
    fn check(&self) -> BoxFuture<'_, Result<(), Error>>;

    /// Starts sending the invalidations that were queued where there is no runtime.
    fn resume(&self);

    /// Ends once this process holds no lease.
    fn leases_released(&self) -> BoxFuture<'_, ()>;

    /// One more attempt at all queued invalidations.
    fn flush(&self) -> Option<PendingInvalidation>;
}

/// One load's dealings with the store. It reports its own faults.
pub(crate) trait RemoteLoad: Send + Sync {
    /// Looks for a value and, if there is none that will do, prepares to write one.
    fn fetch<'a>(&'a mut self, request: &'a ReadRequest) -> BoxFuture<'a, Option<Fetched>>;

    /// Replaces the stored value, or removes it if there is no new one.
    fn write<'a>(&'a mut self, value: Option<Written<'a>>) -> BoxFuture<'a, Result<(), Error>>;

    /// Says that the load has failed, so other processes need not wait their turn to try.
    fn waive_lease(&mut self);

    /// Whether the store held anything for the key.
    fn found_any(&self) -> bool;
}

pub(crate) struct ReadRequest {
    /// `false` if no value will do, so that none is read.
    pub(crate) reads: bool,
    /// How long past its lifetime a value will still do.
    pub(crate) staleness: Duration,
    /// The age at which it no longer will, whatever its lifetime.
    pub(crate) max_age: Duration,
    /// Whether it matters how old a fresh value is, as it does to a copy in memory.
    pub(crate) needs_age: bool,
    /// How long a value that is loaded now would be kept; `None` if none will be.
    pub(crate) keep: Option<Duration>,
    /// How long to wait for another process's load, and to make others wait for this one.
    pub(crate) max_wait: Duration,
}

impl ReadRequest {
    #[inline]
    pub(crate) fn is_met_by(&self, copy: &Fetched) -> bool {
        copy.now.time < copy.fresh_until.plus(self.staleness).min(copy.loaded_at.plus(self.max_age))
    }
}

pub(crate) struct Fetched {
    pub(crate) value: Box<AnyValue>,
    /// `None` if they are just those that the call declares.
    pub(crate) versions: Option<Vec<TagVersion>>,
    pub(crate) now: Now,
    pub(crate) loaded_at: Time,
    pub(crate) fresh_until: Time,
    pub(crate) keep_until: Time,
}

/// Whether a decoded copy is known to differ from the value that is being written.
pub(crate) type Differs<'a> = &'a (dyn Fn(&AnyValue) -> bool + Sync);

pub(crate) struct Written<'a> {
    pub(crate) value: &'a AnyValue,
    pub(crate) differs: Differs<'a>,
    pub(crate) loaded: Now,
    pub(crate) lifetime: Duration,
    pub(crate) keep: Duration,
}

/// A value in one of the formats that the store knows, and the digest that proves its decoding.
pub(crate) struct Encoded<B> {
    pub(crate) format: u8,
    pub(crate) bytes: B,
    pub(crate) fingerprint: [u8; 32],
}

/// Turns values of one type into bytes and back.
#[derive(Clone, Copy, Debug)]
pub struct Codec {
    pub(crate) encode: Encode,
    pub(crate) decode: Decode,
    /// Makes an entry of a decoded value, without cloning it.
    pub(crate) store: MakeEntry,
}

type Encode = fn(&AnyValue, Differs<'_>) -> Result<Encoded<Vec<u8>>, Error>;
type Decode = fn(&Encoded<&[u8]>) -> Result<Box<AnyValue>, Error>;
type MakeEntry = fn(Box<AnyValue>, Meta) -> Result<Arc<Entry>, Error>;
