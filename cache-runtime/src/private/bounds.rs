//! The bounds that an expansion needs, each with the message that a user should get without it.

use std::convert::Infallible;

use serde::Serialize;

use crate::call::Returns;
use crate::key::KeyWriter;
use crate::tier::Codec;

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key, because it is not `Serialize`",
    label = "not `Serialize`",
    note = "derive `serde::Serialize` for it, leave the argument out with `skip(..)`, or give the whole key with `key = ..`",
    note = "a type parameter needs the bound `serde::Serialize`"
)]
pub trait KeyPart {
    fn write_to(&self, key: &mut KeyWriter);
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized> KeyPart for T {
    #[inline]
    fn write_to(&self, key: &mut KeyWriter) {
        key.write(self);
    }
}

#[inline]
pub fn key_part<T: KeyPart + ?Sized>(key: &mut KeyWriter, part: &T) {
    part.write_to(key);
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached, because it is not `Clone + Send + Sync + 'static`",
    label = "every caller gets a clone of this value",
    note = "if it lacks `Clone`, derive that or return it in an `Arc`; an `Rc` or a `Cell` inside it must become an `Arc` or a `Mutex`",
    note = "a type parameter needs the bounds `Clone + Send + Sync + 'static`"
)]
pub trait Cacheable: Sized {
    fn plain() -> Returns<Self, Self, Infallible>;
    fn result<E>() -> Returns<Result<Self, E>, Self, E>;
}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + Sync + 'static> Cacheable for T {
    #[inline]
    fn plain() -> Returns<T, T, Infallible> {
        Returns::plain()
    }

    #[inline]
    fn result<E>() -> Returns<Result<T, E>, T, E> {
        Returns::result()
    }
}

#[cfg_attr(
    feature = "remote",
    diagnostic::on_unimplemented(
        message = "`{Self}` cannot be stored remotely, because it is not `Serialize + DeserializeOwned`",
        label = "`remote` sends this value to the store and reads it back",
        note = "derive `serde::Serialize` and `serde::Deserialize` for it (an `Arc` needs serde's `rc` feature), or remove `remote`"
    )
)]
#[cfg_attr(
    not(feature = "remote"),
    diagnostic::on_unimplemented(
        message = "`remote` needs a feature of `cache-runtime` that is off",
        label = "this value would be stored remotely",
        note = "enable the feature `redis`, or `remote` for a store of your own"
    )
)]
pub trait RemoteValue {
    const CODEC: Option<Codec>;
}

#[cfg(feature = "remote")]
#[diagnostic::do_not_recommend]
impl<T: Serialize + serde::de::DeserializeOwned + Send + Sync + 'static> RemoteValue for T {
    const CODEC: Option<Codec> = Some(Codec::of::<T>());
}

#[diagnostic::on_unimplemented(
    message = "`fallback` covers errors, but `{Self}` is not a `Result`",
    label = "this cannot fail",
    note = "return a `Result`, or remove `fallback`; to answer with an old value while a new one loads, use `swr`"
)]
pub trait Fallible {}

#[diagnostic::do_not_recommend]
impl<T, E> Fallible for Result<T, E> {}

#[diagnostic::on_unimplemented(
    message = "`none_ttl` is the lifetime of `None`, but `{Self}` is not an `Option`",
    label = "this is never `None`",
    note = "remove `none_ttl`; to give some values another lifetime, call `cache_runtime::control::set_ttl` in the body"
)]
pub trait Optional {}

#[diagnostic::do_not_recommend]
impl<T> Optional for Option<T> {}

#[diagnostic::on_unimplemented(
    message = "this method looks like a write, because it returns nothing, and caching a write would lose it",
    label = "this is `()` or `Result<()>`",
    note = "mark it `#[cache_invalidate]`, name it in `exclude(..)`, or mark it `#[cached_query]` if it really is a read"
)]
pub trait IsRead {}

/// What a probe says of `()`, and of any other type.
pub struct Nothing;
pub struct Something;

impl IsRead for Something {}

pub fn is_read(_: &impl IsRead) {}

impl<R, T, E> Returns<R, T, E> {
    pub fn is_fallible(self)
    where
        R: Fallible,
    {
    }

    pub fn is_optional(self)
    where
        T: Optional,
    {
    }
}
