//! The value that the layer caches.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::stored::Stored;
use crate::base::clock::{Now, Time, Timeline};
use crate::entry::Entry;

#[derive(Clone)]
pub(super) struct Reply {
    pub(super) stored: Arc<Stored>,
    /// Those of its entry, once it has been read from one.
    times: Option<Times>,
    /// A request that waited for it may get it all the same.
    pub(super) is_invalidated: bool,
}

#[derive(Clone, Copy)]
struct Times {
    timeline: Timeline,
    loaded_at: Time,
    fresh_until: Time,
}

impl Reply {
    pub(super) fn new(stored: Arc<Stored>) -> Self {
        Self { stored, times: None, is_invalidated: false }
    }

    pub(super) fn from_entry(entry: &Entry) -> Option<Self> {
        let meta = &entry.meta;
        let times = Times {
            timeline: meta.timeline(),
            loaded_at: meta.loaded_at,
            fresh_until: meta.fresh_until(),
        };
        Some(Self {
            stored: Arc::clone(&entry.value.downcast_ref::<Self>()?.stored),
            times: Some(times),
            is_invalidated: !meta.holds(),
        })
    }

    pub(super) fn weight(&self) -> usize {
        size_of::<Self>() + self.stored.weight()
    }

    /// The time since it was loaded, and since it stopped being fresh if it has.
    pub(super) fn age(&self, now: Now) -> (Duration, Option<Duration>) {
        let Some(Times { timeline, loaded_at, fresh_until }) = self.times else {
            return (Duration::ZERO, None);
        };
        let time = now.on(timeline);
        // A copy that memory does not keep has no lifetime to be past.
        let is_stale = time >= fresh_until && fresh_until != loaded_at;
        (time.since(loaded_at), is_stale.then(|| time.since(fresh_until)))
    }
}

impl Serialize for Reply {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Reply {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Stored::deserialize(input).map(Arc::new).map(Self::new)
    }
}
