//! A cache's background tasks, kept so that they can be stopped.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

pub(crate) struct Tasks(Mutex<Option<Vec<JoinHandle<()>>>>);

impl Tasks {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Some(Vec::new())))
    }

    pub(crate) fn can_spawn(&self) -> bool {
        Handle::try_current().is_ok() && self.0.lock().is_some()
    }

    /// Drops `task` instead if there is no runtime, or after [`Self::shut_down`].
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let Ok(runtime) = Handle::try_current() else { return };
        // Not under the lock: a runtime that is shutting down drops the task here and now.
        let task = runtime.spawn(task);
        match &mut *self.0.lock() {
            Some(tasks) => {
                if tasks.len() == tasks.capacity() {
                    tasks.retain(|task| !task.is_finished());
                    tasks.reserve(tasks.len());
                }
                tasks.push(task);
            }
            None => task.abort(),
        }
    }

    /// Aborts the tasks, and returns them to be awaited. New ones may start.
    pub(crate) fn stop(&self) -> Vec<JoinHandle<()>> {
        let tasks = self.0.lock().as_mut().map(std::mem::take).unwrap_or_default();
        tasks.iter().for_each(JoinHandle::abort);
        tasks
    }

    /// Aborts the tasks, and starts no more.
    pub(crate) fn shut_down(&self) {
        let tasks = self.0.lock().take();
        tasks.iter().flatten().for_each(JoinHandle::abort);
    }
}

/// A job that at most one task does. It is free again when that task ends in any way, the end of
/// its runtime included.
#[derive(Default)]
pub(crate) struct TaskSlot(Arc<AtomicBool>);

pub(crate) struct TaskGuard(Arc<AtomicBool>);

impl TaskSlot {
    pub(crate) fn take(&self) -> Option<TaskGuard> {
        (!self.0.load(SeqCst) && !self.0.swap(true, SeqCst)).then(|| TaskGuard(Arc::clone(&self.0)))
    }
}

impl Drop for TaskGuard {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}
