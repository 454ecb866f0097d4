//! How a batch's output holds its rows: taking it apart by id, and putting it together.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;

use serde::Serialize;

use super::Ids;
use crate::base::error::catch_panic;
use crate::key::{KeyWords, Parts};

/// The rows of a batch are in a map, by id.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ByKey;

/// The rows of a batch are in a `Vec`, and a function gives the id of each.
#[non_exhaustive]
pub struct ByRow<Row, I>(pub(crate) RowId<Row, I>);

pub(crate) enum RowId<Row, I> {
    Gives(fn(&Row) -> I, fn(&Positions, &I) -> Option<usize>),
    /// It need not clone the id.
    Finds(fn(&Row, &Positions, PhantomData<I>) -> Option<usize>),
}

impl<Row, I> Clone for ByRow<Row, I> {
    fn clone(&self) -> Self {
        Self(match self.0 {
            RowId::Gives(id, find) => RowId::Gives(id, find),
            RowId::Finds(position) => RowId::Finds(position),
        })
    }
}

impl<Row, I> fmt::Debug for ByRow<Row, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ByRow").finish_non_exhaustive()
    }
}

/// The ids of one run. They are told apart as keys are, by what serde shows.
#[doc(hidden)]
#[derive(Default)]
pub struct Positions {
    by_id: ahash::HashMap<KeyWords, usize>,
    len: usize,
}

impl Positions {
    /// Adds all of `ids`, or none if it has one of them already.
    pub(super) fn add(&mut self, ids: Vec<Option<KeyWords>>) -> bool {
        if ids.iter().flatten().any(|id| self.by_id.contains_key(id)) {
            return false;
        }
        let first = self.len;
        self.len += ids.len();
        self.by_id.extend(ids.into_iter().zip(first..).filter_map(|(id, at)| Some((id?, at))));
        true
    }

    pub(crate) fn find(&self, id: &(impl Serialize + ?Sized)) -> Option<usize> {
        self.by_id.get(&Parts::new(|key| key.write(id)).into_words()?).copied()
    }

    fn absent<V>(&self) -> Vec<Option<V>> {
        std::iter::repeat_with(|| None).take(self.len).collect()
    }
}

/// The value of each id of a run, and the rows that belong to none.
#[doc(hidden)]
pub struct Sorted<C, V> {
    pub(super) values: Vec<Option<V>>,
    pub(super) strays: Option<C>,
}

mod sealed {
    pub trait Sealed {}
    impl<K, V, S> Sealed for super::HashMap<K, V, S> {}
    impl<K, V> Sealed for super::BTreeMap<K, V> {}
    impl<Row> Sealed for Vec<Row> {}
}

/// What a batch over ids of type `I` may return: a `HashMap` or a `BTreeMap` by id, or with
/// [`ByRow`] a `Vec`.
#[diagnostic::on_unimplemented(
    message = "a batch over ids of type `{I}` cannot return `{Self}`",
    label = "the cache must know which id each row belongs to",
    note = "return a `HashMap` or a `BTreeMap` whose keys have the type of the ids, which must be `Serialize`",
    note = "or return a `Vec` of rows, and say what a row's id is, as in `batch(id in ids, by = |row| row.id)`"
)]
pub trait Rows<I, By = ByKey>: Clone + Send + Sync + 'static + sealed::Sealed {
    /// What is stored for an id that is not absent: its value in a map, or else its rows.
    type Value: Clone + Send + Sync + 'static;

    #[doc(hidden)]
    fn with_room_for(ids: usize) -> Self;
    #[doc(hidden)]
    fn put(&mut self, id: &I, ids: &Ids<I>, value: Self::Value);
    #[doc(hidden)]
    fn put_all(&mut self, more: Self);
    #[doc(hidden)]
    fn sort(self, by: &By, positions: &Positions) -> Sorted<Self, Self::Value>;
}

macro_rules! maps {
    ($([$($parameters:tt)*] $map:ty, $key:path, $new:expr;)*) => {$(
        // `From` and `PartialEq` together let a list of `&str` have a map by `String`, and no list
        // of `u32` one by `u64`.
        #[diagnostic::do_not_recommend]
        impl<I, K, V, $($parameters)*> Rows<I> for $map
        where
            K: From<I> + PartialEq<I> + Serialize + $key + Eq + Clone + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
        {
            type Value = V;

            #[inline]
            fn with_room_for(ids: usize) -> Self {
                $new(ids)
            }

            #[inline]
            fn put(&mut self, id: &I, ids: &Ids<I>, value: V) {
                self.insert((ids.clone)(id).into(), value);
            }

            fn put_all(&mut self, more: Self) {
                self.extend(more);
            }

            fn sort(self, _: &ByKey, positions: &Positions) -> Sorted<Self, V> {
                let (mut values, mut strays) = (positions.absent(), None);
                for (id, value) in self {
                    match positions.find(&id).filter(|&at| values[at].is_none()) {
                        Some(at) => values[at] = Some(value),
                        None => drop(strays.get_or_insert_with(Self::default).insert(id, value)),
                    }
                }
                Sorted { values, strays }
            }
        }
    )*};
}

maps! {
    [S: BuildHasher + Default + Clone + Send + Sync + 'static] HashMap<K, V, S>, Hash,
        |ids| HashMap::with_capacity_and_hasher(ids, S::default());
    [] BTreeMap<K, V>, Ord, |_| BTreeMap::new();
}

// `J` is always `I`. Said so, a future over borrowed ids could not be proven `Send`.
#[diagnostic::do_not_recommend]
impl<I, J, Row: Clone + Send + Sync + 'static> Rows<I, ByRow<Row, J>> for Vec<Row> {
    type Value = Self;

    #[inline]
    fn with_room_for(ids: usize) -> Self {
        Self::with_capacity(ids)
    }

    #[inline]
    fn put(&mut self, _: &I, _: &Ids<I>, rows: Self) {
        self.extend(rows);
    }

    fn put_all(&mut self, more: Self) {
        self.extend(more);
    }

    fn sort(self, by: &ByRow<Row, J>, positions: &Positions) -> Sorted<Self, Self> {
        let (mut values, mut strays) = (positions.absent(), None);
        for row in self {
            let position = catch_panic("", || match by.0 {
                RowId::Gives(id, find) => find(positions, &id(&row)),
                RowId::Finds(position) => position(&row, positions, PhantomData),
            });
            let rows = position.ok().flatten().map_or(&mut strays, |at| &mut values[at]);
            rows.get_or_insert_with(|| Self::with_capacity(1)).push(row);
        }
        Sorted { values, strays }
    }
}
