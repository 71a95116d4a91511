//! Snapshots in the event loop: one at a time, for the dump file, a replica or the log.
//!
//! | file | its job |
//! | --- | --- |
//! | this one | starting a snapshot, and each core's slices of the walk |
//! | `file` | the dump file: when it is saved, and what a failure means |
//! | `restore` | loading it at the start, and swapping loaded data in |
//! | `commands` | `SAVE`, `BGSAVE`, `LASTSAVE`, `DEBUG RELOAD` and the fields of `INFO` |

mod commands;
mod file;
mod restore;

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use commands::{COMMANDS, debug_reload, info};
pub use file::{after_flushall, remove_leftovers, save_before_exit, save_soon, save_to};
pub use restore::{
    begin_loading, clear, finish_start, install, load_at_start, provenance_of, refuse_start,
};

use super::shared::lock;
use super::{Core, hooks};
use crate::engine::Hold;
use crate::engine::snapshot::{self, Pace, Plan, Refusal, Saved, Saving, Sink};
use crate::rdb::Dialect;
use crate::store::{Keyspace, ShardId};

/// A slice of the walk lasts half as long as the work before it, within these bounds. So a busy
/// core still gives the walk a third of its time, and a lone request waits very little.
const SHORTEST_SLICE: Duration = Duration::from_micros(100);
const LONGEST_SLICE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    DumpFile,
    Replication,
    /// The base of the append-only log.
    Log,
}

pub struct Request {
    pub purpose: Purpose,
    pub sink: Box<dyn Sink>,
    /// How the reader takes field expiry, if it does.
    pub dialect: Option<Dialect>,
    pub aux: Vec<(&'static str, String)>,
}

/// What the cores share about snapshots.
#[derive(Default)]
pub struct Snapshots {
    running: Mutex<Option<Running>>,
    /// Whether `running` is set, to check in every turn without the lock.
    active: AtomicBool,
    file: Mutex<file::DumpFile>,
    loads: Mutex<restore::Loads>,
}

struct Running {
    purpose: Purpose,
    saving: Saving,
    started: Instant,
}

impl Snapshots {
    /// Whether [`start`] would be refused as busy.
    pub fn is_busy(&self) -> bool {
        self.active.load(Relaxed)
    }

    fn set_running(&self, running: Option<Running>) {
        let mut slot = lock(&self.running);
        self.active.store(running.is_some(), Relaxed);
        *slot = running;
    }
}

type Done = Box<dyn FnOnce(&mut Core, io::Result<Saved>)>;

/// One core's part in the running snapshot.
#[derive(Default)]
pub struct Walker {
    /// When its last slice ended.
    paused_at: Option<Instant>,
    /// Its shard has been walked to the end.
    finished: bool,
    /// A slice waits for the shard to come back from a hold.
    queued: bool,
    /// On the core that started the snapshot.
    done: Option<Done>,
}

/// Cuts a snapshot of the data as it is now. It needs a full hold, outside any transaction.
///
/// Unless it is refused, `done` runs on this core when it has ended, and the next can then start.
pub fn start(
    core: &mut Core,
    hold: &mut Hold,
    request: Request,
    done: impl FnOnce(&mut Core, io::Result<Saved>) + 'static,
) -> Result<Saving, Refusal> {
    let (shared, origin) = (core.shared, core.id);
    if shared.snapshots.is_busy() {
        return Err(Refusal::Busy);
    }
    let Request { purpose, sink, dialect, aux } = request;
    let plan = Plan { sink, dialect, aux, functions: hooks::function_sources(core) };
    let wake = move || ShardId::all(shared.core_count()).for_each(|core| shared.engine.nudge(core));
    let ended = move |result| {
        shared.run_on(origin, move |core| {
            shared.snapshots.set_running(None);
            if let Some(done) = core.walker.done.take() {
                done(core, result);
            }
        });
    };
    let saving =
        snapshot::cut(&mut hold.shards, &core.rules.env.settings, hold.now, plan, wake, ended)?;
    core.walker.done = Some(Box::new(done));
    shared.snapshots.set_running(Some(Running {
        purpose,
        saving: saving.clone(),
        started: Instant::now(),
    }));
    shared.run_on_all(|core| core.walker.finished = false);
    Ok(saving)
}

/// Walks this core's shard for a slice of time, if a snapshot still needs it.
#[inline]
pub fn turn(core: &mut Core) {
    if !core.shared.snapshots.is_busy() || core.walker.finished {
        return;
    }
    if let Some(shard) = core.worker.shard() {
        if core.walker.slice(&mut shard.keyspace) == Pace::More {
            core.stay_awake();
        }
    } else if !std::mem::replace(&mut core.walker.queued, true) {
        // A shard that other cores keep borrowing may never be at home at the end of a turn.
        core.on_own_shard(|core, hold| {
            core.walker.queued = false;
            core.walker.slice(&mut hold.shards.get_mut(core.id).keyspace);
        });
    }
}

/// On the first core, ten times a second.
pub fn tick(core: &mut Core) {
    restore::end_grace(core);
    file::save_if_due(core);
}

impl Walker {
    fn slice(&mut self, keyspace: &mut Keyspace) -> Pace {
        let now = Instant::now();
        let away = self.paused_at.map_or(Duration::ZERO, |time| now - time);
        let pace = snapshot::walk(keyspace, now + (away / 2).clamp(SHORTEST_SLICE, LONGEST_SLICE));
        self.paused_at = (pace == Pace::More).then(Instant::now);
        self.finished = pace == Pace::Done;
        pace
    }
}
