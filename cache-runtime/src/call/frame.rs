//! What a body runs in, cached or not.

use std::sync::Arc;

use tracing::Span;
use tracing::instrument::{Instrument, Instrumented};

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
        let load = call.new_load(Role::Audit);
        if let Some(limit) = &call.limit {
            let permit = limit.try_acquire(load.permit_of(limit).as_ref())?;
            load.notes.lock().permit = Some(permit);
        }
        Some(Self { call: Arc::clone(call), load, span: Span::none() })
    }

    /// Whether it had to wait for it.
    pub(super) async fn take_permit(&self) -> bool {
        let Some(limit) = &self.call.limit else { return false };
        let callers = self.load.permit_of(limit);
        let mut permit = limit.try_acquire(callers.as_ref());
        let queues = permit.is_none();
        if queues {
            permit = Some(if callers.is_none() && self.load.permits().next().is_some() {
                limit.acquire_or_go_ahead(self.call.rules.max_wait).await
            } else {
                limit.acquire(callers.as_ref()).await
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
