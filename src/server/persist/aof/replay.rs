//! Loading a log: its snapshot, and then its commands, which are applied as an upstream's would be.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Found, tidy};
use crate::engine::Barrier;
use crate::engine::snapshot::Progress;
use crate::log::{self, Offset};
use crate::net::{Address, SocketId};
use crate::replication::{History, Marks};
use crate::server::conn::{Client, Stop};
use crate::server::exec::{Executor, Services, UpstreamEvent};
use crate::server::persist::start::{Source, refuse_start};
use crate::server::persist::{Persistence, Restored, StreamStart, snapshot};
use crate::store::DbIndex;

/// Between slices of the replay, clients are told that the server is loading.
const SLICE: Duration = Duration::from_millis(20);

pub(crate) struct Replay {
    found: Found,
    client: Box<Client>,
    /// The scratch log's end when the first of the parts that are left began.
    part_began: Offset,
    history: Option<History>,
    started: Instant,
    _progress: Arc<Progress>,
}

impl Replay {
    pub(crate) fn begin(
        persist: &Persistence,
        exec: &mut Executor,
        barrier: &mut Barrier,
        mut found: Found,
        progress: Arc<Progress>,
    ) -> Box<Self> {
        let settings = exec.rules().env.settings.clone();
        let start = found.own.as_ref().map_or(Offset(0), |(_, recovered)| recovered.base.offset);
        let mut provenance = None;
        if let Some(mut loaded) = found.snapshot.take() {
            if let Err(error) = persist.install(exec, barrier, &mut loaded) {
                refuse_start(&settings.dir, error);
            }
            provenance =
                snapshot::provenance_of(&loaded, &settings).filter(|_| found.own.is_some());
            barrier.sequencer().marks.recall_compat(loaded.aux(Marks::COMPAT_FIELD), start);
        }
        let db = DbIndex(provenance.as_ref().map_or(0, |it| it.db as u32));
        let address = Address::Unix(settings.dir.as_path().into());
        let client = exec.conns.new_upstream(SocketId::NONE, address, db);
        exec.begin_stream(barrier, client.id());
        // What is replayed is on disk already, so it is relayed to a log that keeps nothing.
        barrier.sequencer().writer = log::create(start, log::Limits::default());
        Box::new(Self {
            found,
            client,
            part_began: start,
            history: provenance.map(|it| it.history),
            started: Instant::now(),
            _progress: progress,
        })
    }

    /// Returns whether all has been applied.
    pub(crate) fn run_slice(
        &mut self,
        exec: &mut Executor,
        services: &mut dyn Services,
        barrier: &mut Barrier,
    ) -> bool {
        let deadline = Instant::now() + SLICE;
        while let Some(part) = self.found.parts.first_mut() {
            if Instant::now() > deadline {
                return false;
            }
            let piece = part.pieces.next().transpose();
            let piece = piece.unwrap_or_else(|error| refuse_start(&part.path, error));
            self.client.input.extend(piece.as_deref().unwrap_or_default());
            while exec.apply_upstream(services, &mut self.client, barrier) != Stop::Exhausted {}
            let applied = barrier.sequencer().end() - self.part_began;
            let position = part.start + applied + exec.skipped_upstream_bytes();
            for event in exec.take_upstream_events() {
                if let UpstreamEvent::Halted { reason, .. } = event {
                    refuse_start(&part.path, format!("at offset {position}: {reason}"));
                }
            }
            if piece.is_none() {
                self.end_part(exec, barrier, position);
            }
        }
        true
    }

    fn end_part(&mut self, exec: &mut Executor, barrier: &mut Barrier, position: u64) {
        let part = self.found.parts.remove(0);
        let is_last = self.found.parts.is_empty();
        let left = self.client.input.unread().len();
        if left > 0 {
            if !is_last || !exec.rules().settings().aof_load_truncated {
                let why =
                    format!("at offset {position}: it ends within a command or a transaction");
                refuse_start(&part.path, why);
            }
            tracing::warn!(
                "Ignoring a torn tail of {left} bytes at offset {position} of {}",
                part.path.display()
            );
        }
        if !is_last {
            exec.begin_stream(barrier, self.client.id());
            self.client.session.db = DbIndex::default();
            self.part_began = barrier.sequencer().end();
        }
    }

    pub(crate) fn finish(self, exec: &mut Executor, barrier: &mut Barrier) -> Restored {
        let seconds = self.started.elapsed().as_secs_f64();
        tracing::info!("DB loaded from append only file: {seconds:.3} seconds");
        exec.change_rules(barrier, |rules| rules.upstream = None);
        let keeps_log = exec.rules().settings().appendonly;
        if keeps_log && let Some((directory, recovered)) = &self.found.own {
            // A crash may have come between a snapshot and the removal of what it superseded.
            let directory = directory.clone();
            let base = recovered.base;
            tidy(move || directory.remove_before(base));
        }
        let (Some((directory, recovered)), Some(history)) = (self.found.own, self.history) else {
            // Without a history the stream begins anew, and so must a generation.
            let stream = StreamStart { offset: Offset(0), files: None, field_expiry: None };
            return Restored { stream: Some(stream), history: None, source: Source::Log };
        };
        let recorded = recovered.history.as_ref().and_then(|text| History::parse(text));
        barrier.sequencer().db = Some(self.client.session.db);
        let stream = StreamStart {
            offset: recovered.end,
            files: keeps_log.then_some((directory, recovered)),
            field_expiry: Some(barrier.sequencer().marks.field_expiry.get()),
        };
        Restored { stream: Some(stream), history: recorded.or(Some(history)), source: Source::Log }
    }
}
