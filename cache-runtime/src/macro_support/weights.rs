//! The probe that finds out how to weigh a type. It opens the standard containers one by one, and
//! then asks what is inside for `Serialize`, and else for `Debug`.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;

use crate::call::Returns;
use crate::memory::Scale;

pub type Estimate<T> = fn(&T, &mut Scale);

/// A type that can be seen into without the help of what it holds.
pub trait Container {
    type Item: ?Sized;

    /// Adds its own heap, and shows its items.
    fn open(&self, scale: &mut Scale, item: &dyn Fn(&Self::Item, &mut Scale));
}

fn each<'a, T: 'a>(
    items: impl IntoIterator<Item = &'a T>,
    scale: &mut Scale,
    item: &dyn Fn(&T, &mut Scale),
) {
    for it in items {
        if !(std::mem::needs_drop::<T>() && scale.step()) {
            return;
        }
        item(it, scale);
    }
}

macro_rules! containers {
    ($([$($parameters:tt)*] $type:ty => $item:ty, |$this:ident| $block:expr, $show:ident($items:expr);)*) => {$(
        impl<$($parameters)*> Container for $type {
            type Item = $item;

            fn open(&self, scale: &mut Scale, item: &dyn Fn(&$item, &mut Scale)) {
                let $this = self;
                scale.add_block($block);
                $show($items, scale, item);
            }
        }
    )*};
}

fn one<T: ?Sized>(it: &T, scale: &mut Scale, item: &dyn Fn(&T, &mut Scale)) {
    item(it, scale);
}

fn shared<T: ?Sized>(it: &T, scale: &mut Scale, item: &dyn Fn(&T, &mut Scale)) {
    scale.is_shared = true;
    item(it, scale);
}

impl<T> Container for Vec<T> {
    type Item = T;

    fn open(&self, scale: &mut Scale, item: &dyn Fn(&T, &mut Scale)) {
        let places = if scale.is_shared { self.capacity() } else { self.len() };
        scale.add_block(size_of::<T>() * places);
        each(self, scale, item);
    }
}

impl Container for String {
    type Item = ();

    fn open(&self, scale: &mut Scale, _: &dyn Fn(&(), &mut Scale)) {
        scale.add_block(if scale.is_shared { self.capacity() } else { self.len() });
    }
}

containers! {
    [T] VecDeque<T> => T, |it| size_of::<T>() * it.len(), each(it);
    [T] [T] => T, |it| 0, each(it);
    [T] Option<T> => T, |it| 0, each(it);
    [T: ?Sized] Box<T> => T, |it| size_of_val(&**it), one(&**it);
    [T: ?Sized] Arc<T> => T, |it| 2 * size_of::<usize>() + size_of_val(&**it), shared(&**it);
}

/// The way from a value to what the probe has reached inside it.
pub trait Path {
    type Value;
    type End: ?Sized;

    fn follow(value: &Self::Value, scale: &mut Scale, end: &dyn Fn(&Self::End, &mut Scale));
}

pub struct Start<T>(PhantomData<T>);
pub struct Opened<P>(PhantomData<P>);

impl<T> Path for Start<T> {
    type Value = T;
    type End = T;

    fn follow(value: &T, scale: &mut Scale, end: &dyn Fn(&T, &mut Scale)) {
        if std::mem::needs_drop::<T>() {
            end(value, scale);
        }
    }
}

impl<P: Path<End: Container>> Path for Opened<P> {
    type Value = P::Value;
    type End = <P::End as Container>::Item;

    fn follow(value: &P::Value, scale: &mut Scale, end: &dyn Fn(&Self::End, &mut Scale)) {
        // What needs no drop has no heap.
        let end = if std::mem::needs_drop::<Self::End>() { end } else { &|_: &_, _: &mut _| {} };
        P::follow(value, scale, &|container, scale| container.open(scale, end));
    }
}

pub struct Inside<P>(PhantomData<fn() -> P>);

impl<R, T, E> Returns<R, T, E> {
    pub fn inside(self) -> Inside<Start<T>> {
        Inside(PhantomData)
    }

    pub fn inside_error(self) -> Inside<Start<E>> {
        Inside(PhantomData)
    }
}

pub trait Opens<P> {
    fn cache_open(&self) -> Inside<Opened<P>> {
        Inside(PhantomData)
    }
}

pub trait StaysShut<P> {
    fn cache_open(&self) -> Inside<P> {
        Inside(PhantomData)
    }
}

impl<P: Path<End: Container>> Opens<P> for &Inside<P> {}
impl<P> StaysShut<P> for Inside<P> {}

macro_rules! weighs {
    ($trait:ident for $self:ty, [$($bound:tt)*], |$end:ident, $scale:ident| $add:expr) => {
        pub trait $trait<P: Path> {
            fn cache_weigh(&self) -> Estimate<P::Value>;
        }

        impl<P: Path<$($bound)*>> $trait<P> for $self {
            #[inline]
            fn cache_weigh(&self) -> Estimate<P::Value> {
                |value, scale| P::follow(value, scale, &|$end, $scale| $add)
            }
        }
    };
}

weighs!(WeighsBySerde for &&Inside<P>, [End: Serialize], |end, scale| scale.add_serialized(end));
weighs!(WeighsByDebug for &Inside<P>, [End: Debug], |end, scale| scale.add_debug(&end));
weighs!(WeighsBlindly for Inside<P>, [], |end, scale| scale.add_opaque(end));
