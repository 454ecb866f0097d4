//! Turning a call's inputs into work that outlives the call.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tracing::Span;

use crate::base::error::{Error, catch_panic};
use crate::call::{Loading, Shape, Verdict};
use crate::key::{KeyWords, KeyWriter};

/// Runs a body in the background, and gives `Ok` if the key got a new value.
pub struct Job(pub(super) Box<dyn FnMut(Loading, Span) -> Option<Reload> + Send>);

pub(crate) type Reload = BoxFuture<'static, Result<(), Error>>;

/// The body's output, or `None` if its [`KeyCheck`] failed.
pub type Detached<R> = BoxFuture<'static, Option<R>>;

/// Tells whether the key is the same in the background, where the caller's task-locals are gone.
pub struct KeyCheck(pub(crate) Option<KeyWords>);

#[doc(hidden)]
impl KeyCheck {
    pub fn passes(self, write_key: impl FnOnce(&mut KeyWriter)) -> bool {
        let mut key = KeyWriter::new();
        catch_panic("the key", || write_key(&mut key)).is_ok()
            && key.words().ok() == self.0.as_deref()
    }
}

/// How inputs `I` get to the background, if they can.
pub trait Detach<I, R, T, E> {
    const IS_POSSIBLE: bool = true;

    /// A job that can run once.
    fn once(self, inputs: I, shape: &Shape<R, T, E>) -> Option<Job>;

    /// A job that can run again and again.
    fn repeating(&self, _inputs: &I, _shape: &Shape<R, T, E>) -> Option<Job> {
        None
    }
}

/// For a call with no option that needs the background.
pub struct Never;

impl<I, R, T, E> Detach<I, R, T, E> for Never {
    const IS_POSSIBLE: bool = false;

    fn once(self, _: I, _: &Shape<R, T, E>) -> Option<Job> {
        None
    }
}

/// `own` makes owned inputs out of the call's, and `body` runs on those.
pub struct Moving<Own, Body> {
    pub(crate) own: Own,
    pub(crate) body: Body,
}

/// Like [`Moving`], but leaves the call its inputs.
pub struct Cloning<Own, Body> {
    pub(crate) own: Own,
    pub(crate) body: Body,
}

impl<I, O, R: 'static, T: 'static, E: 'static, Own, Body> Detach<I, R, T, E> for Moving<Own, Body>
where
    O: Send + 'static,
    Own: FnOnce(I) -> O,
    Body: FnOnce(O, KeyCheck) -> Detached<R> + Send + 'static,
{
    fn once(self, inputs: I, shape: &Shape<R, T, E>) -> Option<Job> {
        let (owned, body) = ((self.own)(inputs), self.body);
        Some(Job::once(shape, Box::new(move |check| body(owned, check))))
    }
}

impl<I, O, R: 'static, T: 'static, E: 'static, Own, Body> Detach<I, R, T, E> for Cloning<Own, Body>
where
    O: Clone + Send + 'static,
    Own: Fn(&I) -> O,
    Body: FnOnce(O, KeyCheck) -> Detached<R> + Clone + Send + 'static,
{
    fn once(self, inputs: I, shape: &Shape<R, T, E>) -> Option<Job> {
        self.repeating(&inputs, shape)
    }

    fn repeating(&self, inputs: &I, shape: &Shape<R, T, E>) -> Option<Job> {
        let parts = ((self.own)(inputs), self.body.clone());
        let copy = move || -> Option<Start<R>> {
            let (owned, body) = parts.clone();
            Some(Box::new(move |check| body(owned, check)))
        };
        Some(Job::new(shape, Box::new(copy)))
    }
}

/// Starts the body on owned inputs. It is boxed so that all that follows is compiled once for each
/// return type, and not for each function.
type Start<R> = Box<dyn FnOnce(KeyCheck) -> Detached<R> + Send>;

impl Job {
    fn new<R: 'static, T: 'static, E: 'static>(
        shape: &Shape<R, T, E>,
        mut next: Box<dyn FnMut() -> Option<Start<R>> + Send>,
    ) -> Self {
        let shape = shape.clone();
        Self(Box::new(move |loading, cause| {
            Some(reload(loading, shape.clone(), cause, catch_panic("", &mut next).ok()??))
        }))
    }

    fn once<R: 'static, T: 'static, E: 'static>(shape: &Shape<R, T, E>, body: Start<R>) -> Self {
        let mut body = Some(body);
        Self::new(shape, Box::new(move || body.take()))
    }
}

/// The read path from the remote store on, with nobody to answer.
fn reload<R: 'static, T: 'static, E: 'static>(
    mut loading: Loading,
    shape: Shape<R, T, E>,
    cause: Span,
    body: Start<R>,
) -> Reload {
    let reload = async move {
        if loading.prepare(&shape.values, false).await.is_some() {
            return Ok(());
        }
        loading.start(Some(&cause));
        drop(cause);
        let check = KeyCheck(loading.frame.call.key.as_ref().map(|key| key.words.clone()));
        let body =
            AssertUnwindSafe(loading.frame.enter(async { body(check).await })).catch_unwind();
        let value = match body.await.map(|output| output.map(shape.returns.split)) {
            Ok(Some(Ok(value))) => (shape.returns.into_erased)(value),
            Ok(Some(Err(error))) => {
                let (verdict, _) = loading.fail(&shape, &error);
                return if verdict == Verdict::Decline {
                    Ok(())
                } else {
                    Err(Error::RefreshFailed)
                };
            }
            Ok(None) => return Err(loading.abandon(Error::KeyChanged)),
            Err(_) => return Err(loading.abandon(Error::Panicked("the body"))),
        };
        // A fault of the store has been reported, and memory has the value all the same.
        let _ = loading.succeed(&shape.values, &*value).await;
        Ok(())
    };
    Box::pin(reload)
}
