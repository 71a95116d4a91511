//! Jobs that wait their turn, and the threads that serve them.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use super::{Io, uring};
use crate::memory;
use crate::store::background;

/// Each queue runs one job at a time, in order, and none waits for another. Whoever submits jobs
/// bounds them, as a rule by having only one outstanding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    /// Syncs of the append-only log.
    Log,
    /// The stream on its way to or from a file: the backlog's disk tier, and a replica's spill.
    Stream,
    /// Snapshots that wait for slow replicas.
    Spool,
    /// Closing and removing files.
    Cleanup,
    /// The config file, the ACL file and certificates.
    Config,
}

/// The queues of the executor, with their shares of its time. The others have no use for a ring,
/// and so start none.
pub(super) const SHARES: [(Queue, usize); 3] =
    [(Queue::Log, 1000), (Queue::Stream, 200), (Queue::Spool, 100)];

type Job = Box<dyn FnOnce(Io) -> Pin<Box<dyn Future<Output = ()>>> + Send>;

struct Inbox {
    jobs: VecDeque<Job>,
    server: Option<Waker>,
}

impl Queue {
    /// Has `job` run on another thread, which is started if this is its first.
    pub(crate) fn spawn(self, job: impl AsyncFnOnce(Io) + Send + 'static) {
        let mut inbox = self.inbox();
        inbox.jobs.push_back(Box::new(|io| Box::pin(async move { job(io).await })));
        let server = inbox.server.take();
        drop(inbox);
        match server {
            Some(server) => server.wake(),
            None => self.start(),
        }
    }

    /// Runs `job` in its turn, and blocks until it is done.
    pub(crate) fn wait_for<T: Send + 'static>(
        self,
        job: impl AsyncFnOnce(Io) -> T + Send + 'static,
    ) -> T {
        let (done, outcome) = mpsc::channel();
        self.spawn(async move |io| _ = done.send(job(io).await));
        outcome.recv().expect("every job is run")
    }

    fn inbox(self) -> MutexGuard<'static, Inbox> {
        static INBOXES: [Mutex<Inbox>; 5] =
            [const { Mutex::new(Inbox { jobs: VecDeque::new(), server: None }) }; 5];
        INBOXES[self as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn start(self) {
        static STARTED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];
        let (started, name, serve): (_, _, fn()) = match self {
            Self::Log | Self::Stream | Self::Spool => (&STARTED[0], "disk", serve_shared_queues),
            Self::Cleanup => (&STARTED[1], "disk-cleanup", || Self::Cleanup.serve_blocking()),
            Self::Config => (&STARTED[2], "disk-config", || Self::Config.serve_blocking()),
        };
        if !started.swap(true, SeqCst) && background::spawn(name, serve).is_err() {
            started.store(false, SeqCst);
            // A caller that stalls is better than a job that never runs.
            while let Some(job) = { self.inbox().jobs.pop_front() } {
                run_here(async |io| job(io).await);
            }
        }
    }

    /// Never returns.
    pub(super) async fn serve(self, io: Io) {
        loop {
            let job = poll_fn(|cx| {
                let mut inbox = self.inbox();
                let job = inbox.jobs.pop_front();
                if job.is_none() {
                    inbox.server = Some(cx.waker().clone());
                }
                job.map_or(Poll::Pending, Poll::Ready)
            });
            job.await(io).await;
            memory::settle();
        }
    }

    fn serve_blocking(self) {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let mut serving = pin!(self.serve(Io::BLOCKING));
        while serving.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            thread::park();
        }
    }
}

fn serve_shared_queues() {
    let Err(error) = uring::serve() else { return };
    tracing::warn!("Cannot use io_uring for files: {error}. Plain threads take its place.");
    let [(first, _), others @ ..] = SHARES;
    for (queue, _) in others {
        while background::spawn("disk", move || queue.serve_blocking()).is_err() {
            thread::sleep(std::time::Duration::from_secs(1));
        }
    }
    first.serve_blocking();
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs `job` on this thread, with calls that block. That saves the trip to another thread and
/// back, for a caller that would only wait.
pub fn run_here<T>(job: impl AsyncFnOnce(Io) -> T) -> T {
    match pin!(job(Io::BLOCKING)).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a job awaits only its `Io`, and this one blocks instead"),
    }
}
