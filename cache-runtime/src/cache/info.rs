//! An entry as `invalidate_where` shows it.

use std::fmt;
use std::time::Duration;

use crate::base::clock::Now;
use crate::entry::{Meta, Route};
use crate::invalidation::TagKind;
use crate::key::Key;

/// An entry in memory, without its arguments and its value.
/// See [`Cache::invalidate_where`](crate::Cache::invalidate_where).
pub struct EntryInfo<'a> {
    pub(super) meta: &'a Meta,
    pub(super) now: Now,
}

impl<'a> EntryInfo<'a> {
    /// The function's name, as in the statistics.
    pub fn function(&self) -> &'a str {
        self.meta.function.name()
    }

    /// The entry's own prefix. Prefixes inherited from nested calls are not included.
    pub fn prefix(&self) -> Option<&'a str> {
        let function = &self.meta.function;
        // At run time a prefix is the first of the tags, and an empty one stands for none.
        let has_one = function.prefix.is_some() || function.family.is_some();
        let tag = self.meta.tags(TagKind::Prefix).next().filter(|_| has_one)?;
        Some(&*tag.text).filter(|prefix| !prefix.is_empty())
    }

    /// The entry's key.
    pub fn key(&self) -> Key {
        self.meta.function.key(self.meta.words())
    }

    /// The entry's tags, including those inherited from nested calls.
    pub fn tags(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.meta.tags(TagKind::User).map(|tag| &*tag.text)
    }

    /// The time since its load ended.
    pub fn age(&self) -> Duration {
        self.meta.time(self.now).since(self.meta.loaded_at)
    }

    /// Its size in bytes, including its key and bookkeeping.
    pub fn size(&self) -> usize {
        self.meta.weight()
    }

    /// The request's method, if this is a cached HTTP response.
    pub fn method(&self) -> Option<&'a str> {
        self.route().map(|route| &*route.method)
    }

    /// The request's path without the query, if this is a cached HTTP response.
    pub fn path(&self) -> Option<&'a str> {
        self.route().map(|route| &*route.path)
    }

    fn route(&self) -> Option<&'a Route> {
        self.meta.extra()?.route.as_deref()
    }
}

impl fmt::Debug for EntryInfo<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EntryInfo")
            .field("function", &self.function())
            .field("key", &self.key())
            .field("age", &self.age())
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}
