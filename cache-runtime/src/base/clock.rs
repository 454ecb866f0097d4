//! Time: the system's, a paused tokio runtime's, or the user's.
//!
//! Each entry ages on the [`Timeline`] that it was written on. That keeps one test's paused clock
//! from expiring what another test put in the global cache, and lets a hit on the system's
//! timeline read the coarse clock, which costs a fifth of the precise one.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::Either;
use once_cell::sync::Lazy;
use pin_project_lite::pin_project;
use tokio::runtime::{self, Handle};

use crate::base::error::catch_panic;

/// How far the coarse clock may lag, in nanoseconds: ten times the longest kernel tick.
const COARSE_LAG: i64 = 100_000_000;

/// Nanoseconds on a timeline. Arithmetic saturates, so `Duration::MAX` means never.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(i64);

impl Time {
    pub(crate) const NEVER: Self = Self(i64::MAX);
    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    pub(crate) const LONG_AGO: Self = Self(i64::MIN);

    #[inline]
    pub(crate) fn plus(self, duration: Duration) -> Self {
        i64::try_from(duration.as_nanos())
            .map_or(Self::NEVER, |nanos| Self(self.0.saturating_add(nanos)))
    }

    pub(crate) fn minus(self, duration: Duration) -> Self {
        let nanos = i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX);
        Self(self.0.saturating_sub(nanos))
    }

    /// Zero if `earlier` is later.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(u64::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0))
    }

    fn of(instant: Instant) -> Self {
        static ORIGIN: Lazy<(Instant, Time)> = Lazy::new(|| (Instant::now(), kernel::precise()));
        let (origin, time) = *ORIGIN;
        match instant.checked_duration_since(origin) {
            Some(later) => time.plus(later),
            None => time.minus(origin - instant),
        }
    }
}

/// A [`Time`] rounded down to about a second, in half the space.
#[derive(Clone, Copy)]
pub(crate) struct RoughTime(i32);

impl RoughTime {
    pub(crate) const STEP: Duration = Duration::from_nanos(1 << 30);
}

impl From<Time> for RoughTime {
    fn from(time: Time) -> Self {
        Self(i32::try_from(time.0 >> 30).unwrap_or(if time.0 < 0 { i32::MIN } else { i32::MAX }))
    }
}

impl From<RoughTime> for Time {
    fn from(time: RoughTime) -> Self {
        Self(i64::from(time.0) << 30)
    }
}

#[cfg(target_os = "linux")]
mod kernel {
    use rustix::time::{ClockId, clock_gettime};

    use super::Time;

    #[inline]
    fn read(clock: ClockId) -> Time {
        let time = clock_gettime(clock);
        Time(time.tv_sec * 1_000_000_000 + time.tv_nsec)
    }

    pub(super) fn precise() -> Time {
        read(ClockId::Monotonic)
    }

    #[inline]
    pub(super) fn coarse() -> Time {
        read(ClockId::MonotonicCoarse)
    }
}

#[cfg(not(target_os = "linux"))]
mod kernel {
    use super::{Instant, Lazy, Time};

    pub(super) use self::precise as coarse;

    pub(super) fn precise() -> Time {
        static START: Lazy<Instant> = Lazy::new(Instant::now);
        Time(0).plus(START.elapsed())
    }
}

/// Whether even the coarse clock shows that the system's has yet to reach `deadline`.
#[inline(always)]
pub(crate) fn is_well_before(deadline: Time) -> bool {
    kernel::coarse().0 + COARSE_LAG < deadline.0
}

/// Whether the system's clock has yet to reach `deadline`.
pub(crate) fn system_is_before(deadline: Time) -> bool {
    is_well_before(deadline) || kernel::precise() < deadline
}

/// A time on the system's clock that one thread moves on and others check.
pub(crate) struct Deadline(AtomicTime);

#[cfg_attr(not(feature = "remote"), expect(dead_code))]
impl Deadline {
    pub(crate) fn never() -> Self {
        Self(AtomicTime::new(Time::NEVER))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Time {
        self.0.get()
    }

    pub(crate) fn set(&self, time: Time) {
        self.0.set(time);
    }

    pub(crate) fn set_in(&self, duration: Duration) {
        self.set(kernel::precise().plus(duration));
    }

    #[inline]
    pub(crate) fn has_passed(&self) -> bool {
        !system_is_before(self.get())
    }
}

pub(crate) struct AtomicTime(AtomicI64);

impl AtomicTime {
    pub(crate) fn new(time: Time) -> Self {
        Self(AtomicI64::new(time.0))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Time {
        Time(self.0.load(SeqCst))
    }

    pub(crate) fn set(&self, time: Time) {
        self.0.store(time.0, SeqCst);
    }
}

/// Whose time an entry ages by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timeline {
    System,
    /// The clock of a runtime that is or may be paused. Seen from elsewhere it runs with the
    /// system's clock, `skew` nanoseconds ahead.
    Runtime {
        id: runtime::Id,
        skew: i64,
    },
    Injected,
}

/// A cache's source of time.
#[derive(Clone, Default)]
pub(crate) struct Clock {
    injected: Option<Arc<dyn Fn() -> Instant + Send + Sync>>,
}

impl Clock {
    pub(crate) fn injected(now: impl Fn() -> Instant + Send + Sync + 'static) -> Self {
        Self { injected: Some(Arc::new(now)) }
    }

