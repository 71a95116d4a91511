//! Sending replies: at the end of each turn, or later if they reveal a write that is not safe yet.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::Core;
use super::batch::Batch;
use super::client::{Client, Peer, Stage, Unsettled, Wait};
use super::connections::UNAUTHENTICATED_BUFFER;
use super::inline::TURN_COMMANDS;
use super::modes::Replies;
use super::rules::Gate;
use super::shared::Shared;
use crate::command::{Delivery, Parcel};
use crate::config::Limit;
use crate::log::Offset;
use crate::memory::TransitVec;
use crate::net::SocketId;
use crate::resp::{Allowance, Reply, ReplyLimit};
use crate::store::ShardId;

/// With this much output unread or held, a client's commands wait until it has caught up.
pub const STALL_BYTES: usize = 16 << 20;
/// The same for a client whose writes are this far ahead of the append-only log.
const DISK_LEAD: u64 = 32 << 20;

/// How many of a client's commands may join one round. Shards cannot stop half way through a round,
/// so this is what keeps a pipeline with large replies near [`STALL_BYTES`].
#[derive(Clone, Copy, Debug)]
pub struct Window(usize);

impl Default for Window {
    fn default() -> Self {
        Self(Batch::USUAL)
    }
}

impl Window {
    /// What the replies of one round should stay within.
    const BYTES: usize = STALL_BYTES / 4;

    #[inline]
    pub(super) fn is_filled_by(self, commands: usize) -> bool {
        commands >= self.0
    }

    /// After a round in which so many commands gave so many bytes.
    #[inline]
    pub(super) fn adapt(&mut self, commands: usize, bytes: usize) {
        if bytes > Self::BYTES {
            self.0 = (commands * Self::BYTES / bytes).clamp(1, TURN_COMMANDS);
        } else if self.is_filled_by(commands) {
            self.0 = (2 * self.0).min(TURN_COMMANDS);
        }
    }
}

/// How much of the stream has reached each place that a [`Gate`] can wait for.
#[derive(Debug, Default)]
pub struct SafeOffsets {
    pub on_disk: AtomicU64,
    pub on_replicas: AtomicU64,
}

impl SafeOffsets {
    pub(super) fn behind(&self, gate: Gate) -> Offset {
        let limit =
            |gated: bool, safe: &AtomicU64| if gated { safe.load(SeqCst) } else { u64::MAX };
        Offset(limit(gate.disk, &self.on_disk).min(limit(gate.replicas, &self.on_replicas)))
    }
}

impl Shared {
    /// Sets one of the [`SafeOffsets`], and has each core release what it was holding for it.
    pub fn declare_safe(&self, which: &AtomicU64, offset: Offset) {
        if which.swap(offset.0, SeqCst) != offset.0 {
            ShardId::all(self.core_count()).for_each(|core| self.engine.nudge(core));
        }
    }
}

/// Replies that wait until the stream is safe up to `until`, and for those before them.
#[derive(Debug)]
pub struct HeldReply {
    pub reply: Reply,
    /// Whether it has published messages, or lines for `MONITOR`.
    pub has_messages: bool,
    pub until: Offset,
    /// Unix milliseconds.
    pub since: i64,
}

/// A core's note of one [`HeldReply`].
#[derive(Debug)]
pub struct Gated {
    pub until: Offset,
    pub since: i64,
    pub socket: SocketId,
}

impl Client {
    pub(super) fn hold_reply(&mut self, until: Offset, since: i64) {
        let mut reply = self.reply.take();
        // It may wait for long, behind many others.
        if reply.capacity() > 2 * reply.len() {
            reply.shrink_to(0);
        }
        let has_messages = std::mem::take(&mut self.has_messages);
        self.held_bytes += reply.len();
        self.held.push_back(HeldReply { reply, has_messages, until, since });
    }

