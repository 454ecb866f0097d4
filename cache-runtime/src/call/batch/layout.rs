//! The typed side of a batch. The bounds on its types are met once, where this is made, so that a
//! missing one gives one compile error and not one for each step.

use serde::Serialize;

use super::Merge;
use super::rows::{Positions, Rows, Sorted};
use crate::call::Returns;
use crate::key::{KeyWords, KeyWriter, Parts};

/// What can be done with an id.
pub struct Ids<I> {
    pub(crate) write: fn(&I, &mut KeyWriter),
    pub(crate) clone: fn(&I) -> I,
}

impl<I: Serialize + Clone> Ids<I> {
    pub(crate) fn new() -> Self {
        Self { write: |id, key| key.write(id), clone: I::clone }
    }
}

impl<I> Ids<I> {
    fn encode(&self, id: &I) -> Option<KeyWords> {
        Parts::new(|key| (self.write)(id, key)).into_words()
    }

    #[cold]
    pub(super) fn are_same(&self, one: &I, other: &I) -> bool {
        self.encode(one) == self.encode(other)
    }

    pub(super) fn encode_all(&self, ids: &[I]) -> Vec<Option<KeyWords>> {
        ids.iter().map(|id| self.encode(id)).collect()
    }
}

/// A batch over ids `I`, whose output `R` holds an error `E` or a collection `C`, in which one id
/// has a `V`.
pub struct Layout<I, C, V, By, R, E> {
    pub(crate) returns: Returns<R, C, E>,
    pub(crate) merge: Option<Merge<I>>,
    pub(super) ids: Ids<I>,
    pub(super) with_room_for: fn(usize) -> C,
    put_strays: fn(&mut C, C, &By),
    put: fn(&mut C, &I, &Ids<I>, V),
    sort: fn(C, &By, &Positions) -> Sorted<C, V>,
    by: By,
}

impl<I, C: Rows<I, By, Value = V>, V, By, R, E> Layout<I, C, V, By, R, E> {
    #[inline]
    pub(crate) fn new(returns: Returns<R, C, E>, ids: Ids<I>, by: By) -> Self {
        let (with_room_for, put_strays, put, sort) =
            (C::with_room_for, C::put_strays, C::put, C::sort);
        Self { returns, merge: None, ids, with_room_for, put_strays, put, sort, by }
    }
}

impl<I, C, V, By, R, E> Layout<I, C, V, By, R, E> {
    #[inline]
    pub(super) fn put(&self, rows: &mut C, id: &I, value: V) {
        (self.put)(rows, id, &self.ids, value);
    }

    pub(super) fn put_each(&self, rows: &mut C, values: Vec<(I, Option<V>)>) {
        for (id, value) in values {
            if let Some(value) = value {
                self.put(rows, &id, value);
            }
        }
    }

    pub(super) fn put_strays(&self, rows: &mut C, strays: C) {
        (self.put_strays)(rows, strays, &self.by);
    }

    pub(super) fn sort(&self, rows: C, positions: &Positions) -> Sorted<C, V> {
        (self.sort)(rows, &self.by, positions)
    }

    pub(super) fn positions(&self, ids: &[I]) -> Positions {
        let mut positions = Positions::default();
        positions.add(self.ids.encode_all(ids));
        positions
    }
}

impl<I, C, V, By: Clone, R, E> Clone for Layout<I, C, V, By, R, E> {
    fn clone(&self) -> Self {
        Self { ids: Ids { ..self.ids }, by: self.by.clone(), ..*self }
    }
}
