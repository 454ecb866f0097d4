//! Asking a type, as it was declared, what it can do.
//!
//! Each probe is a method that several traits have, on ever fewer references to [`Of`]. Method
//! lookup takes the first whose bounds hold, so a call on `&&Of<T>` picks the best that `T` allows.

use std::convert::Infallible;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;

use super::write::Hold;
use crate::call::{Returns, SharedError};
use crate::key::fingerprint;
use crate::options::compare::{Digest, debug_digest};

pub struct Of<T: ?Sized>(PhantomData<fn() -> *const T>);

#[inline]
pub fn of<T: ?Sized>() -> Of<T> {
    Of(PhantomData)
}

impl<R, T, E> Returns<R, T, E> {
    pub fn value(self) -> Of<T> {
        of()
    }

    pub fn error(self) -> Of<E> {
        of()
    }
}

/// Declares one rung of a probe's ladder.
macro_rules! rung {
    ($trait:ident<$($parameter:ident $(: ?$sized:ident)?),*> for $self:ty $(where [$($bound:tt)*])?, $method:ident -> $output:ty = $value:expr) => {
        pub trait $trait<$($parameter $(: ?$sized)?),*> {
            fn $method(&self) -> $output;
        }

        impl<$($parameter $(: ?$sized)?),*> $trait<$($parameter),*> for $self $(where $($bound)*)? {
            #[inline]
            fn $method(&self) -> $output {
                $value
            }
        }
    };
}

pub(super) use rung;

// Is it a `Result`? No bound takes part, so that a bad `T` cannot pass as a plain value instead.
rung!(IsResult<T, E> for &Of<Result<T, E>>, cache_output -> ResultOf<T, E> = ResultOf(PhantomData));
rung!(IsPlain<T> for Of<T>, cache_output -> PlainOf<T> = PlainOf(PhantomData));

pub struct ResultOf<T, E>(PhantomData<fn() -> (T, E)>);
pub struct PlainOf<T>(PhantomData<fn() -> T>);

// How can two be compared?
pub type Equals<T> = Option<fn(&T, &T) -> bool>;
rung!(HasEq<T> for &Of<T> where [T: PartialEq], cache_equals -> Equals<T> = Some(T::eq));
rung!(HasNoEq<T> for Of<T>, cache_equals -> Equals<T> = None);

pub type Digests<T> = Option<fn(&T) -> Option<Digest>>;
rung!(DigestsItself<T> for &&&Of<T> where [T: Serialize], cache_digest -> Digests<T> =
    Some(|value| fingerprint(value).ok()));
rung!(DigestsArc<T: ?Sized> for &&Of<Arc<T>> where [T: Serialize], cache_digest -> Digests<Arc<T>> =
    Some(|value| fingerprint(&**value).ok()));
rung!(DigestsOptionalArc<T: ?Sized> for &&Of<Option<Arc<T>>> where [T: Serialize], cache_digest -> Digests<Option<Arc<T>>> =
    Some(|value| fingerprint(&value.as_deref()).ok()));
rung!(DigestsArcs<T: ?Sized> for &&Of<Vec<Arc<T>>> where [T: Serialize], cache_digest -> Digests<Vec<Arc<T>>> =
    Some(|values| fingerprint(&values.iter().map(|value| &**value).collect::<Vec<_>>()).ok()));
rung!(DigestsDebug<T> for &Of<T> where [T: Debug], cache_digest -> Digests<T> =
    Some(|value| Some(debug_digest(value))));
rung!(DigestsNothing<T> for Of<T>, cache_digest -> Digests<T> = None);

// Can it be `None`?
type IsNone<T> = Option<fn(&T) -> bool>;
rung!(MayBeNone<T> for &Of<Option<T>>, cache_is_none -> IsNone<Option<T>> = Some(Option::is_none));
rung!(NeverNone<T> for Of<T>, cache_is_none -> IsNone<T> = None);

// Can waiters have a copy of the error? Lookup ignores lifetimes, so this one is asked only of a
// type that names none.
rung!(SharesError<E> for &Of<E> where [E: Clone + Send + Sync + 'static], cache_share -> Option<SharedError<E>> =
    Some(SharedError::new()));
rung!(KeepsError<E> for Of<E>, cache_share -> Option<SharedError<E>> = None);

// Which errors does a block's `fallback_if` see: this method's, or if it has none, a sibling's?
pub type Fit<E, X> = fn(fn(&X) -> bool) -> Option<fn(&E) -> bool>;

pub trait CannotFail {
    fn cache_covers<T, X>(&self, _sibling: Of<Result<T, X>>) -> Fit<Infallible, X> {
        |_| None
    }
}

impl CannotFail for &Of<Infallible> {}

pub trait CanFail<E> {
    fn cache_covers<R>(&self, _sibling: Of<R>) -> Fit<E, E> {
        Some
    }
}

impl<E> CanFail<E> for Of<E> {}

/// What a probe says of `()`, and of any other type.
pub struct Nothing;
pub struct Something;

// Is it `()`, behind an alias?
rung!(IsNothing<> for &Of<()>, cache_content -> Nothing = Nothing);
rung!(IsSomething<T> for Of<T>, cache_content -> Something = Something);

// Can a write hold its output across an await, and still be `Send`?
rung!(HoldsAll<R> for &&Of<R> where [R: Send], cache_hold -> Hold<R, R> = Hold::all());
rung!(HoldsOk<T, E> for &Of<Result<T, E>> where [T: Send], cache_hold -> Hold<Result<T, E>, T> = Hold::ok());
rung!(HoldsNothing<R> for Of<R>, cache_hold -> Hold<R, Infallible> = Hold::nothing());
