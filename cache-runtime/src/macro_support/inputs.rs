//! Owned copies of a function's arguments, for the background. `U` is explained in `bounds`.

use std::borrow::Borrow;
use std::sync::Arc;

use crate::call::background::{Cloning, Detached, KeyCheck, Moving, WriteKey};
use crate::key::KeyWriter;

// These three are `Send`, and `Clone` where that is needed, whatever `T` is. A missing bound so
// gives the one error that is written for it below, and none after it.

/// An owned copy of what a `&T` pointed at.
pub struct Owned<T: ?Sized>(Arc<dyn Borrow<T> + Send + Sync>);

pub struct Moved<T>(Box<dyn FnOnce() -> T + Send>);

pub struct Repeated<T>(Box<dyn Original<T> + Send>);

impl<T: ?Sized> Owned<T> {
    pub fn lend(&self) -> &T {
        (*self.0).borrow()
    }
}

impl<T: ?Sized> Clone for Owned<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Moved<T> {
    pub fn take(self) -> T {
        self.0()
    }
}

trait Original<T> {
    fn copy(&self) -> Repeated<T>;
    fn take(self: Box<Self>) -> T;
}

impl<T: Clone + Send + 'static> Original<T> for T {
    fn copy(&self) -> Repeated<T> {
        Repeated(Box::new(self.clone()))
    }

    fn take(self: Box<Self>) -> T {
        *self
    }
}

impl<T> Repeated<T> {
    pub fn take(self) -> T {
        Original::<T>::take(self.0)
    }
}

impl<T> Clone for Repeated<T> {
    fn clone(&self) -> Self {
        Original::<T>::copy(&*self.0)
    }
}

#[diagnostic::on_unimplemented(
    message = "a load in the background needs its own `{Self}`, but that is not `ToOwned + Send + Sync + 'static`",
    label = "this borrow ends with the call",
    note = "pass it in an `Arc`, or derive `Clone` if it is a type of yours; or remove `swr`, `fallback_first`, `bg_update`, `detach` and `soft_timeout`"
)]
pub trait OwnableArgument<U> {
    fn own(&self) -> Owned<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: ToOwned<Owned: Send + Sync + 'static> + ?Sized, U> OwnableArgument<U> for T {
    fn own(&self) -> Owned<T> {
        Owned(Arc::new(self.to_owned()))
    }
}

pub fn own<T: OwnableArgument<U> + ?Sized, U>(borrowed: &T, _: U) -> Owned<T> {
    borrowed.own()
}

#[diagnostic::on_unimplemented(
    message = "a load in the background needs its own `{Self}`, but that is not `Clone + Send + Sync + 'static`",
    label = "this borrow ends with the call",
    note = "derive `Clone` for it, or take `self: &Arc<Self>`; or remove `swr`, `fallback_first`, `bg_update`, `detach` and `soft_timeout`"
)]
pub trait OwnableReceiver<U> {
    fn own(&self) -> Owned<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: ToOwned<Owned: Send + Sync + 'static> + ?Sized, U> OwnableReceiver<U> for T {
    fn own(&self) -> Owned<T> {
        Owned(Arc::new(self.to_owned()))
    }
}

pub fn own_receiver<T: OwnableReceiver<U> + ?Sized, U>(borrowed: &T, _: U) -> Owned<T> {
    borrowed.own()
}

#[diagnostic::on_unimplemented(
    message = "a load in the background takes `{Self}` along, but that is not `Send + 'static`",
    label = "this would move to another task",
    note = "pass a type that is, such as an `Arc` in place of an `Rc`; or remove `swr`, `fallback_first`, `bg_update`, `detach` and `soft_timeout`"
)]
pub trait Movable<U>: Sized {
    fn own(self) -> Moved<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Send + 'static, U> Movable<U> for T {
    fn own(self) -> Moved<T> {
        Moved(Box::new(|| self))
    }
}

pub fn moved<T: Movable<U>, U>(value: T, _: U) -> Moved<T> {
    value.own()
}

#[diagnostic::on_unimplemented(
    message = "`bg_update` calls the function again and again, but `{Self}` is not `Clone + Send + 'static`",
    label = "each poll needs its own copy of this",
    note = "derive `Clone` for it, or pass it in an `Arc`; or remove `bg_update`"
)]
pub trait Repeatable<U>: Sized {
    fn own(&self) -> Repeated<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + 'static, U> Repeatable<U> for T {
    fn own(&self) -> Repeated<T> {
        self.copy()
    }
}

pub fn repeated<T: Repeatable<U>, U>(value: &T, _: U) -> Repeated<T> {
    value.own()
}

#[diagnostic::on_unimplemented(
    message = "a load that has moved works its key out again, but `{Self}` is not `Clone + Send + 'static`",
    label = "`key` or `vary` needs its own copy of this",
    note = "take it by `&`, derive `Clone` for it, or name only its fields there; or remove `detach` and `soft_timeout`"
)]
pub trait KeyInput<U>: Sized {
    fn own(&self) -> Repeated<Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + 'static, U> KeyInput<U> for T {
    fn own(&self) -> Repeated<T> {
        self.copy()
    }
}

pub fn for_key<T: KeyInput<U>, U>(value: &T, _: U) -> Repeated<T> {
    value.own()
}

pub fn write_key(write: impl Fn(&mut KeyWriter) + Send + 'static) -> Option<WriteKey> {
    Some(Box::new(write))
}

/// `_inputs` gives the closures their parameter types.
pub fn moving<I, O, R, Own, Body>(_inputs: &I, own: Own, body: Body) -> Moving<Own, Body>
where
    Own: FnOnce(I) -> O,
    Body: FnOnce(O, KeyCheck) -> Detached<R>,
{
    Moving { own, body }
}

/// The same for a batch, whose body gets its ids when it starts.
pub fn moving_batch<P, O, I, R, Own, Body>(_inputs: &P, own: Own, body: Body) -> Moving<Own, Body>
where
    Own: FnOnce(P) -> O,
    Body: FnOnce(O, KeyCheck, Vec<I>) -> Detached<R>,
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
