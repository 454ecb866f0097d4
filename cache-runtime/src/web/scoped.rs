//! A handler's future in a scope that ends with it.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};

use pin_project_lite::pin_project;

use crate::Cache;
use crate::context::{Context, Request, Within};

pin_project! {
    /// The future of a handler in its request scope.
    ///
    /// The scope ends when the handler returns, also for the tasks that it has spawned. A task, a
    /// streamed body or a WebSocket that lives on would otherwise keep seeing the request's values
    /// forever.
    #[must_use = "futures do nothing unless they are awaited"]
    pub struct ScopedFuture<F> {
        #[pin]
        handler: Within<F>,
        open: Option<Open>,
    }
}

struct Open(Arc<Request>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.answers.close();
    }
}

impl<F> ScopedFuture<F> {
    /// `call` is in the scope too, since a service may begin its work there.
    pub(super) fn new(cache: Option<&Cache>, call: impl FnOnce() -> F) -> Self {
        let (cache, request) =
            (cache.map(|cache| cache.handle.clone()), Context::current().request);
        let mut chosen = Context { cache, request, ..Context::NONE };
        chosen.begin_scope();
        let open = chosen.request.clone().map(Open);
        let handler = chosen.clone().over_current().enter(call);
        Self { handler: Within::overlaid(chosen, handler).ending_its_scope(), open }
    }
}

impl<F: Future> Future for ScopedFuture<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, task: &mut task::Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let output = task::ready!(this.handler.poll(task));
        *this.open = None;
        Poll::Ready(output)
    }
}

impl<F> fmt::Debug for ScopedFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopedFuture").finish_non_exhaustive()
    }
}
