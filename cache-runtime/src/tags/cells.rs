//! The epoch at which each label was last invalidated.
//!
//! These lie side by side, and not in the labels' records. With a tag for each entry, a hit would
//! otherwise wait for one more line of memory, which no other hit has brought near.

use std::num::NonZeroU32;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::sync::OnceCell;

use crate::sync::AtomicU64;

/// Where one label's epoch is, for as long as its record lives.
#[derive(Clone, Copy)]
pub(crate) struct Cell(NonZeroU32);

/// Grows without moving: segment `n` holds the cells from `2^n` on.
#[derive(Default)]
pub(super) struct Cells {
    segments: [OnceCell<Box<[AtomicU64]>>; u32::BITS as usize],
    issued: AtomicU32,
}

impl Cells {
    /// One that has never been used. Records for all of them would take 400 GiB.
    pub(super) fn issue(&self) -> Cell {
        Cell(NonZeroU32::MIN.saturating_add(self.issued.fetch_add(1, Relaxed)))
    }

    #[inline(always)]
    pub(super) fn get(&self, Cell(number): Cell) -> &AtomicU64 {
        let segment = number.ilog2();
        let cells = self.segments[segment as usize]
            .get_or_init(|| (0..1_u32 << segment).map(|_| AtomicU64::new(0)).collect());
        &cells[(number.get() - (1 << segment)) as usize]
    }
}
