//! An allocator that counts live bytes, only while asked to, so that timings do not pay for it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

static IS_COUNTING: AtomicBool = AtomicBool::new(false);
static LIVE: AtomicIsize = AtomicIsize::new(0);

pub struct Counting;

fn count(added: usize, freed: usize) {
    if IS_COUNTING.load(Relaxed) {
        LIVE.fetch_add(added.cast_signed() - freed.cast_signed(), Relaxed);
    }
}

// SAFETY: every method hands its arguments to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(0, layout.size());
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size, layout.size());
        unsafe { System.realloc(pointer, layout, size) }
    }
}

/// The bytes allocated and not freed since counting began.
pub fn live() -> isize {
    LIVE.load(Relaxed)
}

/// The bytes that are live when `build` returns, with what it returns.
pub fn held_by<T>(build: impl FnOnce() -> T) -> isize {
    LIVE.store(0, Relaxed);
    IS_COUNTING.store(true, Relaxed);
    let _built = build();
    IS_COUNTING.store(false, Relaxed);
    live()
}
