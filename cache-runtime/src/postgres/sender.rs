//! The connection that sends. Messages that wait for it go together in its next statement.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::{Connection, PgConnection};
use tokio::runtime::{self, Handle};
use tokio::sync::{mpsc, oneshot};

use super::{PgBroadcast, payload};
use crate::base::runtimes::{STOPPED_AFTER, is_elsewhere};
use crate::remote::StoreError;

/// A connection is given up after this. Callers have stopped waiting long before.
const TIMEOUT: Duration = Duration::from_secs(5);
const MESSAGES_AT_ONCE: usize = 256;
const NOTIFY: &str = "SELECT pg_notify($1, payload) FROM unnest($2::text[]) AS payload";

type Request = (Option<Vec<u8>>, oneshot::Sender<Result<(), String>>);

pub(super) struct Sender {
    config: Arc<PgBroadcast>,
    /// It begins with the first message, and again if its runtime has ended or stopped.
    task: Mutex<Option<Task>>,
}

struct Task {
    requests: mpsc::UnboundedSender<Request>,
    runtime: runtime::Id,
    /// When the oldest request was made that it has yet to take.
    waiting_since: Arc<Mutex<Option<Instant>>>,
}

impl Task {
    fn is_running(&self) -> bool {
        let is_late = self.waiting_since.lock().is_some_and(|it| it.elapsed() >= STOPPED_AFTER);
        !(self.requests.is_closed() || (is_late && is_elsewhere(self.runtime)))
    }
}

impl Sender {
    pub(super) fn new(config: Arc<PgBroadcast>) -> Self {
        Self { config, task: Mutex::new(None) }
    }

    /// Without a message, it only sees that the server answers.
    pub(super) async fn send(&self, message: Option<&[u8]>) -> Result<(), StoreError> {
        let no_runtime = "connecting needs a tokio runtime with I/O and timers";
        let (reply, outcome) = oneshot::channel();
        {
            let mut current = self.task.lock();
            let task = match current.take().filter(Task::is_running) {
                Some(task) => task,
                None => self.start(&Handle::try_current().map_err(|_| no_runtime)?),
            };
            task.waiting_since.lock().get_or_insert_with(Instant::now);
            drop(current.insert(task).requests.send((message.map(Vec::from), reply)));
        }
        Ok(outcome.await.map_err(|_| no_runtime)??)
    }

    fn start(&self, runtime: &Handle) -> Task {
        let (requests, mut inbox) = mpsc::unbounded_channel::<Request>();
        let task = Task { requests, runtime: runtime.id(), waiting_since: Arc::default() };
        let (config, waiting_since) = (Arc::clone(&self.config), Arc::clone(&task.waiting_since));
        runtime.spawn(async move {
            let (mut connection, mut batch) = (None, Vec::new());
            while inbox.recv_many(&mut batch, MESSAGES_AT_ONCE).await > 0 {
                *waiting_since.lock() = None;
                // The cache sends again what it has stopped waiting for. The connection is still made.
                batch.retain(|(_, reply)| !reply.is_closed());
                let payloads = payload::write(batch.iter().filter_map(|(it, _)| it.as_deref()));
                let sent =
                    tokio::time::timeout(TIMEOUT, notify(&config, &mut connection, &payloads));
                let sent = sent.await.map_or(Err("PostgreSQL does not answer".into()), |it| {
                    it.map_err(|it| it.to_string())
                });
                for (_, reply) in batch.drain(..) {
                    drop(reply.send(sent.clone()));
                }
            }
        });
        task
    }
}

/// Leaves a connection in `idle` only if that has just worked.
async fn notify(
    config: &PgBroadcast,
    idle: &mut Option<PgConnection>,
    payloads: &[String],
) -> sqlx::Result<()> {
    let statement = || sqlx::query(NOTIFY).bind(&config.channel).bind(payloads);
    // A connection that broke while it was idle says nothing about the server.
    if let Some(mut connection) = idle.take()
        && statement().execute(&mut connection).await.is_ok()
    {
        *idle = Some(connection);
        return Ok(());
    }
    let mut connection = PgConnection::connect_with(&config.options).await?;
    statement().execute(&mut connection).await?;
    *idle = Some(connection);
    Ok(())
}
