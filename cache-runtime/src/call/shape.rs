//! The typed side of a call. The read path works on erased values and reaches their type through
//! these function pointers, so it is compiled once and not for every cached function.

use std::any::type_name;
use std::convert::Infallible;
use std::sync::Arc;

use super::Call;
use super::hit::hit;
use crate::base::error::{Error, catch_panic};
use crate::engine::Handle;
use crate::engine::load::Failure;
use crate::engine::tier::Codec;
use crate::entry::{AnyValue, Entry, Meta};
use crate::key::KeyRef;
use crate::memory::Scale;
use crate::options::compare::Comparer;
use crate::stats::Phase;

/// How a return type `R` holds a value `T` or an error `E`.
pub struct Returns<R, T, E> {
    pub(crate) split: fn(R) -> Result<T, E>,
    pub(crate) join: fn(Result<T, E>) -> R,
    pub(crate) hit: fn(Option<&Handle>, &KeyRef<'_>, &mut bool) -> Option<T>,
    pub(crate) copy: fn(&Entry) -> Option<T>,
    pub(crate) erase: fn(&T) -> &AnyValue,
    pub(crate) into_erased: fn(T) -> Box<AnyValue>,
    pub(crate) is_result: bool,
    store: fn(&AnyValue, Meta) -> Option<Arc<Entry>>,
}

impl<T: Clone + Send + Sync + 'static, E> Returns<Result<T, E>, T, E> {
    #[inline]
    pub(crate) fn result() -> Self {
        Self::new(|result| result, |result| result, true)
    }
}

impl<V: Clone + Send + Sync + 'static> Returns<V, V, Infallible> {
    #[inline]
    pub(crate) fn plain() -> Self {
        Self::new(Ok, |Ok(value)| value, false)
    }
}

impl<R, T: Clone + Send + Sync + 'static, E> Returns<R, T, E> {
    #[inline]
    fn new(split: fn(R) -> Result<T, E>, join: fn(Result<T, E>) -> R, is_result: bool) -> Self {
        Self {
            split,
            join,
            hit: hit::<T>,
            copy: |entry| entry.value.downcast_ref().cloned(),
            erase: |value| value,
            into_erased: |value| Box::new(value),
            is_result,
            store: |value, meta| {
                Some(Arc::new(Entry { meta, value: value.downcast_ref::<T>()?.clone() }))
            },
        }
    }
}

#[doc(hidden)]
impl<R, T, E> Returns<R, T, E> {
    /// Whether a type parameter has turned out to be a `Result`, whose `Err` would be stored.
    #[inline]
    pub(crate) fn hides_result(self) -> bool {
        !self.is_result && type_name::<T>().starts_with("core::result::Result<")
    }

    #[inline]
    pub fn shape(self) -> Shape<R, T, E> {
        let values = ValueRules {
            store: self.store,
            cache_if: None,
            weigh: None,
            estimate: None,
            is_none: None,
            codec: None,
            comparer: Comparer::NONE,
        };
        Shape { returns: self, values, fallback_if: None, verdict: None, shared_error: None }
    }
}

impl<R, C, E> Returns<R, C, E> {
    /// The same for one id of a batch, whose value is `None` if it is absent.
    #[inline]
    pub(crate) fn of_one_id<V: Clone + Send + Sync + 'static>(
        self,
    ) -> Returns<Result<Option<V>, E>, Option<V>, E> {
        Returns { is_result: self.is_result, ..Returns::result() }
    }
}

impl<R, T, E> Clone for Returns<R, T, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R, T, E> Copy for Returns<R, T, E> {}

/// A callback. Those of the attributes capture nothing, and so cost no allocation.
pub(crate) enum Hook<A, O> {
    Plain(fn(&A) -> O),
    Capturing(Arc<dyn Fn(&A) -> O + Send + Sync>),
}

impl<A, O> Hook<A, O> {
    fn call(&self, role: &'static str, argument: &A) -> Result<O, Error> {
        catch_panic(role, || match self {
            Self::Plain(hook) => hook(argument),
            Self::Capturing(hook) => hook(argument),
        })
    }
}

impl<A, O> Clone for Hook<A, O> {
    fn clone(&self) -> Self {
        match self {
            Self::Plain(hook) => Self::Plain(*hook),
            Self::Capturing(hook) => Self::Capturing(Arc::clone(hook)),
        }
    }
}

/// The options that look at a value.
pub(crate) struct ValueRules<T> {
    store: fn(&AnyValue, Meta) -> Option<Arc<Entry>>,
    pub(crate) cache_if: Option<Hook<T, bool>>,
    pub(crate) weigh: Option<Hook<T, usize>>,
    /// Adds the heap of a value that has no `weigh`.
    pub(crate) estimate: Option<fn(&T, &mut Scale)>,
    pub(crate) is_none: Option<fn(&T) -> bool>,
    pub(crate) codec: Option<Codec>,
    pub(crate) comparer: Comparer<T>,
}

/// [`ValueRules`] without the type.
pub(crate) trait Values: Sync {
    fn keeps(&self, value: &AnyValue) -> Result<bool, Error>;
    fn weigh(&self, value: &AnyValue, scale: &mut Scale) -> Result<(), Error>;
    /// Whether a clone costs the same whatever the value weighs.
    fn is_shared_pointer(&self) -> bool;
    fn is_none(&self, value: &AnyValue) -> bool;
    fn store(&self, value: &AnyValue, meta: Meta) -> Result<Arc<Entry>, Error>;
    fn codec(&self) -> Option<Codec>;
    fn can_compare(&self) -> bool;
    /// By `PartialEq` alone, and `false` without it.
    fn are_unequal(&self, one: &AnyValue, other: &AnyValue) -> bool;
    /// `None` if there is no telling.
    fn are_same(&self, one: &AnyValue, other: &AnyValue) -> Result<Option<bool>, Error>;
}

