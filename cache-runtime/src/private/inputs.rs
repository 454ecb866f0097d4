//! Owned copies of a function's arguments, for the background.

use std::borrow::Borrow;

use super::{Detached, KeyCheck};
use crate::background::{Cloning, Moving};

/// An owned copy of what a `&T` pointed at. `O` is a parameter, and not `T::Owned`, because the
/// compiler cannot always prove `Send` for a future that holds a projection.
pub struct Owned<T: ?Sized, O> {
    value: O,
    lend: fn(&O) -> &T,
    own: fn(&T) -> O,
}

impl<T: ?Sized, O> Owned<T, O> {
    pub fn lend(&self) -> &T {
        (self.lend)(&self.value)
    }
}

impl<T: ?Sized, O> Clone for Owned<T, O> {
    fn clone(&self) -> Self {
        Self { value: (self.own)(self.lend()), ..*self }
    }
}

macro_rules! ownable {
    ($(#[$message:meta] $trait:ident, $function:ident;)*) => {$(
        #[$message]
        pub trait $trait {
            type Owned: Send + Sync + 'static;
            fn own(&self) -> Owned<Self, Self::Owned>;
        }

        #[diagnostic::do_not_recommend]
        impl<T: ToOwned<Owned: Send + Sync + 'static> + ?Sized> $trait for T {
            type Owned = T::Owned;

            fn own(&self) -> Owned<T, T::Owned> {
                Owned { value: self.to_owned(), lend: Borrow::borrow, own: T::to_owned }
            }
        }

        pub fn $function<T: $trait + ?Sized>(borrowed: &T) -> Owned<T, T::Owned> {
            borrowed.own()
        }
    )*};
}

ownable! {
    #[diagnostic::on_unimplemented(
        message = "a refresh in the background needs its own `{Self}`, but that is not `Clone + Send + Sync + 'static`",
        label = "this borrow ends with the call",
        note = "derive `Clone` for it, or take `self: &Arc<Self>`; or remove `swr`, `fallback_first` and `bg_update`"
    )]
    OwnableReceiver, own_receiver;

    #[diagnostic::on_unimplemented(
        message = "a refresh in the background needs its own `{Self}`, but that is not `ToOwned + Send + Sync + 'static`",
        label = "this borrow ends with the call",
        note = "derive `Clone` for it, or pass it in an `Arc`; or remove `swr`, `fallback_first` and `bg_update`"
    )]
    OwnableArgument, own;
}

#[diagnostic::on_unimplemented(
    message = "a refresh in the background takes `{Self}` along, but that is not `Send + 'static`",
    label = "this would move to another task",
    note = "pass a type that is, such as an `Arc` in place of an `Rc`; or remove `swr`, `fallback_first` and `bg_update`"
)]
pub trait Movable {}

#[diagnostic::do_not_recommend]
impl<T: Send + 'static> Movable for T {}

pub fn moved<T: Movable>(value: T) -> T {
    value
}

#[diagnostic::on_unimplemented(
    message = "`bg_update` calls the function again and again, but `{Self}` is not `Clone + Send + 'static`",
    label = "each poll needs its own copy of this",
    note = "derive `Clone` for it, or pass it in an `Arc`; or remove `bg_update`"
)]
pub trait Repeatable: Sized {
    fn repeat(&self) -> Repeated<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + 'static> Repeatable for T {
    fn repeat(&self) -> Repeated<T> {
        Repeated(self.clone(), T::clone)
    }
}

/// Is `Clone` whatever `T` is, so that a missing bound gives one error and not two.
pub struct Repeated<T>(pub T, fn(&T) -> T);

impl<T> Clone for Repeated<T> {
    fn clone(&self) -> Self {
        Self(self.1(&self.0), self.1)
    }
}

pub fn repeated<T: Repeatable>(value: &T) -> Repeated<T> {
    value.repeat()
}

/// `_inputs` gives the closures their parameter types.
pub fn moving<I, O, R, Own, Body>(_inputs: &I, own: Own, body: Body) -> Moving<Own, Body>
where
    Own: FnOnce(I) -> O,
    Body: FnOnce(O, KeyCheck) -> Detached<R>,
{
    Moving { own, body }
}

pub fn cloning<I, O, R, Own, Body>(_inputs: &I, own: Own, body: Body) -> Cloning<Own, Body>
where
    Own: Fn(&I) -> O,
    Body: FnOnce(O, KeyCheck) -> Detached<R>,
{
    Cloning { own, body }
}
