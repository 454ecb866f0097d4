//! The primitives whose interleaving matters. Unit tests get `shuttle`'s, which lets them explore
//! the schedules of the real read path.

#[cfg(not(test))]
pub(crate) use real::*;
#[cfg(test)]
pub(crate) use scheduled::*;

/// Gives a lock that can be poisoned the methods of one that cannot. No user code runs under an
/// exclusive lock, so nothing is left half done by a panic.
macro_rules! unpoisoned {
    ($(#[$doc:meta])* $name:ident($lock:ty), $($method:ident -> $guard:ident),*) => {
        $(#[$doc])*
        #[derive(Default)]
        pub(crate) struct $name<T>($lock);

        impl<T> $name<T> {
            pub(crate) fn new(value: T) -> Self {
                Self(<$lock>::new(value))
            }

            $(
                #[inline(always)]
                pub(crate) fn $method(&self) -> impl std::ops::$guard<Target = T> {
                    self.0.$method().unwrap_or_else(std::sync::PoisonError::into_inner)
                }
            )*
        }
    };
}

/// How many ways to split something that every core writes: a power of two.
pub(crate) fn cores() -> usize {
    static CORES: once_cell::sync::Lazy<usize> = once_cell::sync::Lazy::new(|| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        cores.next_power_of_two().min(64)
    });
    *CORES
}

#[cfg(not(test))]
mod real {
    pub(crate) use std::sync::atomic::AtomicU64;
    pub(crate) use std::{thread, thread_local};

    pub(crate) use parking_lot::{Mutex, RwLock as Shared};

    unpoisoned! {
        /// A lock whose readers each write a cache line of their own. A writer pays for them all.
        ReadMostly(crossbeam_utils::sync::ShardedLock<T>), read -> Deref, write -> DerefMut
    }
}

#[cfg(test)]
mod scheduled {
    pub(crate) use shuttle::sync::atomic::AtomicU64;
    pub(crate) use shuttle::{thread, thread_local};

    pub(crate) use self::Shared as ReadMostly;

    unpoisoned!(Mutex(shuttle::sync::Mutex<T>), lock -> DerefMut);

    impl<T> Mutex<T> {
        pub(crate) fn get_mut(&mut self) -> &mut T {
            self.0.get_mut().unwrap()
        }
    }

    unpoisoned!(Shared(shuttle::sync::RwLock<T>), read -> Deref, write -> DerefMut);
}
