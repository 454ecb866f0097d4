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
    Gives(fn(&Row) -> I, fn(&I) -> EncodedId),
    /// It need not clone the id.
    Encodes(fn(&Row, PhantomData<I>) -> EncodedId),
}

impl<Row, I> ByRow<Row, I> {
    fn id(&self, row: &Row) -> EncodedId {
        let id = catch_panic("", || match self.0 {
            RowId::Gives(id, encode) => encode(&id(row)),
            RowId::Encodes(encode) => encode(row, PhantomData),
        });
        id.unwrap_or(EncodedId(None))
    }
}

impl<Row, I> Clone for ByRow<Row, I> {
    fn clone(&self) -> Self {
        Self(match self.0 {
            RowId::Gives(id, encode) => RowId::Gives(id, encode),
            RowId::Encodes(encode) => RowId::Encodes(encode),
        })
    }
}

impl<Row, I> fmt::Debug for ByRow<Row, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ByRow").finish_non_exhaustive()
    }
}

/// Ids are told apart as keys are, by what serde shows. `None` if that has failed.
#[doc(hidden)]
pub struct EncodedId(Option<KeyWords>);

impl EncodedId {
    pub(crate) fn of(id: &(impl Serialize + ?Sized)) -> Self {
        Self(Parts::new(|key| key.write(id)).into_words())
    }
}

/// The ids of one run.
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

    fn find(&self, id: &EncodedId) -> Option<usize> {
        self.by_id.get(id.0.as_ref()?).copied()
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
    /// Adds rows that a run was not asked for. The call may have their ids from elsewhere.
    #[doc(hidden)]
    fn put_strays(&mut self, strays: Self, by: &By);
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

            fn put_strays(&mut self, strays: Self, _: &ByKey) {
                self.extend(strays);
            }

            fn sort(self, _: &ByKey, positions: &Positions) -> Sorted<Self, V> {
                let (mut values, mut strays) = (positions.absent(), None);
                for (id, value) in self {
                    match positions.find(&EncodedId::of(&id)).filter(|&at| values[at].is_none()) {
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

    fn put_strays(&mut self, strays: Self, by: &ByRow<Row, J>) {
        let known: ahash::HashSet<_> = self.iter().filter_map(|row| by.id(row).0).collect();
        let is_new = |row: &Row| by.id(row).0.is_none_or(|id| !known.contains(&id));
        self.extend(strays.into_iter().filter(is_new));
    }

    fn sort(self, by: &ByRow<Row, J>, positions: &Positions) -> Sorted<Self, Self> {
        let (mut values, mut strays) = (positions.absent(), None);
        for row in self {
            let rows = positions.find(&by.id(&row)).map_or(&mut strays, |at| &mut values[at]);
            rows.get_or_insert_with(|| Self::with_capacity(1)).push(row);
        }
        Sorted { values, strays }
    }
}
