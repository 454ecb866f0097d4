//! A call that was no hit, from the search to its output.
//!
//! [`run`] is compiled for each cached function, so it does nothing but hand the inputs on. [`Run`]
//! has the steps, and is compiled once for each return type.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{self, Poll, ready};

use super::audit::Audited;
use super::search::{deliver, find, uncached};
use super::wait::Step;
use crate::base::error::{Error, catch_panic};
use crate::call::background::{self, Detach, Job, PollJob, Work};
use crate::call::{Call, Found, Frame, Loading, Shape};
use crate::context::Context;
use crate::context::observe::{Observed, Source};
use crate::entry::AnyValue;
use crate::stats::{Counter, Phase};

/// Answers a call that `lookup` could not. `body` makes the body's future from `inputs`, and runs
/// none of it yet. `detach` makes a job that runs it in the background.
///
/// The box keeps the body, and all of this, out of the future of a call that hits.
pub fn run<R, T: 'static, E, I, F: Future<Output = R>, D: Detach<I, R, T, E>>(
    call: Arc<Call>,
    shape: Shape<R, T, E>,
    inputs: I,
    body: impl FnOnce(I) -> F,
    detach: D,
) -> Pin<Box<impl Future<Output = R>>> {
    let activity = Arc::clone(&call.driver.activity);
    let mut run = Run::new(call, shape);
    Box::pin(activity.watch(async move {
        // `body` may hold `self`, which must be dropped after the other arguments.
        let body = body;
        let inputs = inputs;

        if let Some(output) = run.begin(D::IS_POSSIBLE).await {
            return output;
        }
        if D::IS_POSSIBLE {
            run.prepare_polling(&mut |shape| detach.repeating(&inputs, shape));
            if let Some(value) = run.take_hit() {
                let mut parts = Some((detach, inputs));
                return run.refresh(value, &mut |shape| {
                    let (detach, inputs) = parts.take()?;
                    detach.once(inputs, shape)
                });
            }
        }
        // No output lives across an await: an error that did could cost this future its `Send`.
        let value = {
            let mut body = pin!(body(inputs));
            match poll_fn(|task| run.poll_body(body.as_mut(), task)).await {
                Ok(value) => value,
                Err(output) => return output,
            }
        };
        run.finish(value).await
    }))
}

type MakeJob<'a, R, T, E> = &'a mut dyn FnMut(&Shape<R, T, E>) -> Option<Job>;

/// What the body runs for.
enum Body {
    /// It does not run, or not yet.
    None,
    Load(Loading),
    Uncached(Frame),
    Audit(Box<Audit>),
}

struct Audit {
    hit: Audited,
    frame: Frame,
    /// What the body gave, unless it failed.
    truth: Option<Box<AnyValue>>,
}

impl Body {
    fn frame(&self) -> Option<&Frame> {
        match self {
            Self::None => None,
            Self::Load(loading) => Some(&loading.frame),
            Self::Uncached(frame) => Some(frame),
            Self::Audit(audit) => Some(&audit.frame),
        }
    }
}

struct Run<R, T, E> {
    /// The one that the body runs in, from its first poll.
    context: Option<Context>,
    body: Body,
    /// A cached value that answers once the audit or the work is done.
    hit: Option<T>,
    work: Option<Box<Work>>,
    poll_job: Option<PollJob>,
    observed: Observed,
    shape: Shape<R, T, E>,
    call: Arc<Call>,
}

