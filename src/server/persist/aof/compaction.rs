//! Writing the snapshot that the log is replayed from: its *base*. The first founds a generation,
//! and each later one compacts it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Live, RETRY_DELAY, State, base_sink, fail, set_log_on_disk, tidy};
use crate::engine::Barrier;
use crate::engine::snapshot::Saved;
use crate::log::{Base, Directory, Order};
use crate::replication::{Marks, Provenance};
use crate::server::exec::Executor;
use crate::server::persist::{Job, Persistence, Purpose, Request, Work, provenance};

/// A compaction that does not fit fills the disk each time that it is tried.
const LONGEST_DELAY: Duration = Duration::from_secs(64);

impl Persistence {
    pub(crate) fn is_compacting(&self) -> bool {
        self.log_state().rewrite_started.is_some()
    }

    /// Starts a compaction once the running command is in the log, or as soon as it can.
    pub(crate) fn request_compaction(&self, _: &Barrier) {
        self.log_state().rewrite_scheduled = true;
        self.jobs.add_after_commit(Job(Work::ReviewLog));
    }

    pub(in crate::server::persist) fn compact_if_due(&self, exec: &Executor) {
        if self.wants_base(exec, &self.log_state()) {
            self.add(exec, Work::ReviewLog);
        }
    }

    pub(super) fn wants_base(&self, exec: &Executor, state: &State) -> bool {
        let rules = exec.rules();
        let settings = rules.settings();
        let (base, size) = state.sizes();
        let growth = settings.auto_aof_rewrite_percentage;
        let has_grown = growth > 0
            && size > settings.auto_aof_rewrite_min_size
            && u128::from(size - base) * 100 >= u128::from(base) * u128::from(growth)
            && state.live.iter().flat_map(|it| it.setback).all(|(at, delay)| at.elapsed() >= delay);
        let is_unfounded = settings.appendonly
            && state.durable().is_none()
            && rules.names_data
            && state.retry_at.is_none_or(|time| time <= Instant::now());
        (state.rewrite_scheduled || has_grown || is_unfounded)
            && state.rewrite_started.is_none()
            && !rules.loading
            && !self.is_snapshot_running()
    }

    pub(super) fn start_base(
        &'static self,
        exec: &Executor,
        barrier: &mut Barrier,
    ) -> io::Result<()> {
        let settings = exec.rules().settings();
        self.log_state().rewrite_scheduled = false;
        let directory = self.claim_log(settings)?;
        let provenance = provenance(exec, barrier);
        let sequencer = barrier.sequencer();
        let mut state = self.log_state();
        if state.live.is_none() {
            let generation = state.unused_generation();
            state.generation = generation;
            if settings.appendonly && provenance.is_some() {
                sequencer.writer.log().order(Order::Persist(directory.clone(), generation));
                state.live = Some(Live::default());
            }
            let directory = directory.clone();
            tidy(move || directory.remove_abandoned(generation));
        }
        let base = Base { generation: state.generation, offset: sequencer.end() };
        state.rewrite_started = Some(Instant::now());
        state.rewrites += 1;
        drop(state);
        let compat = (Marks::COMPAT_FIELD, sequencer.marks.encode_compat());
        let request = Request {
            sink: base_sink(exec, &directory, base),
            purpose: Purpose::Log(directory, base),
            dialect: Some(settings.rdb_field_expiry_format),
            aux: provenance.iter().flat_map(Provenance::aux_fields).chain([compat]).collect(),
        };
        self.start_snapshot(exec, barrier, request).map_err(io::Error::other)?;
        tracing::info!("Background append only file rewriting started");
        Ok(())
    }

    pub(in crate::server::persist) fn base_saved(
        &self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        directory: Arc<Directory>,
        base: Base,
        saved: Saved,
    ) {
        tracing::info!("Background AOF rewrite finished successfully");
        let mut state = self.log_state();
        state.last_rewrite = state.rewrite_started.take().map(|it| it.elapsed());
        state.rewrite_failed = false;
        tidy(move || directory.remove_before(base));
        let is_current = state.generation == base.generation;
        let Some(live) = state.live.as_mut().filter(|_| is_current) else { return };
        live.base = Some((base.offset, saved.bytes));
        live.setback = None;
        barrier.sequencer().writer.log().order(Order::Rebase(base.generation, base.offset));
        self.publish(&state, true);
        if !exec.rules().is_log_on_disk {
            set_log_on_disk(exec, barrier, true);
        }
    }

    pub(in crate::server::persist) fn base_failed(
        &self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        error: &io::Error,
    ) {
        let mut state = self.log_state();
        state.rewrite_started = None;
        state.rewrite_failed = true;
        if let Some(live) = state.live.as_mut().filter(|live| live.base.is_some()) {
            let delay = live.setback.map_or(RETRY_DELAY, |(_, delay)| delay * 2);
            live.setback = Some((Instant::now(), delay.min(LONGEST_DELAY)));
            tracing::warn!("Background AOF rewrite failed: {error}");
        } else {
            state.retry_at = Some(Instant::now() + RETRY_DELAY);
            state.stop_persisting(barrier);
            drop(state);
            fail(exec, barrier, error);
        }
    }
}