    /// Drops all its output, some of which is missing. The next flush closes it.
    #[cold]
    pub(super) fn overflow(&mut self) {
        self.reply.take();
        self.held.clear();
        self.held_bytes = 0;
        self.has_overflowed = true;
        self.is_cut_off = true;
        self.closing = true;
    }
}

impl Core {
    /// Notes that the effects of all that the client has run end at `end` or before.
    #[inline]
    pub fn settle(&mut self, client: &mut Client, end: Offset) {
        let did = std::mem::take(&mut client.unsettled);
        if did.wrote {
            client.last_write = end;
        }
        if did.saw_data {
            client.reveals = Some(end);
        }
        self.queue_flush(client);
    }

    /// Has the client's replies sent at the end of this turn.
    #[inline]
    pub fn queue_flush(&mut self, client: &mut Client) {
        if !std::mem::replace(&mut client.flush_queued, true) {
            self.to_flush.push(client.socket);
        }
    }

    pub(super) fn deliver(
        &mut self,
        mut deliveries: TransitVec<Delivery>,
        end: Offset,
        mut running: Option<&mut Client>,
    ) {
        for Delivery { to, parcel } in deliveries.drain(..) {
            match running.as_deref_mut().filter(|client| client.id() == to) {
                Some(client) => self.hand_over(client, parcel, end),
                None => {
                    _ = self.with_client(to, |core, client| core.hand_over(client, parcel, end))
                }
            }
        }
    }

    fn hand_over(&mut self, client: &mut Client, parcel: Parcel, end: Offset) {
        match parcel {
            Parcel::Message(_) | Parcel::Shown(_) | Parcel::Invalidation { .. }
                if client.is_cut_off =>
            {
                return;
            }
            Parcel::Overflow => client.overflow(),
            Parcel::Message(body) => {
                client.has_messages = true;
                client.reply.raw(if client.reply.is_resp3() { b">" } else { b"*" });
                client.reply.raw_shared(&body);
            }
            Parcel::Shown(line) if client.modes.monitors => {
                client.has_messages = true;
                client.reply.raw(&line);
            }
            Parcel::Shown(_) => return,
            Parcel::Invalidation { key, redirected } => {
                client.invalidate(key.as_deref(), redirected)
            }
            Parcel::RedirectGone(gone) => client.report_lost_redirect(gone),
            Parcel::OutOfReach(db, key) => {
                return self.exclusively(move |core, hold| {
                    hold.context(&core.rules.env).serve_again(db, key)
                });
            }
            Parcel::Unblocked(reply) => {
                client.answer(|answer| answer.append(&reply));
                client.last_write = end;
                self.clear_deadline(client);
                self.wake(client);
            }
        }
        if client.reply.len() > ReplyLimit::FREE_BYTES && self.output_room(client) == Some(0) {
            client.overflow();
            self.stop_waiting(client);
        }
        if !client.is_sentinel() {
            client.reveals = client.reveals.max(Some(end));
        }
        self.queue_flush(client);
    }

    /// Whether the client must first read its replies, or let the disk catch up. If so, it now waits.
    #[inline]
    pub(super) fn stalls_on_output(&mut self, client: &mut Client) -> bool {
        // An operator who has set a limit wants such a client closed, not slowed. So it runs up
        // to that limit, and no further: the next flush closes it.
        let size = self.output_size(client);
        let stalls = size > STALL_BYTES
            && (client.held_bytes > 0
                || size as u64 > self.rules.settings().client_output_buffer_limit.normal.hard)
            && client.peer == Peer::Normal;
        if stalls {
            client.wait = Some(Wait::Reader);
        } else if self.outruns_disk(client) {
            client.wait = Some(Wait::Disk);
            self.awaiting_disk.push(client.socket);
        } else {
            return false;
        }
        self.queue_flush(client);
        true
    }