impl<R, T: 'static, E> Run<R, T, E> {
    fn new(call: Arc<Call>, shape: Shape<R, T, E>) -> Self {
        Self {
            context: None,
            body: Body::None,
            hit: None,
            work: None,
            poll_job: None,
            observed: Observed::claim(&call.context),
            shape,
            call,
        }
    }

    fn output(&self, result: Result<T, E>) -> R {
        self.observed.report();
        (self.shape.returns.join)(result)
    }

    fn copy(&self, found: &Found) -> Option<T> {
        catch_panic("", || (self.shape.returns.copy)(&found.answer.entry)).ok().flatten()
    }

    /// Searches the cache. `Some` ends the call, and `None` means that the inputs are needed.
    async fn begin(&mut self, can_detach: bool) -> Option<R> {
        match find(&self.call, &self.shape.values, can_detach).await {
            Step::Answer(found) => {
                if let Some(value) = self.copy(&found) {
                    return self.answer(found, value, can_detach);
                }
                self.call.fault(Phase::Read, Error::Panicked("the value's `Clone`"));
            }
            Step::Error(error) => {
                if let Some(error) = self.shape.receive(&error) {
                    self.call.end_as(Counter::FailedWait);
                    self.observed.note(Source::Wait);
                    return Some(self.output(Err(error)));
                }
            }
            Step::Load(loading) => {
                self.body = Body::Load(loading);
                return None;
            }
            Step::Uncached => {}
        }
        if self.call.context.probe.is_some() {
            // This is where `peek` stops.
            self.observed.note(if self.call.is_cached { Source::Miss } else { Source::Bypassed });
            self.observed.report();
        }
        self.body = Body::Uncached(Box::pin(uncached(&self.call)).await);
        None
    }

    fn answer(&mut self, found: Found, value: T, can_detach: bool) -> Option<R> {
        if let Some(hit) = Audited::of(&self.call, &self.shape.values, &found)
            && let Some(frame) = Frame::for_audit(&self.call)
        {
            hit.count();
            self.body = Body::Audit(Box::new(Audit { hit, frame, truth: None }));
        }
        self.work = can_detach.then(|| background::work_for(&self.call, &found)).flatten();
        self.observed.note(found.source());
        deliver(&self.call, found);
        if self.work.is_none() && matches!(self.body, Body::None) {
            return Some(self.output(Ok(value)));
        }
        // Now, since `soft_timeout` may end an audit, and would report a fallback.
        self.observed.report();
        self.hit = Some(value);
        None
    }

    /// Resumes polling after a hit, or gets ready to begin it after a load.
    fn prepare_polling(&mut self, make: MakeJob<'_, R, T, E>) {
        let mut poll_job =
            |poll_state| background::poll_job(&self.call, poll_state, &mut || make(&self.shape));
        if let Body::Load(loading) = &self.body {
            self.poll_job = loading.poll_state.clone().and_then(&mut poll_job);
        } else if let Some(job) =
            self.work.as_mut().and_then(|it| it.unpolled.take()).and_then(poll_job)
        {
            job.register();
        }
    }

    /// The cached value, unless the body has to run first.
    fn take_hit(&mut self) -> Option<T> {
        self.hit.take_if(|_| matches!(self.body, Body::None))
    }

    /// Only here are the inputs made owned, so a call that starts nothing copies nothing.
    fn refresh(&mut self, value: T, make: MakeJob<'_, R, T, E>) -> R {
        if let Some(loading) = self.work.take().and_then(|work| work.refresh) {
            background::start_refresh(&self.call, loading, &mut || make(&self.shape));
        }
        self.output(Ok(value))
    }

    /// Gives the value to [`finish`](Self::finish) with, or else the call's output.
    fn poll_body(
        &mut self,
        mut body: Pin<&mut (dyn Future<Output = R> + '_)>,
        task: &mut task::Context<'_>,
    ) -> Poll<Result<T, R>> {
        if let (None, Body::Load(loading)) = (&self.context, &mut self.body) {
            loading.start(None);
        }
        let mut poll = || match self.body.frame() {
            Some(frame) => {
                let context = self.context.get_or_insert_with(|| frame.context());
                frame.span.in_scope(|| context.enter(|| body.as_mut().poll(task)))
            }
            None => body.as_mut().poll(task),
        };
        let Some(hit) = self.hit.take() else {
            let output = ready!(poll());
            self.context = None;
            return Poll::Ready(
                (self.shape.returns.split)(output).map_err(|error| self.fail(error)),
            );
        };
        // In an audit the cached value answers, whatever the body does.
        match (
            catch_panic("", poll).map(|polled| polled.map(self.shape.returns.split)),
            &mut self.body,
        ) {
            (Ok(Poll::Pending), _) => {
                self.hit = Some(hit);
                return Poll::Pending;
            }
            (Ok(Poll::Ready(Ok(truth))), Body::Audit(audit)) => {
                audit.truth = Some((self.shape.returns.into_erased)(truth));
            }
            (failure, _) => self.call.engine.discard(failure),
        }
        Poll::Ready(Ok(hit))
    }

    fn fail(&mut self, error: E) -> R {
        let mut how = (Counter::Bypassed, Source::Bypassed);
        if let Body::Load(loading) = &mut self.body {
            how = (Counter::Miss, Source::Miss);
            // 6. The fallback copy.
            if let (_, Some(found)) = loading.fail(&self.shape, &error)
                && let Some(value) = self.copy(&found)
            {
                self.observed.note(found.source());
                deliver(&self.call, found);
                return self.output(Ok(value));
            }
        }
        self.call.end_as(how.0);
        self.observed.note(how.1);
        self.output(Err(error))
    }

    async fn finish(&mut self, value: T) -> R {
        match &mut self.body {
            Body::Load(loading) => {
                self.observed.note(Source::Miss);
                // A fault of the store has been reported, and is not the caller's concern.
                let _ =
                    loading.succeed(&self.shape.values, (self.shape.returns.erase)(&value)).await;
                if let Some(job) = self.poll_job.take() {
                    job.register();
                }
            }
            Body::Audit(audit) => {
                let Audit { hit, frame, truth } = &mut **audit;
                frame.end();
                if let Some(truth) = truth.take() {
                    Box::pin(hit.judge(&frame.load, truth, &self.shape.values)).await;
                }
            }
            Body::Uncached(_) | Body::None => {
                self.call.end_as(Counter::Bypassed);
                self.observed.note(Source::Bypassed);
                if self.call.is_uncached_refresh() {
                    let _reported =
                        Box::pin(self.call.unless_sync(self.call.invalidate().sent())).await;
                }
            }
        }
        self.output(Ok(value))
    }
}
