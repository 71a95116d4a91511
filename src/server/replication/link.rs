//! One link to a replica: moving its snapshot and its stream to its socket.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::makes::Make;
use super::spool::{Next, Reader};
use super::{Replication, hub, random_id};
use crate::command::ClientId;
use crate::config::{Endpoint, Limit};
use crate::disk::{self, Io, Queue};
use crate::log::{Log, Offset};
use crate::net::SocketId;
use crate::replication::{Ack, Downstream, Framing, Pace, Phase};
use crate::server::Core;
use crate::store::ShardId;

/// How much may wait for a replica's socket. It is shared with the log, not copied.
const WINDOW: usize = 1 << 20;

pub const NO_FIELD_EXPIRY: &str = "hash fields have an expiry, which only Redis 7.4, Valkey 9 and \
    later can read; for Redis 7.4, set repl-unversioned-field-expiry yes";

const UNREADABLE_WRITE: &str = "the stream has hash field expiry, or another write that it cannot \
    apply; it needs a full sync";

pub struct Link {
    pub machine: Downstream,
    pub client: ClientId,
    pub core: ShardId,
    pub socket: SocketId,
    /// Where the replica says that it listens.
    pub endpoint: Endpoint,
    pub make: Make,
    pub opened_at: Instant,
    /// The stream has been queued up to `sent`, on the way to `target`, which the log's end once was.
    pub sent: Offset,
    pub target: Offset,
    pub snapshot: Option<Reader>,
    /// A newer link has the same endpoint since this offset. Until this one acknowledges more, it
    /// may be a dead connection of the same replica, and so does not count.
    pub doubted_since: Option<Offset>,
    /// Its newest acknowledgement, until that is counted.
    pub arrived: Option<Ack>,
    /// The client's `last_heard`, as last seen.
    pub heard_at: i64,
    pub progress: Progress,
}

#[derive(Default)]
pub struct Progress {
    pub pace: Pace,
    is_fetching: bool,
    has_warned_of_payload: bool,
    unsent: usize,
    over_soft_limit_since: Option<Instant>,
}

/// Why a link ends.
pub enum Ending {
    /// It has been sent all that it wanted.
    Served,
    Dropped(String),
    /// It still waits for the answer to its PSYNC, which is this error.
    Refused(String),
}

impl Link {
    /// The acknowledgement that counts toward `WAIT`.
    pub fn ack(&self) -> Option<Ack> {
        self.machine.acknowledged().filter(|ack| Some(ack.applied) > self.doubted_since)
    }

    /// The offset from which the log must be kept for it.
    pub fn needs_from(&self) -> Option<Offset> {
        let replica = self.machine.replica();
        (self.machine.phase() != Phase::AwaitingCut && !replica.snapshot_only).then_some(self.sent)
    }

    /// How far the log may grow without a turn of this link's core, if that takes one soon anyway.
    pub fn can_wait_until(&self, now: Instant) -> Option<Offset> {
        self.progress.pace.patience(now).map(|bytes| self.sent + bytes)
    }

    /// Queues what there is, as far as the window allows.
    pub fn pump(&mut self, core: &mut Core, log: &Log, now: Instant) -> Result<(), Ending> {
        let unsent = core.ring.unsent(self.socket);
        if unsent == 0 || unsent < self.progress.unsent {
            self.machine.made_progress(now);
        }
        while !self.progress.is_fetching {
            if self.sent == self.target && self.machine.has_output() {
                core.ring.send(self.socket, &mut self.machine.take_output());
            }
            if core.ring.unsent(self.socket) >= WINDOW {
                core.ring.notify_drained(self.socket);
                break;
            }
            let goes_on = match self.machine.phase() {
                Phase::Streaming => self.send_stream(core, log, now)?,
                Phase::AwaitingPayload | Phase::SendingSnapshot => {
                    self.send_snapshot(core, now).map_err(|why| Ending::Dropped(why.into()))?
                }
                Phase::AwaitingCut | Phase::AwaitingAck => false,
                // Once the link has ended, a replica that pauses no longer gets all of `repl-timeout`.
                Phase::Finished if core.ring.unsent(self.socket) > 0 => {
                    core.ring.notify_drained(self.socket);
                    false
                }
                Phase::Finished => return Err(Ending::Served),
            };
            if !goes_on {
                break;
            }
        }
        self.progress.unsent = core.ring.unsent(self.socket);
        Ok(())
    }

