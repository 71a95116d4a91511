//! Keeping the data on disk, and finding it there at the start.
//!
//! | part | its job |
//! | --- | --- |
//! | `snapshot` | one snapshot at a time, the dump file, and swapping loaded data in |
//! | `aof` | the append-only log, and the files of Redis beside it |
//! | `start` | the first load, after which the server begins to serve |

mod aof;
mod snapshot;
mod start;

use std::io;

pub(super) use aof::Files;
pub(crate) use snapshot::{Purpose, Walker, check_functions};
pub(super) use snapshot::{Request, provenance};
pub(super) use start::Restored;
pub(crate) use start::StreamStart;

use super::exec::{self, Executor, Jobs, Services};
use crate::engine::Barrier;
use crate::engine::snapshot::Saved;
use crate::store::ShardId;

/// There is one for all cores.
pub(crate) struct Persistence {
    cores: &'static exec::Shared,
    jobs: Jobs<Job>,
    snapshots: snapshot::Snapshots,
    aof: aof::AppendOnly,
}

/// Work that waits for a barrier, and is then for [`Persistence::run_job`].
pub(crate) struct Job(Work);

enum Work {
    Start(start::Step),
    SnapshotEnded(io::Result<Saved>),
    SaveInBackground,
    SaveIfStillDue(snapshot::Due),
    SaveAfterFlush,
    ReviewLog,
    LogFailed(io::Error),
}

/// What a job has come to that concerns replication.
pub(super) enum Event {
    /// The data is in place. The server serves once [`Persistence::finish_start`] has followed.
    Restored(Restored),
    SnapshotForReplicasEnded,
}

impl Persistence {
    pub(super) fn new(cores: &'static exec::Shared) -> Self {
        Self {
            cores,
            jobs: Jobs::new(cores),
            snapshots: Default::default(),
            aof: Default::default(),
        }
    }

    #[inline]
    pub(crate) fn jobs(&self) -> &Jobs<Job> {
        &self.jobs
    }

    /// `services` are for the commands of a log that is replayed.
    pub(crate) fn run_job(
        &'static self,
        exec: &mut Executor,
        services: &mut dyn Services,
        barrier: &mut Barrier,
        Job(work): Job,
    ) -> Option<Event> {
        match work {
            Work::Start(step) => {
                return self.take_step(exec, services, barrier, step).map(Event::Restored);
            }
            Work::SnapshotEnded(result) => return self.snapshot_ended(exec, barrier, result),
            Work::SaveInBackground => self.save_in_background(exec, barrier),
            Work::SaveIfStillDue(due) => self.save_if_still_due(exec, barrier, due),
            Work::SaveAfterFlush => self.save_after_flush(exec, barrier),
            Work::ReviewLog => self.review_log(exec, barrier),
            Work::LogFailed(error) => aof::fail(exec, barrier, &error),
        }
        None
    }

    /// On the first core, ten times a second.
    pub(super) fn tick(&self, exec: &Executor) {
        self.compact_if_due(exec);
        self.end_grace_if_due(exec);
        self.save_if_due(exec);
    }

    /// After `FLUSHALL`. One that `is_replayed` enters the log only with the rest of its batch.
    pub(crate) fn flushed(&self, exec: &Executor, is_replayed: bool) {
        match is_replayed {
            true => self.add(exec, Work::SaveAfterFlush),
            false => self.jobs.add_after_commit(Job(Work::SaveAfterFlush)),
        }
    }

    fn add(&self, exec: &Executor, work: Work) {
        self.jobs.add(exec, Job(work));
    }

    /// From any thread.
    fn post(&self, work: Work) {
        self.jobs.post(ShardId(0), Job(work));
    }
}
