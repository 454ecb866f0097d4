//! The probes behind the attributes' warnings. None of this ever runs.

use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::{Arc, OnceLock};

use serde::Serialize;

use super::probes::{Of, of, rung};

pub struct Hazard;
pub struct Harmless;

/// Has the field of each warning that depends on a type, and none of them is deprecated.
pub struct NoWarning {
    pub self_not_in_key: (),
    pub stored_failure: (),
    pub open_transaction: (),
}

impl Hazard {
    pub const fn choose<Warning>(self) -> Warning {
        panic!("it is called under `if false`")
    }

    #[must_use]
    pub fn or<T>(self, _: T) -> Self {
        self
    }
}

impl Harmless {
    pub fn choose<Warning>(self) -> NoWarning {
        NoWarning { self_not_in_key: (), stored_failure: (), open_transaction: () }
    }

    pub fn or<T>(self, other: T) -> T {
        other
    }
}

pub fn of_place<T: ?Sized>(_: *const T) -> Of<T> {
    of()
}

/// Has the traits of data, but seldom changes a result.
pub trait NotData {}
impl NotData for tracing::Span {}
impl NotData for std::time::Duration {}
impl<T: ?Sized> NotData for PhantomData<T> {}
impl<T> NotData for OnceLock<T> {}
impl<T> NotData for once_cell::sync::OnceCell<T> {}
impl<T> NotData for tokio::sync::OnceCell<T> {}
impl<T: NotData> NotData for Arc<T> {}

/// Is `Clone` even around a lock or an atomic, both of which are `Serialize`.
pub trait Pointer {}
impl<T: ?Sized> Pointer for Arc<T> {}
impl<T: ?Sized> Pointer for &T {}
impl<T: Pointer> Pointer for Option<T> {}
impl<T: Pointer> Pointer for Vec<T> {}

// Is it plain data? Ids, strings and rows have one of these sets of traits, and pools, clients,
// locks, cells and atomics have none.
rung!(IsNotData<T: ?Sized> for &&&&&Of<T> where [T: NotData], cache_data -> Harmless = Harmless);
rung!(IsHashed<T: ?Sized> for &&&&Of<T> where [T: Hash], cache_data -> Hazard = Hazard);
rung!(IsCompared<T: ?Sized> for &&&Of<T> where [T: PartialEq + Sync], cache_data -> Hazard = Hazard);
rung!(IsPointer<T: ?Sized> for &&Of<T> where [T: Pointer], cache_data -> Harmless = Harmless);
rung!(IsRow<T: ?Sized> for &Of<T> where [T: Serialize + Clone + Sync], cache_data -> Hazard = Hazard);
rung!(IsOpaque<T: ?Sized> for Of<T>, cache_data -> Harmless = Harmless);

// A whole `self` need not be `Clone`, since no holder of a pool is `Serialize`.
rung!(IsSerialized<T: ?Sized> for &Of<T> where [T: Serialize + Sync], cache_row -> Hazard = Hazard);
rung!(IsNoRow<T: ?Sized> for Of<T>, cache_row -> Harmless = Harmless);

// A field with the name of an id needs only to be `Copy`, as a newtype for sqlx may be.
rung!(IsBorrowedId<T: ?Sized> for &&Of<T> where [T: Pointer], cache_id -> Harmless = Harmless);
rung!(IsCopiedId<T> for &Of<T> where [T: Copy], cache_id -> Hazard = Hazard);
rung!(IsNoId<T: ?Sized> for Of<T>, cache_id -> Harmless = Harmless);

/// A `Result`, or what an alias is likely to put around one.
pub trait Failing {}
impl<T, E> Failing for Result<T, E> {}
impl<T: Failing> Failing for Option<T> {}
impl<T: Failing> Failing for Vec<T> {}
impl<T: Failing> Failing for Arc<T> {}

rung!(HoldsResult<T: ?Sized> for &Of<T> where [T: Failing], cache_failure -> Hazard = Hazard);
rung!(HoldsNoResult<T: ?Sized> for Of<T>, cache_failure -> Harmless = Harmless);

// The same for a return type, where a `Result` itself is no hazard.
rung!(WrapsResult<T> for &Of<Option<T>> where [T: Failing], cache_inner_failure -> Hazard = Hazard);
rung!(WrapsNoResult<T: ?Sized> for Of<T>, cache_inner_failure -> Harmless = Harmless);

/// The `StatusCode` of any version of `http`, known by three of its traits.
pub trait Status {}
impl<T: PartialEq<u16> + Into<u16> + TryFrom<&'static [u8]>> Status for T {}

// Is it a status, or a tuple that begins with one as a handler's does?
rung!(IsStatus<T> for &&Of<T> where [T: Status], cache_status -> Hazard = Hazard);
rung!(IsStatusAndBody<S, B> for &Of<(S, B)> where [S: Status], cache_status -> Hazard = Hazard);
rung!(IsStatusAndParts<S, H, B> for &Of<(S, H, B)> where [S: Status], cache_status -> Hazard = Hazard);
#[cfg(feature = "http")]
impl<B> IsStatusAndBody<http::StatusCode, B> for &Of<http::Response<B>> {
    fn cache_status(&self) -> Hazard {
        Hazard
    }
}
rung!(IsNoStatus<T: ?Sized> for Of<T>, cache_status -> Harmless = Harmless);
