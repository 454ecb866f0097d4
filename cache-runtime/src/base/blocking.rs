//! Running the read path for a plain `fn`: it blocks its thread, and waits by the system's clock.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use super::sync::{thread, thread_local};

thread_local! {
    /// The first end of a [`sleep`] that the poll now under way has met.
    static WAKE_AT: Cell<Option<Instant>> = const { Cell::new(None) };
}

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Needs no runtime, and may be called on a thread of one.
pub fn block_on<F: Future>(future: F) -> F::Output {
    // Out of budget, tokio would wake the future only after this thread has gone back to it.
    let mut future = pin!(tokio::task::unconstrained(future));
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        let outer = WAKE_AT.try_with(Cell::take).ok().flatten();
        let polled = future.as_mut().poll(&mut Context::from_waker(&waker));
        let wake_at = WAKE_AT.try_with(|it| it.replace(outer)).ok().flatten();
        match (polled, wake_at) {
            (Poll::Ready(output), _) => return output,
            (_, Some(at)) => thread::park_timeout(at.saturating_duration_since(Instant::now())),
            (_, None) => thread::park(),
        }
    }
}

/// Only for a future under [`block_on`].
pub(crate) fn sleep(duration: Duration) -> impl Future<Output = ()> {
    let end = Instant::now().checked_add(duration);
    poll_fn(move |_| {
        if end.is_some_and(|end| Instant::now() >= end) {
            return Poll::Ready(());
        }
        // Fails only while the thread is ending, and then the wait has no limit.
        let _ = WAKE_AT.try_with(|first| first.set(first.get().into_iter().chain(end).min()));
        Poll::Pending
    })
}