    pub(crate) fn now(&self) -> Now {
        self.at(tokio::time::Instant::now())
    }

    /// [`Self::now`], for a caller that has just read `instant` from tokio's clock.
    pub(crate) fn at(&self, instant: tokio::time::Instant) -> Now {
        if let Some(now) = &self.injected {
            // A clock that panics is past every deadline, so nothing is served or stored by it.
            let time = catch_panic("the clock", || now()).map_or(Time::NEVER, Time::of);
            return Now { time, timeline: Timeline::Injected };
        }
        let time = Time::of(instant.into_std());
        // A debug build is where `tokio::time::pause()` may come after the entry was written.
        let on_its_own = cfg!(debug_assertions) || runs_apart(instant, time);
        let timeline = match on_its_own.then(Handle::try_current) {
            Some(Ok(runtime)) => Timeline::Runtime {
                id: runtime.id(),
                skew: time.0.saturating_sub(kernel::precise().0),
            },
            _ => Timeline::System,
        };
        Now { time, timeline }
    }

    /// The time on `timeline`, to within a tick of the kernel.
    pub(crate) fn roughly(&self, timeline: Timeline) -> Time {
        if timeline == Timeline::System { kernel::coarse() } else { self.now().on(timeline) }
    }

    /// Whether timers fire as soon as the runtime is idle, as they do under a paused clock.
    pub(crate) fn is_paused(&self) -> bool {
        self.injected.is_none() && tokio::time::Instant::now() == tokio::time::Instant::now()
    }
}

/// Whether tokio's clock, which has just shown `instant`, is paused or has been.
fn runs_apart(instant: tokio::time::Instant, time: Time) -> bool {
    time.0.abs_diff(kernel::coarse().0) > COARSE_LAG.unsigned_abs()
        || tokio::time::Instant::now() == instant
}

/// One reading of a [`Clock`].
#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub(crate) time: Time,
    pub(crate) timeline: Timeline,
}

impl Now {
    /// This moment on another timeline.
    pub(crate) fn on(self, timeline: Timeline) -> Time {
        match (self.timeline, timeline) {
            (Timeline::Runtime { id: here, .. }, Timeline::Runtime { id, .. }) if here == id => {
                self.time
            }
            _ => Time(
                self.time.0.saturating_sub(self.timeline.skew()).saturating_add(timeline.skew()),
            ),
        }
    }

    /// The time since 1970, moved by as much as this clock differs from the system's.
    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    pub(crate) fn wall(self) -> Duration {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.time.plus(wall).since(kernel::precise())
    }
}

impl Timeline {
    fn skew(self) -> i64 {
        match self {
            Self::Runtime { skew, .. } => skew,
            Self::System | Self::Injected => 0,
        }
    }
}

/// Sleeps on tokio's timer, and forever where there is none.
#[inline]
pub(crate) fn sleep(duration: Duration) -> impl Future<Output = ()> + Send {
    try_sleep(duration).map_or(Either::Right(std::future::pending()), Either::Left)
}

/// `None` where there is no timer.
#[inline]
pub(crate) fn try_sleep(duration: Duration) -> Option<tokio::time::Sleep> {
    // tokio panics if the runtime was built without a timer, and offers no way to ask.
    Handle::try_current()
        .ok()
        .and_then(|_| catch_panic("the timer", || tokio::time::sleep(duration)).ok())
}

/// The output of `future`, or `None` if `limit` ends first.
pub(crate) fn timeout<L: Future<Output = ()>, F: Future>(limit: L, future: F) -> Timeout<L, F> {
    Timeout { limit, future }
}

pin_project! {
    /// An `async fn` would take twice the room for both.
    #[must_use = "futures do nothing unless they are awaited"]
    pub(crate) struct Timeout<L, F> {
        #[pin]
        limit: L,
        #[pin]
        future: F,
    }
}

impl<L: Future<Output = ()>, F: Future> Future for Timeout<L, F> {
    type Output = Option<F::Output>;

    fn poll(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.future.poll(task) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => this.limit.poll(task).map(|()| None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_coarse_clock_never_keeps_a_deadline_that_has_passed() {
        for _ in 0..1000 {
            assert!(!system_is_before(kernel::precise()));
        }
        assert!(system_is_before(kernel::precise().plus(Duration::from_hours(1))));
    }

    #[test]
    fn the_longest_duration_is_never() {
        assert_eq!(Time(-5).plus(Duration::MAX), Time::NEVER);
    }

    #[tokio::test(start_paused = true)]
    async fn a_paused_clock_is_noticed_even_when_it_agrees_with_the_systems() {
        assert!(runs_apart(tokio::time::Instant::now(), kernel::precise()));
    }
}