    /// Whether the disk would fall too far behind to go on, if this client went on writing.
    #[inline]
    fn outruns_disk(&self, client: &Client) -> bool {
        let lead = || {
            // Its last write may have been to a former log.
            let written = client.last_write.min(self.shared.replication.marks.data.get());
            written.since(Offset(self.shared.safe.on_disk.load(SeqCst)))
        };
        self.rules.gate.disk
            && (client.held_bytes > 0 || client.modes.replies == Replies::Off)
            && lead() > DISK_LEAD
    }

    #[cold]
    fn wake_for_disk(&mut self) {
        for socket in std::mem::take(&mut self.awaiting_disk) {
            self.with_socket(socket, |core, client| match client.wait {
                Some(Wait::Disk) if core.outruns_disk(client) => core.awaiting_disk.push(socket),
                Some(Wait::Disk) => core.wake(client),
                _ => {}
            });
        }
    }

    /// Returns whether the socket is a client's that was waiting for this.
    pub(super) fn drained(&mut self, socket: SocketId) -> bool {
        let stalled =
            self.clients.get_mut(socket).is_some_and(|it| matches!(it.wait, Some(Wait::Reader)));
        stalled && self.with_socket(socket, Self::wake).is_some()
    }

    #[inline]
    pub fn output_size(&self, client: &Client) -> usize {
        client.reply.len() + client.held_bytes + self.ring.unsent(client.socket)
    }

    /// How much more output the client may have, if there is a limit.
    #[inline]
    fn output_room(&self, client: &Client) -> Option<usize> {
        let hard = self.output_limit(client).hard as usize;
        let shared = self.rules.client_memory_limit.filter(|_| client.is_evictable());
        let limit = match (hard, shared) {
            (0, shared) => shared?.get(),
            (hard, None) => hard,
            (hard, Some(shared)) => hard.min(shared.get()),
        };
        Some(limit.saturating_sub(self.output_size(client)))
    }

    /// The bound for the replies of the commands that the client runs next, if there is one.
    #[inline]
    pub(super) fn renew_allowance(&self, client: &mut Client) -> Option<Allowance> {
        let room = self.output_room(client)?;
        let allowance = client.allowance.get_or_insert_default();
        allowance.renew(room);
        Some(allowance.clone())
    }

    /// Sends what may be sent, and closes the clients that are done.
    pub(super) fn flush(&mut self) {
        self.review_promises();
        let safe = self.shared.safe.behind(self.rules.gate);
        while let Some(gated) = self.gated.pop_front_if(|gated| gated.until <= safe) {
            self.with_socket(gated.socket, Self::queue_flush);
        }
        self.time_out_held_replies(safe);
        let mut sockets = std::mem::take(&mut self.to_flush);
        for socket in sockets.drain(..) {
            let Some(mut client) = self.clients.take(socket) else {
                // It is running a script, and will be queued again afterwards.
                self.to_flush.extend(self.clients.is_away(socket).then_some(socket));
                continue;
            };
            client.flush_queued = false;
            self.send(&mut client, safe);
            if self.is_over_output_limit(&mut client) {
                self.ring.close(socket);
            } else if client.closing && client.stage != Stage::InRound && client.held.is_empty() {
                self.ring.close_after_sending(socket);
            } else {
                self.account_for(&mut client);
                self.clients.put(client);
                continue;
            }
            self.forget(client);
        }
        sockets.append(&mut self.to_flush);
        self.to_flush = sockets;
        if !self.awaiting_disk.is_empty() {
            self.wake_for_disk();
        }
    }