impl<T: 'static> Values for ValueRules<T> {
    fn keeps(&self, value: &AnyValue) -> Result<bool, Error> {
        self.cache_if
            .as_ref()
            .zip(value.downcast_ref())
            .map_or(Ok(true), |(hook, it)| hook.call("`cache_if`", it))
    }

    fn weigh(&self, value: &AnyValue, scale: &mut Scale) -> Result<(), Error> {
        let Some(typed) = value.downcast_ref() else { return Ok(()) };
        if let Some(hook) = &self.weigh {
            return hook.call("`weigh`", typed).map(|bytes| scale.add(bytes));
        }
        scale.add(size_of::<T>());
        if let Some(estimate) = self.estimate {
            catch_panic("the value's `Serialize` or `Debug`", || estimate(typed, scale))?;
        } else if std::mem::needs_drop::<T>() {
            scale.add_unknown(value);
        }
        Ok(())
    }

    fn is_shared_pointer(&self) -> bool {
        let name = type_name::<T>().trim_start_matches("core::option::Option<");
        name.starts_with("alloc::sync::Arc<") || name.starts_with("bytes::bytes::Bytes")
    }

    fn is_none(&self, value: &AnyValue) -> bool {
        self.is_none.zip(value.downcast_ref()).is_some_and(|(is_none, value)| is_none(value))
    }

    fn store(&self, value: &AnyValue, meta: Meta) -> Result<Arc<Entry>, Error> {
        let role = "the value's `Clone`";
        catch_panic(role, || (self.store)(value, meta))?.ok_or(Error::Panicked(role))
    }

    fn codec(&self) -> Option<Codec> {
        self.codec
    }

    fn can_compare(&self) -> bool {
        self.comparer.is_possible()
    }

    fn are_unequal(&self, one: &AnyValue, other: &AnyValue) -> bool {
        let both = one.downcast_ref().zip(other.downcast_ref());
        both.and_then(|(one, other)| self.comparer.are_equal(one, other)) == Some(false)
    }

    fn are_same(&self, one: &AnyValue, other: &AnyValue) -> Result<Option<bool>, Error> {
        catch_panic("the comparison of two values", || {
            self.comparer.are_same(one.downcast_ref()?, other.downcast_ref()?)
        })
    }
}

/// What an `Err` means for the key's old value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The old value stays, and may answer as a fallback.
    Cover,
    /// The error is the truth, so the old value goes.
    Reject,
    /// The error stays with its caller, and the old value stays unused.
    Withhold,
    /// The load worked, but its result cannot be kept. The old value goes.
    Decline,
}

/// Hands copies of an error to those who waited for it.
pub struct SharedError<E> {
    share: fn(&E) -> Arc<AnyValue>,
    receive: fn(&AnyValue) -> Option<E>,
    /// Adds the heap of one that a pause may keep.
    pub(crate) estimate: Option<fn(&E, &mut Scale)>,
}

impl<E: Clone + Send + Sync + 'static> SharedError<E> {
    pub(crate) fn new() -> Self {
        Self {
            share: |error| Arc::new(error.clone()),
            receive: |error| error.downcast_ref().cloned(),
            estimate: None,
        }
    }
}

/// A return type together with the options that depend on it.
pub struct Shape<R, T, E> {
    pub(crate) returns: Returns<R, T, E>,
    pub(crate) values: ValueRules<T>,
    pub(crate) fallback_if: Option<Hook<E, bool>>,
    /// For an error that knows what it means for the old value, in place of `fallback_if`.
    pub(crate) verdict: Option<fn(&E) -> Verdict>,
    pub(crate) shared_error: Option<SharedError<E>>,
}

impl<R, T, E> Shape<R, T, E> {
    pub(super) fn verdict(&self, call: &Call, error: &E) -> Verdict {
        if let Some(verdict) = self.verdict {
            return verdict(error);
        }
        match self.fallback_if.as_ref().map_or(Ok(true), |hook| hook.call("`fallback_if`", error)) {
            Ok(true) => Verdict::Cover,
            Ok(false) => Verdict::Reject,
            Err(cause) => {
                call.fault(Phase::Read, cause);
                Verdict::Withhold
            }
        }
    }

    /// `ids` is the number of those that the body ran for.
    pub(super) fn share(&self, call: &Call, error: &E, ids: usize) -> Option<Failure> {
        let shared = self.shared_error.as_ref()?;
        let weigh = |estimate: fn(&E, &mut Scale)| {
            let mut scale = Scale::new(call.engine.pause_limit());
            scale.add_block(size_of::<E>());
            catch_panic("", || estimate(error, &mut scale)).map_or(usize::MAX, |()| scale.bytes())
        };
        let weight = shared.estimate.map_or(0, weigh);
        Some(Failure { error: catch_panic("", || (shared.share)(error)).ok()?, weight, ids })
    }

    pub(super) fn receive(&self, failure: &Failure) -> Option<E> {
        let shared = self.shared_error.as_ref()?;
        catch_panic("", || (shared.receive)(&*failure.error)).ok()?
    }
}

impl<R, T, E> Clone for Shape<R, T, E> {
    fn clone(&self) -> Self {
        let values = &self.values;
        Self {
            returns: self.returns,
            values: ValueRules {
                cache_if: values.cache_if.clone(),
                weigh: values.weigh.clone(),
                ..*values
            },
            fallback_if: self.fallback_if.clone(),
            verdict: self.verdict,
            shared_error: self.shared_error.as_ref().map(|shared| SharedError { ..*shared }),
        }
    }
}
