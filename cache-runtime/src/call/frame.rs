//! What a body runs in, cached or not.

use std::sync::Arc;

use tracing::instrument::{Instrument, Instrumented};
use tracing::level_filters::LevelFilter;
use tracing::{Span, info_span};

use super::Call;
use crate::context::{Context, Within};
use crate::engine::load::{Load, Role};

/// A call and its load, which `control` acts on and which holds its permit.
pub(crate) struct Frame {
    pub(crate) call: Arc<Call>,
    pub(super) load: Arc<Load>,
    pub(crate) span: Span,
}

impl Frame {
    /// For a body that runs uncached. Its tags still bubble up, and its limit still holds.
    pub(crate) async fn uncached(call: &Arc<Call>) -> Self {
        let frame = Self {
            call: Arc::clone(call),
            load: call.new_load(Role::Foreground),
            span: Span::none(),
        };
        if call.limit.is_some() {
            Box::pin(frame.take_permit()).await;
        }
        frame
    }

    /// `None` if its limit has no permit free.
    pub(super) fn for_audit(call: &Arc<Call>) -> Option<Self> {
        let frame = if call.is_batched {
            Self::for_batch(call, Role::Audit)
        } else {
            Self { call: Arc::clone(call), load: call.new_load(Role::Audit), span: Span::none() }
        };
        if let Some(limit) = &call.limit {
            let permit =
                limit.try_acquire(frame.load.permit_of(limit).as_ref(), &call.driver.activity)?;
            frame.load.notes.lock().permit = Some(permit);
        }
        Some(frame)
    }

    /// For a run of a batch. `call` is that of any one id, whose key and tags the run does not get.
    pub(super) fn for_batch(call: &Arc<Call>, role: Role) -> Self {
        let Context { load: parent, refresh, .. } = &call.context;
        let mut load = Load::new(
            Arc::clone(&call.function),
            None,
            parent.as_ref(),
            *refresh,
            role,
            call.driver.clone(),
        );
        load.notes.get_mut().inherits_ttl = call.rules.inherit_ttl;
        Self { call: Arc::clone(call), load: Arc::new(load), span: Span::none() }
    }

    /// `cause` is the span that a background load follows from.
    pub(super) fn open_span(&mut self, cause: Option<&Span>) {
        let function = &self.call.function;
        // With tracing's feature `log`, even a span that is off takes time to make and enter.
        self.span = if LevelFilter::current() < LevelFilter::INFO {
            Span::none()
        } else if self.load.role == Role::Background {
            let span = info_span!(target: "cache_runtime", parent: None, "cache.load", function = function.name(), background = true);
            span.follows_from(cause.and_then(Span::id));
            span
        } else {
            info_span!(target: "cache_runtime", "cache.load", function = function.name(), background = false)
        };
    }

    /// Whether it had to wait for it.
    pub(super) async fn take_permit(&self) -> bool {
        let Some(limit) = &self.call.limit else { return false };
        let (callers, activity) = (self.load.permit_of(limit), &self.call.driver.activity);
        let mut permit = limit.try_acquire(callers.as_ref(), activity);
        let queues = permit.is_none();
        if queues {
            permit = Some(if callers.is_none() && self.load.permits().next().is_some() {
                limit.acquire_or_go_ahead(self.call.rules.max_wait, activity).await
            } else {
                limit.acquire(callers.as_ref(), activity).await
            });
        }
        self.load.notes.lock().permit = permit;
        queues
    }

    /// Ends the load, and gives its permit back.
    #[inline]
    pub(super) fn end(&self) {
        self.load.end();
        if self.call.limit.is_some() {
            let permit = self.load.notes.lock().permit.take();
            drop(permit);
        }
    }

    pub(crate) fn context(&self) -> Context {
        Context { load: Some(Arc::clone(&self.load)), ..self.call.context.clone() }
    }

    pub(crate) fn enter<F>(&self, body: F) -> Instrumented<Within<F>> {
        Within::new(self.context(), body).instrument(self.span.clone())
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        self.end();
    }
}
