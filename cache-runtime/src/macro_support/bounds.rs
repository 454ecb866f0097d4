//! The bounds that an expansion needs, each with the message that a user should get without it.
//!
//! Where a type parameter lacks one, rustc would suggest adding the hidden trait itself. It makes no
//! suggestion that it cannot write down, so each trait has a parameter `U` for the type of [`unnamed`].

use std::convert::Infallible;

use serde::Serialize;

use super::probes::{PlainOf, ResultOf, Something};
use crate::call::Returns;
use crate::engine::tier::Codec;
use crate::key::KeyWriter;

pub fn unnamed() {}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key, because it is not `Serialize`",
    label = "not `Serialize`",
    note = "for a type of another crate, such as `Uuid`, enable that crate's `serde` feature; for an `Arc` or an `Rc`, enable serde's `rc` feature",
    note = "for a type of yours, derive `serde::Serialize`; for a type parameter or an `impl Trait`, add that bound; or say what tells calls apart with `key = ..`",
    note = "`skip(..)` is only for what does not affect the result, such as a pool or a client: calls that differ only in a skipped argument share one entry",
    note = "if you skip a connection or an executor, wrap each database transaction in `cache_runtime::transaction()`"
)]
pub trait KeyPart<U> {
    fn write_to(&self, key: &mut KeyWriter);
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + ?Sized, U> KeyPart<U> for T {
    #[inline]
    fn write_to(&self, key: &mut KeyWriter) {
        key.write(self);
    }
}

#[inline]
pub fn key_part<T: KeyPart<U> + ?Sized, U>(key: &mut KeyWriter, part: &T, _: U) {
    part.write_to(key);
}

/// Declares the bound on a value once for each advice that suits some.
macro_rules! cacheable {
    ($($trait:ident, $method:ident: $($note:literal),*;)*) => {$(
        #[diagnostic::on_unimplemented(
            message = "`{Self}` cannot be cached, because it is not `Clone + Send + Sync + 'static`",
            label = "every caller gets a clone of this value",
            $(note = $note),*
        )]
        pub trait $trait<U>: Sized {
            fn plain() -> Returns<Self, Self, Infallible>;
            fn result<E>() -> Returns<Result<Self, E>, Self, E>;
        }

        #[diagnostic::do_not_recommend]
        impl<T: Clone + Send + Sync + 'static, U> $trait<U> for T {
            #[inline]
            fn plain() -> Returns<T, T, Infallible> {
                Returns::plain()
            }

            #[inline]
            fn result<E>() -> Returns<Result<T, E>, T, E> {
                Returns::result()
            }
        }

        impl<T, E> ResultOf<T, E> {
            #[inline]
            pub fn $method<U>(self, _: U) -> Returns<Result<T, E>, T, E>
            where
                T: $trait<U>,
            {
                T::result()
            }
        }

        impl<T> PlainOf<T> {
            #[inline]
            pub fn $method<U>(self, _: U) -> Returns<T, T, Infallible>
            where
                T: $trait<U>,
            {
                T::plain()
            }
        }
    )*};
}

cacheable! {
    Cacheable, returns:
        "if it lacks `Clone`, derive that or return it in an `Arc`; an `Rc` or a `Cell` inside it must become an `Arc` or a `Mutex`",
        "a type parameter needs the bounds `Clone + Send + Sync + 'static`";
    CacheableResponse, returns_response:
        "a response is sent once; cache the message in a function of its own, and build the response from that, as in `Response::new(self.message(id).await?)`",
        "for whole HTTP responses there is `ResponseCacheLayer`";
    CacheableStream, returns_stream:
        "a stream is read once; cache the collected items, as a `Vec`, in a function of its own, and stream those";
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
pub trait RemoteValue<U> {
    const CODEC: Option<Codec>;
}

#[cfg(feature = "remote")]
#[diagnostic::do_not_recommend]
impl<T: Serialize + serde::de::DeserializeOwned + Send + Sync + 'static, U> RemoteValue<U> for T {
    const CODEC: Option<Codec> = Some(Codec::of::<T>());
}

#[diagnostic::on_unimplemented(
    message = "`fallback` covers errors, but `{Self}` is not a `Result`",
    label = "this cannot fail",
    note = "return a `Result`, or remove `fallback`; to answer with an old value while a new one loads, use `swr`"
)]
pub trait Fallible<U> {}

#[diagnostic::do_not_recommend]
impl<T, E, U> Fallible<U> for Result<T, E> {}

#[diagnostic::on_unimplemented(
    message = "`none_ttl` is the lifetime of `None`, but `{Self}` is not an `Option`",
    label = "this is never `None`",
    note = "remove `none_ttl`; to give some values another lifetime, call `cache_runtime::control::set_ttl` in the body"
)]
pub trait Optional<U> {}

#[diagnostic::do_not_recommend]
impl<T, U> Optional<U> for Option<T> {}

#[diagnostic::on_unimplemented(
    message = "`retry_after` follows an error, but `{Self}` is not a `Result`",
    label = "this function cannot fail",
    note = "return a `Result`, or remove `retry_after`"
)]
pub trait Pausable<U> {}

#[diagnostic::do_not_recommend]
impl<T, E, U> Pausable<U> for Result<T, E> {}

#[diagnostic::on_unimplemented(
    message = "this method looks like a write, because it returns nothing, and caching a write would lose it",
    label = "this is `()` or `Result<()>`",
    note = "mark it `#[cache_invalidate]`, name it in `exclude(..)`, or mark it `#[cached_query]` if it really is a read"
)]
pub trait IsRead {}

impl IsRead for Something {}

pub fn is_read(_: &impl IsRead) {}

impl<R, T, E> Returns<R, T, E> {
    pub fn is_fallible<U>(self, _: U)
    where
        R: Fallible<U>,
    {
    }

    pub fn can_pause<U>(self, _: U)
    where
        R: Pausable<U>,
    {
    }

    pub fn is_optional<U>(self, _: U)
    where
        T: Optional<U>,
    {
    }
}
