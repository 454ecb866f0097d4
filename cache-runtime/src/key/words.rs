//! The canonical encoding: tokens as 64-bit words, the same on every platform.
//!
//! A token starts with a word whose low byte is its kind. The other seven bytes hold a number that
//! fits them, the length of the text that follows, or up to six `u8`s and their count.

use arrayvec::ArrayVec;

use super::walk::{Sink, Token};
use crate::base::error::KeyError;

/// Added to the kind of a number that needs the next word.
const WIDE: u64 = 0x80;
const BYTES_PER_RUN: u64 = 6;

/// The encoding of a key or, if `VALUE`, of a value whose digest is wanted.
pub(super) struct Words<const VALUE: bool> {
    /// Stays full once it is, so that one check tells where the next word goes.
    first: ArrayVec<u64, 64>,
    /// All the words, if there are more than fit in `first`.
    spilled: Vec<u64>,
    /// The number of words when the last of them is a run of `u8`s that may still grow.
    open_run: usize,
}

impl<const VALUE: bool> Words<VALUE> {
    const MAX_WORDS: usize = if VALUE { 1 << 27 } else { (1 << 20) / 8 };

    #[inline]
    pub(super) fn new() -> Self {
        Self { first: ArrayVec::new(), spilled: Vec::new(), open_run: usize::MAX }
    }

    #[inline]
    pub(super) fn as_slice(&self) -> &[u64] {
        if self.spilled.is_empty() { &self.first } else { &self.spilled }
    }

    fn as_mut_slice(&mut self) -> &mut [u64] {
        if self.spilled.is_empty() { &mut self.first } else { &mut self.spilled }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, word: u64) -> Result<(), KeyError> {
        if self.first.try_push(word).is_ok() { Ok(()) } else { self.spill(word) }
    }

    /// Goes back to an earlier [`position`](Sink::position).
    #[inline]
    pub(super) fn truncate(&mut self, len: usize) {
        self.open_run = usize::MAX;
        self.first.truncate(len);
        self.spilled.truncate(if len > self.first.capacity() { len } else { 0 });
    }

    #[cold]
    fn spill(&mut self, word: u64) -> Result<(), KeyError> {
        if self.spilled.is_empty() {
            self.spilled.extend_from_slice(&self.first);
        } else if self.spilled.len() >= Self::MAX_WORDS {
            return Err(KeyError::TooLarge);
        }
        self.spilled.push(word);
        Ok(())
    }

    /// Serde gives a `Vec<u8>` byte by byte, and a word for each would be eight times its size.
    fn byte(&mut self, byte: u64) -> Result<(), KeyError> {
        if self.open_run == self.as_slice().len()
            && let Some(run) = self.as_mut_slice().last_mut()
            && let count = (*run >> 8) & 0xff
            && count < BYTES_PER_RUN
        {
            *run += (1 << 8) | (byte << (16 + 8 * count));
            return Ok(());
        }
        self.push(Token::U8 as u64 | (1 << 8) | (byte << 16))?;
        self.open_run = self.as_slice().len();
        Ok(())
    }
}

impl<const VALUE: bool> Sink for Words<VALUE> {
    const MAX_DEPTH: u32 = if VALUE { 256 } else { 128 };
    // A decoded map of any kind may iterate in another order than the one that was encoded.
    const SORTS_ALL_MAPS: bool = VALUE;

    #[inline]
    fn mark(&mut self, token: Token) -> Result<(), KeyError> {
        self.push(token as u64)
    }

    #[inline(always)]
    fn number(&mut self, token: Token, bits: u64) -> Result<(), KeyError> {
        if token == Token::U8 {
            self.byte(bits)
        } else if bits >> 56 == 0 {
            self.push(token as u64 | (bits << 8))
        } else {
            self.push(token as u64 | WIDE)?;
            self.push(bits)
        }
    }

    #[inline]
    fn text(&mut self, token: Token, bytes: &[u8]) -> Result<(), KeyError> {
        self.push(token as u64 | ((bytes.len() as u64) << 8))?;
        let (whole, rest) = bytes.as_chunks();
        for chunk in whole {
            self.push(u64::from_le_bytes(*chunk))?;
        }
        match bytes.last_chunk() {
            _ if rest.is_empty() => Ok(()),
            Some(last) => self.push(u64::from_le_bytes(*last) >> (64 - 8 * rest.len())),
            None => self.push(rest.iter().rfold(0, |word, &byte| (word << 8) | u64::from(byte))),
        }
    }

    fn position(&mut self) -> usize {
        self.open_run = usize::MAX;
        self.as_slice().len()
    }

    fn sort(&mut self, starts: &[usize]) {
        let Some(&first) = starts.first() else { return };
        let words = self.as_mut_slice();
        let ends = starts[1..].iter().copied().chain([words.len()]);
        let mut elements: Vec<_> =
            starts.iter().zip(ends).map(|(&start, end)| &words[start..end]).collect();
        elements.sort_unstable();
        let sorted = elements.concat();
        words[first..].copy_from_slice(&sorted);
    }
}
