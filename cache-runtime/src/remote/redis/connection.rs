//! One connection, and the task that sends its requests and watches for their replies.
//!
//! That task decides when the server is silent. A caller could not: behind a large reply, or among
//! thousands of busy tasks, it waits long for a server that is doing well.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Pipeline, RedisConnectionInfo, RedisError, RedisResult, Value};
use tokio::runtime::{self, Handle};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::socket::Progress;
use super::stream::Stream;
use crate::base::clock::{sleep, timeout};
use crate::base::runtimes::{STOPPED_AFTER, is_elsewhere};

/// The most that one reply may take while the server keeps sending, in timeouts.
const MAX_TIMEOUTS: u32 = 40;
/// So many requests are taken on before other tasks get a turn.
const TAKEN_AT_ONCE: usize = 1024;

type Request = (Arc<Pipeline>, oneshot::Sender<RedisResult<Vec<Value>>>);

pub(super) struct Connection {
    requests: mpsc::UnboundedSender<Request>,
    task: Arc<TaskState>,
    runtime: runtime::Id,
    timeout: Duration,
    pub(super) opened_at: Instant,
}

#[derive(Default)]
struct TaskState {
    polls: AtomicU64,
    has_timed_out: AtomicBool,
}

/// Why a request has no replies.
pub(super) enum Broken {
    TimedOut,
    /// With the cause, if that is known.
    Closed(Option<RedisError>),
}

impl Connection {
    /// Logs in, and starts the task. It ends with the last request after this is dropped.
    pub(super) async fn open(
        (socket, progress): (Box<dyn Stream>, Progress),
        login: &RedisConnectionInfo,
        timeout: Duration,
    ) -> RedisResult<Self> {
        // With room for all, requests go out in the order in which they were made.
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1 << 24);
        let (redis, io) = MultiplexedConnection::new_with_config(login, socket, config).await?;
        let ((requests, inbox), task) = (mpsc::unbounded_channel(), Arc::<TaskState>::default());
        let serving = serve(redis, io, inbox, progress, Arc::clone(&task), timeout);
        // Out of budget, tokio would hide bytes that have come, and the server would seem silent.
        tokio::spawn(tokio::task::unconstrained(serving));
        Ok(Self {
            requests,
            task,
            runtime: Handle::current().id(),
            timeout,
            opened_at: Instant::now(),
        })
    }

    pub(super) fn is_open(&self) -> bool {
        !self.requests.is_closed()
    }

    /// A reply for each command, which may be an error. They are sent even if this is dropped.
    pub(super) async fn ask(&self, commands: &Arc<Pipeline>) -> Result<Vec<Value>, Broken> {
        let (reply, mut answer) = oneshot::channel();
        let mut polls = self.task.polls.load(Relaxed);
        self.requests.send((Arc::clone(commands), reply)).map_err(|_| Broken::Closed(None))?;
        let is_elsewhere = is_elsewhere(self.runtime);
        let answer = loop {
            if !is_elsewhere {
                break answer.await;
            }
            let limit = self.timeout.saturating_mul(2).max(STOPPED_AFTER);
            if let Some(answer) = timeout(sleep(limit), &mut answer).await {
                break answer;
            } else if std::mem::replace(&mut polls, self.task.polls.load(Relaxed)) == polls {
                return Err(Broken::TimedOut);
            }
        };
        match answer {
            Ok(replies) => replies.map_err(|cause| Broken::Closed(Some(cause))),
            Err(_) if self.task.has_timed_out.load(SeqCst) => Err(Broken::TimedOut),
            Err(_) => Err(Broken::Closed(None)),
        }
    }
}

async fn serve(
    redis: MultiplexedConnection,
    io: impl Future<Output = ()>,
    mut inbox: mpsc::UnboundedReceiver<Request>,
    progress: Progress,
    state: Arc<TaskState>,
    timeout: Duration,
) {
    let (mut io, mut timer) = (pin!(io), pin!(tokio::time::sleep(timeout)));
    let (mut in_flight, mut last_progress) = (FuturesUnordered::new(), Instant::now());
    let mut last_reply = last_progress;
    poll_fn(|task| {
        state.polls.fetch_add(1, Relaxed);
        let (mut is_dropped, mut has_replied, before) =
            (false, in_flight.is_empty(), in_flight.len());
        while let Poll::Ready(request) = inbox.poll_recv(task) {
            let Some((commands, reply)) = request else {
                is_dropped = true;
                break;
            };
            let mut redis = redis.clone();
            in_flight.push(async move {
                drop(reply.send(redis.send_packed_commands(&commands, 0, commands.len()).await));
            });
            if in_flight.len() >= before + TAKEN_AT_ONCE {
                task.waker().wake_by_ref();
                break;
            }
        }
        // Once to hand the requests over, and once to hand the replies back.
        let mut pass_on = |task: &mut Context<'_>| {
            while in_flight.poll_next_unpin(task) == Poll::Ready(Some(())) {
                has_replied = true;
            }
        };
        pass_on(task);
        let is_closed = io.as_mut().poll(task).is_ready();
        pass_on(task);

        if is_closed || (is_dropped && in_flight.is_empty()) {
            return Poll::Ready(());
        } else if in_flight.is_empty() {
            return Poll::Pending;
        } else if progress.swap(false, Relaxed) || has_replied {
            last_progress = Instant::now();
            last_reply = if has_replied { last_progress } else { last_reply };
        }
        while timer.as_mut().poll(task).is_ready() {
            if last_progress.elapsed() >= timeout || last_reply.elapsed() >= timeout * MAX_TIMEOUTS
            {
                state.has_timed_out.store(true, SeqCst);
                return Poll::Ready(());
            }
            timer.as_mut().reset(last_progress + timeout);
        }
        Poll::Pending
    })
    .await;
    inbox.close();
}
