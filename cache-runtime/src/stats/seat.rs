//! Small numbers that each belong to one living thread at a time.

use std::cell::Cell;

use parking_lot::Mutex;

use crate::base::sync::cores;

const NONE: usize = usize::MAX;

/// Handing a seat on under this lock also lets its next holder see what the last one wrote.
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
        let seat = (0..count()).find(|seat| !taken.contains(seat));
        taken.extend(seat);
        CURRENT.set(seat.unwrap_or(NONE));
        Self
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let seat = CURRENT.replace(NONE);
        TAKEN.lock().retain(|&taken| taken != seat);
    }
}

pub(super) fn count() -> usize {
    (2 * cores()).max(8)
}

/// This thread's seat, or a number that is no seat's.
#[inline(always)]
pub(super) fn current() -> usize {
    CURRENT.get()
}

/// Takes a seat if this thread has not asked before, and one is free.
pub(super) fn ask() {
    // Fails only while the thread is ending.
    let _ = HELD.try_with(|_| {});
}
