//! What the library logs.

use std::fmt::{Debug, Write};
use std::sync::{Arc, Mutex};

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

struct Warnings(Arc<Mutex<Vec<String>>>);

impl<S: Subscriber> Layer<S> for Warnings {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if *event.metadata().level() == Level::WARN {
            let mut line = String::new();
            event.record(&mut |field: &Field, value: &dyn Debug| {
                write!(line, "{field}={value:?} ").unwrap();
            });
            self.0.lock().unwrap().push(line);
        }
    }
}

/// The `tracing` warnings of this thread while `code` runs, each with all its fields.
pub fn warnings(code: impl FnOnce()) -> Vec<String> {
    // With just one subscriber alive, a thread that has none would switch a call site off for all.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let lines = Arc::default();
    let subscriber = tracing_subscriber::registry().with(Warnings(Arc::clone(&lines)));
    tracing::subscriber::with_default(subscriber, code);
    std::mem::take(&mut lines.lock().unwrap())
}
