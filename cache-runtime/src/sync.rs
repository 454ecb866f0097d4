//! The primitives whose interleaving matters. Unit tests get `shuttle`'s, which lets them explore
//! the schedules of the real read path.

#[cfg(not(test))]
pub(crate) use {parking_lot::Mutex, std::sync::atomic::AtomicU64, std::thread_local};

#[cfg(test)]
pub(crate) use shuttle::{sync::atomic::AtomicU64, thread_local};

#[cfg(not(test))]
use crossbeam_utils::sync::ShardedLock as Lock;
#[cfg(test)]
use shuttle::sync::RwLock as Lock;

use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;

/// A lock whose readers each write a cache line of their own. Writers pay for all of those lines.
pub(crate) struct ReadMostly<T>(Lock<T>);

impl<T> ReadMostly<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Lock::new(value))
    }

    #[inline]
    pub(crate) fn read(&self) -> impl Deref<Target = T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn write(&self) -> impl DerefMut<Target = T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
#[derive(Default)]
pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

#[cfg(test)]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> impl DerefMut<Target = T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// How many ways to split something that every core writes: a power of two.
pub(crate) fn cores() -> usize {
    static CORES: once_cell::sync::Lazy<usize> = once_cell::sync::Lazy::new(|| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        cores.next_power_of_two().min(64)
    });
    *CORES
}
