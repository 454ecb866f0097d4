//! The type parameters of a policy, which let the compiler check its callbacks and its loaders.

use crate::call::{Hook, Returns, Shape};
use crate::engine::tier::Codec;
use crate::memory::Scale;
use crate::options::compare::Comparer;

/// No option runs the loader in the background, so a loader may borrow.
#[derive(Clone, Copy, Debug)]
pub enum Foreground {}

/// An option runs the loader in the background, so a loader must be `Clone + Send + 'static`. It
/// runs there without the caller's task-locals, and has to capture what it needs.
#[derive(Clone, Copy, Debug)]
pub enum Background {}

/// No option is tied to a type of value.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct AnyValue;

/// No option is tied to a type of error.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct AnyError;

/// Options that look at values of type `T`.
pub struct ForValue<T> {
    pub(super) cache_if: Option<Hook<T, bool>>,
    pub(super) weigh: Option<Hook<T, usize>>,
    pub(super) estimate: Option<fn(&T, &mut Scale)>,
    pub(super) is_none: Option<fn(&T) -> bool>,
    pub(super) codec: Option<Codec>,
    pub(super) comparer: Comparer<T>,
}

/// Options that look at errors of type `E`.
pub struct ForError<E>(pub(super) Option<Hook<E, bool>>);

mod sealed {
    pub trait Sealed {}
}

/// Options that suit values of type `T`: [`AnyValue`] and [`ForValue<T>`].
pub trait ValueOptions<T>: sealed::Sealed {
    #[doc(hidden)]
    fn for_value(self) -> ForValue<T>;
}

/// Options that suit errors of type `E`: [`AnyError`] and [`ForError<E>`].
pub trait ErrorOptions<E>: sealed::Sealed {
    #[doc(hidden)]
    fn for_error(self) -> ForError<E>;
}

impl sealed::Sealed for AnyValue {}
impl sealed::Sealed for AnyError {}
impl<T> sealed::Sealed for ForValue<T> {}
impl<E> sealed::Sealed for ForError<E> {}

impl<T> ValueOptions<T> for AnyValue {
    fn for_value(self) -> ForValue<T> {
        ForValue {
            cache_if: None,
            weigh: None,
            estimate: None,
            is_none: None,
            codec: None,
            comparer: Comparer::NONE,
        }
    }
}

impl<T> ValueOptions<T> for ForValue<T> {
    fn for_value(self) -> Self {
        self
    }
}

impl<E> ErrorOptions<E> for AnyError {
    fn for_error(self) -> ForError<E> {
        ForError(None)
    }
}

impl<E> ErrorOptions<E> for ForError<E> {
    fn for_error(self) -> Self {
        self
    }
}

impl<T> Clone for ForValue<T> {
    fn clone(&self) -> Self {
        Self { cache_if: self.cache_if.clone(), weigh: self.weigh.clone(), ..*self }
    }
}

impl<E> Clone for ForError<E> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

pub(super) fn shape<R, T, E>(
    returns: Returns<R, T, E>,
    value: impl ValueOptions<T>,
    error: impl ErrorOptions<E>,
) -> Shape<R, T, E> {
    let (mut shape, value) = (returns.shape(), value.for_value());
    shape.values.cache_if = value.cache_if;
    shape.values.weigh = value.weigh;
    shape.values.estimate = value.estimate;
    shape.values.is_none = value.is_none;
    shape.values.codec = value.codec;
    shape.values.comparer = value.comparer;
    shape.fallback_if = error.for_error().0;
    shape
}
