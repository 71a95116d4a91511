//! Applying the upstream's stream, on all shards, and relaying its bytes to the log unchanged.
//!
//! Bytes are logged only once they are applied, and only as whole commands and transactions, which
//! are the stream's *units*. So the log's end always names the data, and a link that is cut anywhere
//! resumes from there. A write that fails stops the stream at its exact offset.
//!
//! | file | step |
//! | --- | --- |
//! | `framing` | the bytes are cut into units |
//! | `vetting` | each unit is checked against the command table, which says whether it can fail |
//! | `rounds` | those that cannot fail run on all cores; or else |
//! | `serial` | they run one after the other, at a barrier |

mod framing;
mod halt;
mod rounds;
mod serial;
mod vetting;

use framing::{Framer, Front};
use halt::Halt;
use vetting::{Vetted, Vetter};

use super::Executor;
use super::batch::Batch;
use super::upkeep::Job;
use crate::command::{ClientId, CompatFlags, Environment};
use crate::engine::Barrier;
use crate::net::{Address, SocketId};
use crate::server::conn::{Client, Stop};
use crate::server::policy::PauseCause;

/// How many commands are applied before this core's other clients get their turn.
const TURN_COMMANDS: usize = 2048;

/// What the replication link learns from the stream.
#[derive(Debug)]
pub(crate) enum UpstreamEvent {
    /// The stream has been applied up to the log's end.
    Applied { ack_requested: bool },
    /// A line between two commands that starts with `#`. It is no part of the stream.
    Note(Vec<u8>),
    /// The command at the log's end cannot be applied; the link closes. If `diverged`, the data
    /// has changed past that offset, which therefore no longer names it.
    Halted { client: ClientId, reason: String, diverged: bool },
    /// The link is gone, and the log's end is final.
    Closed(ClientId),
}

/// What is kept about the stream from one turn to the next. A core applies one at a time.
#[derive(Debug, Default)]
pub(super) struct Stream {
    framer: Framer,
    /// The bytes so far that were no part of the stream.
    skipped: u64,
    /// What the last round was given.
    in_flight: Progress,
    /// How many more requests run at barriers, even if they could join a round.
    stays_serial_for: usize,
    events: Vec<UpstreamEvent>,
}

impl Stream {
    #[inline]
    pub(crate) fn has_events(&self) -> bool {
        !self.events.is_empty()
    }
}

/// The sum of some units at the front of the input.
#[derive(Debug, Default)]
struct Progress {
    consumed: usize,
    requests: usize,
    compat: CompatFlags,
    ack_requested: bool,
}

impl Progress {
    /// Adds the next unit, whose batch was read from `batch_start` in the input.
    #[inline]
    fn pass(&mut self, vetted: &Vetted<'_>, batch_start: usize) {
        self.consumed = batch_start + vetted.unit.end;
        self.requests += vetted.unit.commands.len().max(1);
        self.compat |= vetted.compat;
        self.ack_requested |= vetted.requests_ack;
    }
}

impl Executor {
    /// Makes `socket` the upstream, whose stream goes on from the log's end.
    pub(crate) fn attach_upstream(
        &mut self,
        barrier: &mut Barrier,
        socket: SocketId,
        address: Address,
    ) -> ClientId {
        let db = barrier.sequencer().db.unwrap_or_default();
        let client = self.conns.new_upstream(socket, address, db);
        let id = client.id();
        self.begin_stream(barrier, id);
        self.conns.add_upstream(client);
        id
    }

    /// Makes what `client` sends from here on the one stream that is applied.
    pub(crate) fn begin_stream(&mut self, barrier: &Barrier, client: ClientId) {
        let events = std::mem::take(&mut self.upstream.events);
        self.upstream = Stream { events, ..Stream::default() };
        self.change_rules(barrier, |rules| rules.upstream = Some(client));
    }

    /// The bytes since then that were no part of the stream.
    pub(crate) fn skipped_upstream_bytes(&self) -> u64 {
        self.upstream.skipped
    }

    #[inline]
    pub(crate) fn take_upstream_events(&mut self) -> Vec<UpstreamEvent> {
        std::mem::take(&mut self.upstream.events)
    }

    pub(super) fn upstream_closed(&mut self, id: ClientId) {
        self.upstream.events.push(UpstreamEvent::Closed(id));
        self.upkeep.add(Job::DetachUpstream(id));
    }

    /// Fills `batch` so that it starts with a whole unit, and takes what is no part of the stream
    /// off the front of the input.
    fn read_units(
        &mut self,
        client: &mut Client,
        batch: &mut Batch,
        most: usize,
    ) -> Result<(), Stop> {
        if self.rules.upstream != Some(client.id()) {
            client.close_after_reply();
        }
        if client.is_closing() {
            return Err(Stop::Exhausted);
        }
        if self.rules.pauses[PauseCause::Shutdown as usize].is_some() {
            // Our replicas can resume after the restart only from the very offset that is saved.
            self.conns.postpone(client);
            return Err(Stop::Exhausted);
        }
        let reading = self.reading(client);
        let delimiters = self.shared.commands.delimiters;
        loop {
            match self.upstream.framer.read(
                client.input.unread(),
                batch,
                &reading,
                delimiters,
                most,
            ) {
                Ok(Front::Units) => return Ok(()),
                Ok(Front::Aside { len, note }) => {
                    if let Some(note) = note {
                        self.upstream.events.push(UpstreamEvent::Note(note.into()));
                    }
                    client.input.consume(len);
                    self.upstream.skipped += len as u64;
                }
                Ok(Front::Incomplete) => return Err(Stop::Exhausted),
                Err(halt) => {
                    self.halt(client, halt);
                    return Err(Stop::Exhausted);
                }
            }
        }
    }

    fn vetter<'a>(&self, env: &'a Environment) -> Vetter<'a> {
        let commands = &self.shared.commands;
        Vetter { table: &commands.table, delimiters: commands.delimiters, env, now: self.now() }
    }

    /// Takes units that are in the log off the input, and tells the link.
    fn applied(&mut self, client: &mut Client, progress: &Progress) {
        client.input.consume(progress.consumed);
        match self.upstream.events.last_mut() {
            Some(UpstreamEvent::Applied { ack_requested }) => {
                *ack_requested |= progress.ack_requested
            }
            _ => self
                .upstream
                .events
                .push(UpstreamEvent::Applied { ack_requested: progress.ack_requested }),
        }
    }

    fn halt(&mut self, client: &mut Client, Halt { reason, diverged }: Halt) {
        client.close_after_reply();
        self.upstream.events.push(UpstreamEvent::Halted { client: client.id(), reason, diverged });
    }
}
