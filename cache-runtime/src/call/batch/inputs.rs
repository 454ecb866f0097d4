//! The arguments of a batch, from which each run gets its own.

use crate::base::error::catch_panic;

/// `P` is all of them, with the list as a `Vec` of `I`.
pub struct Inputs<P, I> {
    own: Option<P>,
    /// Made ahead of a run, so that a `Clone` which panics is known in time.
    spare: Option<P>,
    copy: Option<fn(&P) -> P>,
    list: fn(&mut P) -> &mut Vec<I>,
}

impl<P, I> Inputs<P, I> {
    pub(crate) fn new(own: P, copy: Option<fn(&P) -> P>, list: fn(&mut P) -> &mut Vec<I>) -> Self {
        Self { own: Some(own), spare: None, copy, list }
    }

    fn copy(&self) -> Option<P> {
        catch_panic("", || Some(self.copy?(self.own.as_ref()?))).ok()?
    }

    fn with(&self, mut inputs: P, ids: Vec<I>) -> P {
        *(self.list)(&mut inputs) = ids;
        inputs
    }

    /// Whether the body can run again after the next [`take`](Self::take).
    pub(super) fn can_repeat(&mut self) -> bool {
        self.spare = self.spare.take().or_else(|| self.copy());
        self.spare.is_some()
    }

    /// Those for a run over `ids`. They are the last unless [`Self::can_repeat`] has just said so.
    pub(super) fn take(&mut self, ids: Vec<I>) -> Option<P> {
        let inputs = self.spare.take().or_else(|| self.own.take())?;
        Some(self.with(inputs, ids))
    }

    /// Those for a run that is optional, and leaves the others their inputs.
    pub(super) fn extra(&self, ids: Vec<I>) -> Option<P> {
        Some(self.with(self.copy()?, ids))
    }
}