    #[inline]
    fn send(&mut self, client: &mut Client, safe: Offset) {
        while let Some(mut held) = client.held.pop_front_if(|held| held.until <= safe) {
            client.held_bytes -= held.reply.len();
            self.ring.send_reply(client.socket, &mut held.reply);
        }
        if client.peer == Peer::Replica || client.is_cut_off {
            // A reply would be taken for part of the stream, or for one that was dropped.
            return client.reply.clear();
        }
        // Until its commands have an offset, nobody knows what their replies must wait for.
        let undecided = client.unsettled != Unsettled::default() && !self.rules.gate.is_open();
        if !undecided && !client.reply.is_empty() {
            // Keep-alives and messages after the last write are nothing that a failover takes back.
            let written = || self.shared.replication.marks.data.get();
            let reveals = client.reveals.filter(|until| *until > safe);
            // If a blocked command times out, that says what it found when it began to wait.
            client.reveals = reveals.filter(|_| matches!(client.wait, Some(Wait::Keys(_))));
            match reveals.map(|until| until.min(written())).filter(|until| *until > safe) {
                None if client.held.is_empty() => {
                    client.has_messages = false;
                    self.ring.send_reply(client.socket, &mut client.reply);
                }
                None => client.hold_reply(Offset(0), self.now),
                Some(until) => self.gate_reply(client, until),
            }
        }
        if matches!(client.wait, Some(Wait::Reader)) {
            if self.ring.unsent(client.socket) > 0 {
                self.ring.notify_drained(client.socket);
            } else if client.held_bytes <= STALL_BYTES {
                self.wake(client);
            }
        }
    }

    fn gate_reply(&mut self, client: &mut Client, until: Offset) {
        // Offsets come nearly in order, so this is nearly always the end.
        let place =
            self.gated.iter().rposition(|other| other.until <= until).map_or(0, |it| it + 1);
        // Time-outs are looked for at the front only, so a late reply about an old write must not
        // put off those behind it. That write has waited at least as long as theirs.
        let since = self.gated.get(place).map_or(self.now, |next| next.since);
        let since = client.held.back().map_or(since, |held| since.max(held.since));
        client.hold_reply(until, since);
        self.gated.insert(place, Gated { until, since, socket: client.socket });
    }

    #[inline]
    fn output_limit(&self, client: &Client) -> &Limit {
        let limits = &self.rules.settings().client_output_buffer_limit;
        match client.peer {
            // A replica's output is the log, which has limits of its own.
            Peer::Replica | Peer::Upstream => &Limit { hard: 0, soft: 0, soft_seconds: 0 },
            Peer::Normal if self.needs_authentication(client) => {
                &Limit { hard: UNAUTHENTICATED_BUFFER as u64, soft: 0, soft_seconds: 0 }
            }
            Peer::Normal if client.is_fed() => &limits.pubsub,
            Peer::Normal => &limits.normal,
        }
    }

    /// Counts the closing of a client that [`Client::overflow`]ed against the lower of its limits.
    #[cold]
    fn note_overflow(&mut self, client: &Client) {
        let hard = self.output_limit(client).hard as usize;
        let shared = self.rules.client_memory_limit.filter(|_| client.is_evictable());
        if shared.is_some_and(|shared| hard == 0 || shared.get() < hard) {
            return self.note_eviction(client);
        }
        self.meter.closed_for_output += 1;
        tracing::warn!(
            "Closing client {} ({}): its output is over its limit of {hard} bytes",
            client.id(),
            client.address
        );
    }

    #[inline]
    fn is_over_output_limit(&mut self, client: &mut Client) -> bool {
        if client.has_overflowed {
            self.note_overflow(client);
            return true;
        }
        let limit = self.output_limit(client);
        if limit.hard == 0 && limit.soft == 0 {
            return false;
        }
        let size = self.output_size(client) as u64;
        if size <= ReplyLimit::FREE_BYTES as u64 {
            client.over_soft_limit_since = None;
            return false;
        }
        let over_soft = limit.soft > 0 && size >= limit.soft;
        client.over_soft_limit_since =
            over_soft.then(|| client.over_soft_limit_since.unwrap_or(self.now));
        let too_long = |since| (self.now - since) / 1000 > limit.soft_seconds as i64;
        let over = limit.hard > 0 && size >= limit.hard
            || client.over_soft_limit_since.is_some_and(too_long);
        if over {
            self.meter.closed_for_output += 1;
            tracing::warn!(
                "Closing client {} ({}): {size} bytes of output are over its limit",
                client.id(),
                client.address
            );
        }
        over
    }
}
