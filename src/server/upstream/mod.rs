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
//! | `held` | they run one after the other, under a full hold |

mod framing;
mod halt;
mod held;
mod rounds;
mod vetting;

use std::sync::atomic::Ordering::Relaxed;

use framing::{Framer, Front};
use halt::Halt;
use vetting::{Vetted, Vetter};

use super::Core;
use super::batch::Batch;
use super::client::{Client, Peer};
use super::inline::Stop;
use super::rules::PauseCause;
use crate::command::{Caller, ClientId, Environment, Novelty};
use crate::engine::Hold;
use crate::net::{Address, SocketId};

/// How many commands are applied before this core's other clients get their turn.
const TURN_COMMANDS: usize = 2048;

/// What the replication link learns from the stream, in `Core::upstream_events`.
#[derive(Debug)]
pub enum UpstreamEvent {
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

/// What is kept about the stream from one turn to the next.
#[derive(Debug, Default)]
pub struct Skim {
    framer: Framer,
    /// The bytes so far that were no part of the stream.
    pub skipped: u64,
    /// What the last round was given.
    in_flight: Progress,
    /// How many more requests run under holds, even if they could join a round.
    stays_held_for: usize,
}

/// The sum of some units at the front of the input.
#[derive(Debug, Default)]
struct Progress {
    consumed: usize,
    requests: usize,
    novelty: Novelty,
    ack_requested: bool,
}

impl Progress {
    /// Adds the next unit, whose batch was read from `batch_start` in the input.
    #[inline]
    fn pass(&mut self, vetted: &Vetted<'_>, batch_start: usize) {
        self.consumed = batch_start + vetted.unit.end;
        self.requests += vetted.unit.commands.len().max(1);
        self.novelty |= vetted.novelty;
        self.ack_requested |= vetted.requests_ack;
    }
}

impl Core {
    /// Makes `socket` the upstream, whose stream goes on from the log's end.
    /// Needs a full hold. The stream's database is the sequencer's.
    pub fn attach_upstream(
        &mut self,
        hold: &mut Hold,
        socket: SocketId,
        address: Address,
    ) -> ClientId {
        let id = self.shared.new_client_id_on(self.id);
        let mut client = Client::new(id, socket, address, self.now);
        client.peer = Peer::Upstream;
        client.caller = Caller { id, replays: true, ..Caller::default() };
        client.db = hold.sequencer().db.unwrap_or_default();
        self.change_rules(hold, |rules| rules.upstream = Some(id));
        self.shared.connected_clients.fetch_add(1, Relaxed);
        self.add_client(client);
        id
    }

    pub(super) fn upstream_closed(&mut self, client: &Client) {
        let id = client.id();
        self.upstream_events.push(UpstreamEvent::Closed(id));
        self.exclusively(move |core, hold| {
            if core.rules.upstream == Some(id) {
                core.change_rules(hold, |rules| rules.upstream = None);
            }
        });
    }

    /// Fills `batch` so that it starts with a whole unit, and takes what is no part of the stream
    /// off the front of the input.
    fn read_units(
        &mut self,
        client: &mut Client,
        batch: &mut Batch,
        most: usize,
    ) -> Result<(), Stop> {
        client.closing |= self.rules.upstream != Some(client.id());
        if client.closing {
            return Err(Stop::Exhausted);
        }
        if self.rules.pauses[PauseCause::Shutdown as usize].is_some() {
            // Our replicas can resume after the restart only from the very offset that is saved.
            self.postpone(client);
            return Err(Stop::Exhausted);
        }
        let (reading, delimiters) = (self.reading(client), self.shared.commands.delimiters());
        loop {
            match client.skim.framer.read(client.input.unread(), batch, &reading, delimiters, most)
            {
                Ok(Front::Units) => return Ok(()),
                Ok(Front::Aside { len, note }) => {
                    if let Some(note) = note {
                        self.upstream_events.push(UpstreamEvent::Note(note.into()));
                    }
                    client.input.consume(len);
                    client.skim.skipped += len as u64;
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
        Vetter { table: &commands.table, delimiters: commands.delimiters(), env, now: self.now }
    }

    /// Takes units that are in the log off the input, and tells the link.
    fn applied(&mut self, client: &mut Client, progress: &Progress) {
        client.input.consume(progress.consumed);
        match self.upstream_events.last_mut() {
            Some(UpstreamEvent::Applied { ack_requested }) => {
                *ack_requested |= progress.ack_requested
            }
            _ => self
                .upstream_events
                .push(UpstreamEvent::Applied { ack_requested: progress.ack_requested }),
        }
    }

    fn halt(&mut self, client: &mut Client, Halt { reason, diverged }: Halt) {
        client.closing = true;
        self.upstream_events.push(UpstreamEvent::Halted { client: client.id(), reason, diverged });
    }
}