    fn send_stream(&mut self, core: &mut Core, log: &Log, now: Instant) -> Result<bool, Ending> {
        if self.sent == self.target {
            let (end, interval) =
                (log.end(), Duration::from_micros(core.rules.settings().repl_send_interval));
            if end > self.sent && !self.progress.pace.admits(end - self.sent, interval, now) {
                // For the case that no further write comes to begin a turn.
                core.wake_at(core.now + 1);
                return Ok(false);
            }
            self.target = end;
            self.check_make(&core.shared.replication)?;
        }
        if self.sent == self.target {
            return Ok(false);
        }
        match log.read(self.sent, self.target) {
            Some(bytes) => self.queue(core, bytes),
            None => {
                let (log, from, len) = (log.clone(), self.sent, self.target - self.sent);
                self.fetch(core, Queue::Stream, async move |io| {
                    let mut bytes = log.fetch(io, from).await?;
                    bytes.truncate(len as usize);
                    Ok(bytes)
                });
            }
        }
        Ok(true)
    }

    /// Looks at what is yet to be sent. Marks are set before their bytes exist.
    fn check_make(&mut self, replication: &Replication) -> Result<(), Ending> {
        if self.make.reads_from(replication) > self.sent {
            return Err(Ending::Dropped(UNREADABLE_WRITE.into()));
        }
        if self.make.may_fail_after(self.sent, replication)
            && !std::mem::replace(&mut self.progress.has_warned_of_payload, true)
        {
            tracing::warn!(
                "Relaying a payload of format 11 to replica {}. If that is Redis 7.0, it skips the \
                 write, and lacks it until its next full sync.",
                self.endpoint
            );
        }
        Ok(())
    }

    fn send_snapshot(&mut self, core: &mut Core, now: Instant) -> Result<bool, &'static str> {
        let Some(reader) = &self.snapshot else { return Ok(false) };
        if self.machine.phase() == Phase::AwaitingPayload {
            let mark = reader.spool.is_streamed.then(|| Framing::Mark(*random_id().as_bytes()));
            let Some(framing) = mark.or(reader.size()?.map(Framing::Length)) else {
                return Ok(false);
            };
            self.machine.snapshot_begins(framing, now);
            return Ok(true);
        }
        match reader.peek() {
            Next::Ready(bytes) => self.queue(core, bytes),
            Next::InFile(file, len) => {
                let position = reader.position;
                self.fetch(core, Queue::Spool, async move |io| {
                    io.read_at(&file, position, len).await
                });
            }
            Next::NotYet => return Ok(false),
            Next::Broken(why) => return Err(why),
            Next::End => {
                tracing::info!(
                    "Replica {} has been sent its snapshot of {} bytes",
                    self.endpoint,
                    reader.position
                );
                self.snapshot = None;
                self.machine.snapshot_sent(now);
            }
        }
        Ok(true)
    }

    fn queue(&mut self, core: &mut Core, bytes: Bytes) {
        match &mut self.snapshot {
            Some(reader) => reader.position += bytes.len() as u64,
            None => self.sent += bytes.len() as u64,
        }
        core.ring.send_bytes(self.socket, bytes);
    }

    /// Has the next bytes read from disk, off the core. A link has one such job at most.
    fn fetch(
        &mut self,
        core: &Core,
        queue: Queue,
        read: impl AsyncFnOnce(Io) -> io::Result<Vec<u8>> + Send + 'static,
    ) {
        let (shared, home, client) = (core.shared, self.core, self.client);
        self.progress.is_fetching = true;
        queue.spawn(async move |io| {
            let result = read(io).await.map(disk::buffer);
            shared.run_on(home, move |core| fetched(core, client, result));
        });
    }

    /// Fails once the replica lags by more than both the backlog and its output buffer limit.
    pub fn check_lag(&mut self, log: &Log, limit: Limit, now: Instant) -> Result<(), Ending> {
        let Some(from) = self.needs_from() else { return Ok(()) };
        let since = &mut self.progress.over_soft_limit_since;
        *since = exceeds(log, from, limit.soft).then(|| since.unwrap_or(now));
        if exceeds(log, from, limit.hard)
            || since.is_some_and(|since| (now - since).as_secs() > limit.soft_seconds)
        {
            let lag = log.end().since(from);
            return Err(Ending::Dropped(format!(
                "it is {lag} bytes behind, past the backlog and client-output-buffer-limit"
            )));
        }
        Ok(())
    }
}

/// Whether a reader at `from` lags too far. A limit of zero is none.
pub fn exceeds(log: &Log, from: Offset, limit: u64) -> bool {
    let lag = log.end().since(from);
    limit > 0
        && lag > limit
        && lag.saturating_sub(log.oversize_after(from)) > limit.max(log.capacity())
}

fn fetched(core: &mut Core, client: ClientId, result: io::Result<Bytes>) {
    let mut hub = hub(core);
    let Some(index) = hub.links.iter().position(|link| link.client == client) else { return };
    hub.links[index].progress.is_fetching = false;
    match result {
        Ok(bytes) => hub.links[index].queue(core, bytes),
        Err(error) => hub.end_link(
            core.shared,
            index,
            Ending::Dropped(format!("cannot read what it needs: {error}")),
        ),
    }
}
