//! An allocator that keeps books for each thread, so that tests can run side by side.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

#[derive(Clone, Copy, Debug)]
pub struct Books {
    pub allocations: u64,
    pub live: isize,
    pub peak: isize,
}

const BLANK: Books = Books { allocations: 0, live: 0, peak: 0 };

thread_local!(static BOOKS: Cell<Books> = const { Cell::new(BLANK) });

pub struct Counting;

// SAFETY: both methods hand their arguments to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Books { allocations, live, peak } = BOOKS.get();
        let live = live + layout.size().cast_signed();
        BOOKS.set(Books { allocations: allocations + 1, live, peak: peak.max(live) });
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        let books = BOOKS.get();
        BOOKS.set(Books { live: books.live - layout.size().cast_signed(), ..books });
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// What this thread allocates while `future` runs. The test's binary must use [`Counting`].
pub async fn measure(future: impl Future<Output = ()>) -> Books {
    BOOKS.set(BLANK);
    drop(std::hint::black_box(Box::new(0_u8)));
    assert_eq!(BOOKS.replace(BLANK).allocations, 1, "this binary does not count");
    future.await;
    BOOKS.get()
}
