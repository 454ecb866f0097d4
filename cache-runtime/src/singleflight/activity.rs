//! Telling a slow call from one that its owner has stopped polling.
//!
//! A stream such as `buffered` leaves its futures alone while its consumer is busy. If one of them
//! leads a load or holds a permit, and the consumer needs that, neither would ever go on. A slow body
//! has not been woken. A future that has been woken, and is then not polled for [`GRACE`], has
//! *stalled*, and nobody waits for it until it is polled again.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::task::{ArcWake, AtomicWaker, waker_ref};
use pin_project_lite::pin_project;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::base::clock::sleep;

/// Far longer than a busy runtime takes to get to a task.
pub(super) const GRACE: Duration = Duration::from_millis(350);
/// Most waits are over by then, and never begin to watch.
pub(super) const FIRST_LOOK: Duration = Duration::from_millis(100);

const WOKEN: u64 = 1;
const POLLING: u64 = 2;
const STALLED: u64 = 4;
const FLAGS: u64 = WOKEN | POLLING | STALLED;

/// Stands between a future and the waker of its task.
#[derive(Debug, Default)]
pub(crate) struct Activity {
    /// The flags, and above them the number of polls.
    state: AtomicU64,
    task: AtomicWaker,
    woken: Notify,
}

/// The state of a future that has been woken and not yet polled.
#[derive(Clone, Copy)]
pub(super) struct Unpolled(u64);

impl Activity {
    /// Reports the wakes and polls of `future`.
    #[inline]
    pub(crate) fn watch<F>(self: Arc<Self>, future: F) -> Watched<F> {
        Watched { future, activity: self, has_waited: false }
    }

    #[inline]
    pub(crate) fn is_stalled(&self) -> bool {
        self.state.load(Acquire) & STALLED != 0
    }

    /// Ends once the future has stalled.
    pub(crate) async fn stalled(&self) {
        if !self.is_stalled() {
            sleep(FIRST_LOOK).await;
        }
        while !self.is_stalled() {
            let woken = pin!(self.next_wake());
            match self.unpolled() {
                Some(seen) => {
                    sleep(GRACE).await;
                    self.stall_if_still(seen);
                }
                None => woken.await,
            }
        }
    }

    pub(super) fn next_wake(&self) -> Notified<'_> {
        self.woken.notified()
    }

    pub(super) fn unpolled(&self) -> Option<Unpolled> {
        let state = self.state.load(Acquire);
        (state & (WOKEN | POLLING) == WOKEN).then_some(Unpolled(state))
    }

    /// For [`GRACE`] after it was `seen`. Returns whether it has stalled just now.
    pub(super) fn stall_if_still(&self, Unpolled(seen): Unpolled) -> bool {
        seen & STALLED == 0
            && self.state.compare_exchange(seen, seen | STALLED, AcqRel, Acquire).is_ok()
    }

    #[inline]
    fn begin_poll(&self) {
        // Only the poller moves the count, and a wake that this overwrites has come before the poll.
        let next = (self.state.load(Acquire) | FLAGS) + 1;
        self.state.swap(next | POLLING, AcqRel);
    }

    fn wait(&self, task: &Context<'_>) {
        self.task.register(task.waker());
        if self.state.fetch_and(!POLLING, AcqRel) & WOKEN != 0 {
            self.pass_on();
        }
    }

    fn pass_on(&self) {
        self.task.wake();
        self.woken.notify_waiters();
    }

    /// A socket may keep this waker long after the future has gone, and must not keep its task.
    fn end(&self) {
        self.state.store(POLLING, Release);
        drop(self.task.take());
    }
}

impl ArcWake for Activity {
    fn wake_by_ref(this: &Arc<Self>) {
        if this.state.fetch_or(WOKEN, AcqRel) & (WOKEN | POLLING) == 0 {
            this.pass_on();
        }
    }
}

pin_project! {
    #[must_use = "futures do nothing unless they are awaited"]
    pub(crate) struct Watched<F> {
        #[pin]
        future: F,
        activity: Arc<Activity>,
        has_waited: bool,
    }

    impl<F> PinnedDrop for Watched<F> {
        fn drop(this: Pin<&mut Self>) {
            if this.has_waited {
                this.activity.end();
            }
        }
    }
}

impl<F: Future> Future for Watched<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.activity.begin_poll();
        let polled = this.future.poll(&mut Context::from_waker(&waker_ref(this.activity)));
        if polled.is_pending() {
            *this.has_waited = true;
            this.activity.wait(task);
        }
        polled
    }
}
