//! Every operation on a store goes through here, for a timeout and a guard against panics.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project_lite::pin_project;

use super::StoreError;
use crate::base::clock::{sleep, timeout};
use crate::base::error::{Error, catch_panic};

pub(super) const STORE: &str = "the remote store";
pub(super) const TIMED_OUT: Error = Error::Timeout(STORE);

/// Why an operation has failed.
#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub(super) cause: Error,
    /// Whether it was not even tried, because of an earlier failure that has been reported.
    pub(super) is_known: bool,
}

impl Fault {
    pub(super) fn known(cause: Error) -> Self {
        Self { cause, is_known: true }
    }
}

impl From<Error> for Fault {
    fn from(cause: Error) -> Self {
        Self { cause, is_known: false }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Error::Store(cause) => cause.fmt(f),
            cause => cause.fmt(f),
        }
    }
}

impl std::error::Error for Fault {}

/// It stays where it was made, since each function that took it by value would copy it.
pub(super) type Operation<'a, T> = Pin<&'a mut (dyn Future<Output = Result<T, Fault>> + Send + 'a)>;

/// Makes an [`Operation`] of an `async` block, so that a store which panics before its first await
/// is caught too.
macro_rules! operation {
    ($block:expr) => {
        std::pin::pin!($crate::remote::operation::Contained { future: Some($block) })
    };
}
pub(super) use operation;

pin_project! {
    /// Catches a panic of a store's future, also as it is dropped at a timeout. A second one in the
    /// same drop aborts, as it does anywhere.
    pub(super) struct Contained<F> {
        #[pin]
        pub(super) future: Option<F>,
    }

    impl<F> PinnedDrop for Contained<F> {
        fn drop(this: Pin<&mut Self>) {
            drop(catch_panic(STORE, || this.project().future.set(None)));
        }
    }
}

impl<T, F: Future<Output = Result<T, StoreError>>> Future for Contained<F> {
    type Output = Result<T, Fault>;

    fn poll(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(future) = self.project().future.as_pin_mut() else { return Poll::Pending };
        catch_panic(STORE, || future.poll(task))?.map_err(|cause| {
            cause.downcast().map_or_else(|cause| Error::store(cause).into(), |fault| *fault)
        })
    }
}

pub(super) async fn bounded<T>(limit: Duration, operation: Operation<'_, T>) -> Result<T, Fault> {
    timeout(sleep(limit), operation).await.unwrap_or(Err(TIMED_OUT.into()))
}
