//! Estimates of the heap that a value holds.
//!
//! A [`Scale`] looks into a value through serde, or else through `Debug`. It stops at the most that
//! an entry may weigh and at a fixed depth, so an endless or cyclic value takes bounded time.

mod debug;
mod serde;

use std::any::{Any, type_name};
use std::sync::Arc;

const MAX_DEPTH: u32 = 128;
/// What the allocator takes for each block beside its contents, about.
const BYTES_PER_BLOCK: usize = 8;

/// Whether a value has heap that could not be seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unseen {
    Nothing,
    /// It is a lone pointer, as the handle to something shared is, or nobody could ask its type.
    Perhaps,
    Heap,
}

/// An estimate of the bytes that `value` takes in memory, by what serde shows of it.
///
/// The function API cannot see whether a value is `Serialize`, so there it can be weighed with
/// `.weigh(estimated_size)`.
pub fn estimated_size<T: ::serde::Serialize + ?Sized>(value: &T) -> usize {
    let mut scale = Scale::new(u32::MAX as usize);
    scale.add(size_of_val(value));
    scale.add_serialized(value);
    scale.bytes()
}

#[doc(hidden)]
#[derive(Debug)]
pub struct Scale {
    bytes: usize,
    limit: usize,
    /// The parts that may still be looked at, for values whose parts weigh nothing.
    steps: usize,
    depth: u32,
    unseen: Unseen,
    /// Whether the walk has entered an `Arc`. The entry holds what is there as it is, and of all else
    /// a clone, which has no spare capacity.
    pub(crate) is_shared: bool,
}

impl Scale {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            bytes: 0,
            limit,
            steps: limit.saturating_mul(2),
            depth: 0,
            unseen: Unseen::Nothing,
            is_shared: false,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn unseen(&self) -> Unseen {
        self.unseen
    }

    #[inline]
    pub(crate) fn add(&mut self, bytes: usize) {
        self.bytes = self.bytes.saturating_add(bytes);
    }

    /// Adds one allocation.
    #[inline]
    pub(crate) fn add_block(&mut self, bytes: usize) {
        if bytes > 0 {
            self.add(bytes.saturating_add(BYTES_PER_BLOCK));
        }
    }

    /// Whether another part is worth a look.
    #[inline]
    pub(crate) fn step(&mut self) -> bool {
        self.steps = self.steps.saturating_sub(1);
        if self.steps == 0 {
            self.bytes = self.bytes.max(self.limit.saturating_add(1));
        }
        self.bytes <= self.limit
    }

    /// For a value that has neither serde nor `Debug`.
    pub(crate) fn add_opaque<T: ?Sized>(&mut self, value: &T) {
        let is_handle =
            size_of_val(value) <= size_of::<usize>() || type_name::<T>().starts_with("dyn ");
        self.unseen = self.unseen.max(if is_handle { Unseen::Perhaps } else { Unseen::Heap });
    }

    /// For a value of the function API, whose traits cannot be asked for. Text and bytes are known.
    pub(crate) fn add_unknown(&mut self, value: &dyn Any) {
        fn len<T: 'static>(value: &dyn Any, len: fn(&T) -> usize) -> Option<usize> {
            let optional = || Some(value.downcast_ref::<Option<T>>()?.as_ref().map_or(0, len));
            value.downcast_ref().map(len).or_else(optional)
        }
        let known = len(value, String::len)
            .or_else(|| len(value, Vec::<u8>::len))
            .or_else(|| len::<Arc<str>>(value, |text| text.len()))
            .or_else(|| len::<Arc<[u8]>>(value, |bytes| bytes.len()));
        match known {
            Some(bytes) => self.add_block(bytes),
            None => self.unseen = self.unseen.max(Unseen::Perhaps),
        }
    }
}
