//! Asking an argument whether it is inside a database transaction.

use std::any::type_name;
use std::marker::PhantomData;

use super::hazards::{Harmless, Hazard};
use super::probes::Of;

/// A connection that can tell, or something that holds one. `Way` keeps the impls apart.
pub trait Connection<Way> {
    fn is_in_transaction(&self) -> bool;
}

pub struct Through<Way>(PhantomData<Way>);
pub struct IfAny<Way>(PhantomData<Way>);

#[cfg(feature = "sqlx-0_8")]
mod sqlx_0_8 {
    pub enum Itself {}

    impl<C: ::sqlx_0_8::Connection> super::Connection<Itself> for C {
        fn is_in_transaction(&self) -> bool {
            ::sqlx_0_8::Connection::is_in_transaction(self)
        }
    }
}

#[cfg(feature = "sqlx-0_9")]
mod sqlx_0_9 {
    pub enum Itself {}

    impl<C: sqlx::Connection> super::Connection<Itself> for C {
        fn is_in_transaction(&self) -> bool {
            sqlx::Connection::is_in_transaction(self)
        }
    }
}

// References, transactions, connections from a pool, and the guards of locks.
#[cfg(any(feature = "sqlx-0_8", feature = "sqlx-0_9"))]
impl<T: std::ops::Deref<Target: Connection<Way>>, Way> Connection<Through<Way>> for T {
    fn is_in_transaction(&self) -> bool {
        (**self).is_in_transaction()
    }
}

#[cfg(any(feature = "sqlx-0_8", feature = "sqlx-0_9"))]
impl<T: Connection<Way>, Way> Connection<IfAny<Way>> for Option<T> {
    fn is_in_transaction(&self) -> bool {
        self.as_ref().is_some_and(T::is_in_transaction)
    }
}

pub trait CanBeAsked<T, Way> {
    fn cache_ask(&self, argument: &T) -> Option<bool>;

    fn cache_askable(&self) -> Harmless {
        Harmless
    }
}

pub trait CannotBeAsked<T: ?Sized> {
    #[inline(always)]
    fn cache_ask(&self, _: &T) -> Option<bool> {
        None
    }

    fn cache_askable(&self) -> Hazard {
        Hazard
    }
}

impl<T: Connection<Way>, Way> CanBeAsked<T, Way> for &Of<T> {
    #[inline]
    fn cache_ask(&self, argument: &T) -> Option<bool> {
        Some(argument.is_in_transaction())
    }
}

impl<T: ?Sized> CannotBeAsked<T> for Of<T> {}

/// Whether a generic executor has turned out to be a pool of sqlx. A generic function can learn that
/// only from the type's name. Should that change, the answer is no, and the call is not cached.
#[inline]
pub fn is_pool<T>(_: &T) -> bool {
    type_name::<T>().trim_start_matches('&').starts_with("sqlx_core::pool::Pool<")
}

/// The same for a connection or a transaction of sqlx.
pub fn is_sqlx_connection<T>(_: &T) -> bool {
    let name = type_name::<T>();
    name.contains("sqlx_") && (name.contains("Connection") || name.contains("Transaction<"))
}

/// What the arguments of a write say about a transaction that commits after it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Uncommitted {
    No,
    Perhaps,
    Yes,
}

impl Uncommitted {
    /// Adds what an argument has answered.
    #[inline]
    #[must_use]
    pub fn or(self, answer: Option<bool>) -> Self {
        if answer == Some(true) { Self::Yes } else { self }
    }

    /// The same for a generic executor, which may be a connection that cannot be asked.
    #[must_use]
    pub fn or_generic<T>(self, answer: Option<bool>, executor: &T, is_pool_only: bool) -> Self {
        let is_known =
            cfg!(any(feature = "sqlx-0_8", feature = "sqlx-0_9")) && is_sqlx_connection(executor);
        if answer.is_some() || is_pool(executor) || !(is_known || is_pool_only) {
            self.or(answer)
        } else if type_name::<T>().contains("sqlx_core::transaction::Transaction<") {
            Self::Yes
        } else {
            self.max(Self::Perhaps)
        }
    }
}
