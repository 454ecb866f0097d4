//! Small numbers that each belong to one living thread at a time.

use std::cell::Cell;

use parking_lot::Mutex;

use crate::base::sync::cores;

const NONE: usize = usize::MAX;

/// Handing an index on under this lock also lets its next holder see what the last one wrote.
static TAKEN: Mutex<Vec<usize>> = Mutex::new(Vec::new());

thread_local! {
    /// Without a destructor, so that reading it is one instruction.
    static CURRENT: Cell<usize> = const { Cell::new(NONE) };
    static HELD: Held = Held::take();
}

struct Held;

impl Held {
    fn take() -> Self {
        let mut taken = TAKEN.lock();
        let thread_index = (0..count()).find(|thread_index| !taken.contains(thread_index));
        taken.extend(thread_index);
        CURRENT.set(thread_index.unwrap_or(NONE));
        Self
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let thread_index = CURRENT.replace(NONE);
        TAKEN.lock().retain(|&taken| taken != thread_index);
    }
}

pub(super) fn count() -> usize {
    (2 * cores()).max(8)
}

/// This thread's index, or a number that is no thread's.
#[inline(always)]
pub(super) fn current() -> usize {
    CURRENT.get()
}

/// Takes an index if this thread has not asked before, and one is free.
pub(super) fn ask() {
    // Fails only while the thread is ending.
    let _ = HELD.try_with(|_| {});
}
