//! Sending replies and messages at the end of each turn, within the limits on output.

use super::Connections;
use super::client::{Client, Stage, Wait};
use super::receive::UNAUTHENTICATED_BUFFER;
use super::session::Replies;
use crate::command::Parcel;
use crate::config::Limit;
use crate::gate::{HeldReplies, Moment};
use crate::log::Offset;
use crate::net::SocketId;
use crate::resp::{Allowance, ReplyLimit};
use crate::server::policy::Peer;

/// With this much output unread or held, a client's commands wait until it has caught up.
pub(crate) const STALL_BYTES: usize = 16 << 20;
/// The same for a client whose writes are this far ahead of the append-only log.
const DISK_LEAD: u64 = 32 << 20;

/// What the replies of one client in one round should stay within.
const ROUND_BYTES: usize = STALL_BYTES / 4;
const FIRST_WINDOW: usize = 32;
const WIDEST_WINDOW: usize = 1024;

/// A client's output between its reply buffer and its socket.
#[derive(Debug)]
pub(super) struct Output {
    pub held: HeldReplies,
    /// How many of its commands may join one round. Shards cannot stop half way through a round,
    /// so this is what keeps a pipeline with large replies near [`STALL_BYTES`].
    window: usize,
    /// What its running commands may add, if there is a limit.
    allowance: Option<Allowance>,
    /// More was meant for it than its limit allows.
    has_overflowed: bool,
    /// Output has been dropped, so none may follow.
    pub is_cut_off: bool,
    flush_queued: bool,
    /// Since when it has been over the soft limit, in Unix milliseconds.
    over_soft_limit_since: Option<i64>,
    last_unsent: usize,
}

impl Default for Output {
    fn default() -> Self {
        Self {
            held: HeldReplies::default(),
            window: FIRST_WINDOW,
            allowance: None,
            has_overflowed: false,
            is_cut_off: false,
            flush_queued: false,
            over_soft_limit_since: None,
            last_unsent: 0,
        }
    }
}

impl Output {
    /// Returns whether that differs from the last time.
    pub(crate) fn note_unsent(&mut self, unsent: usize) -> bool {
        std::mem::replace(&mut self.last_unsent, unsent) != unsent
    }
}

impl Client {
    /// How many of its commands may join one round.
    #[inline]
    pub(crate) fn window(&self) -> usize {
        self.output.window
    }

    /// After a round in which so many commands gave so many bytes.
    #[inline]
    pub(crate) fn adapt_window(&mut self, commands: usize, bytes: usize) {
        let window = &mut self.output.window;
        if bytes > ROUND_BYTES {
            *window = (commands * ROUND_BYTES / bytes).clamp(1, WIDEST_WINDOW);
        } else if commands >= *window {
            *window = (2 * *window).min(WIDEST_WINDOW);
        }
    }

    /// Whether its last commands wrote more than [`Connections::renew_allowance`] allowed.
    pub(crate) fn has_exceeded_allowance(&self) -> bool {
        self.output.allowance.as_ref().is_some_and(Allowance::is_exceeded)
    }

    /// Drops all its output, some of which is missing. The next flush closes it.
    #[cold]
    pub(crate) fn overflow(&mut self) {
        self.reply.take();
        self.output.held.clear();
        self.output.has_overflowed = true;
        self.output.is_cut_off = true;
        self.closing = true;
    }

    /// `key` is `None` for all keys.
    fn invalidate(&mut self, key: Option<&[u8]>, redirected: bool) {
        if self.reply.is_resp3() && (redirected || self.session.modes.tracking.is_some()) {
            self.reply.push(2);
            self.reply.bulk("invalidate");
        } else if redirected && self.session.is_subscribed() {
            self.reply.push(3);
            self.reply.bulk("message");
            self.reply.bulk("__redis__:invalidate");
        } else {
            return;
        }
        match key {
            Some(key) => self.reply.bulks([key]),
            None => self.reply.null(),
        }
    }
}

impl Connections {
    /// Notes that the effects of all that the client has run end at `end` or before.
    #[inline]
    pub(crate) fn settle(&mut self, client: &mut Client, end: Offset) {
        let did = std::mem::take(&mut client.unsettled);
        if did.wrote {
            client.last_write = end;
        }
        if did.saw_data {
            client.output.held.reveal(end);
        }
        self.queue_flush(client);
    }

    /// Has the client's replies sent at the end of this turn.
    #[inline]
    pub(crate) fn queue_flush(&mut self, client: &mut Client) {
        if !std::mem::replace(&mut client.output.flush_queued, true) {
            self.to_flush.push(client.socket);
        }
    }

    /// Adds to a client's output what another's command, whose effects end at `end`, has sent it.
    pub(crate) fn hand_over(&mut self, client: &mut Client, parcel: Parcel, end: Offset) {
        match parcel {
            Parcel::Unblocked(reply) => {
                client.answer(|answer| answer.append(&reply));
                client.last_write = end;
                self.clear_deadline(client);
                self.wake(client);
            }
            _ if client.output.is_cut_off => return,
            Parcel::Overflow => client.overflow(),
            Parcel::Message(body) => {
                client.output.held.note_message();
                client.reply.raw(if client.reply.is_resp3() { b">" } else { b"*" });
                client.reply.raw_shared(&body);
            }
            Parcel::Shown(line) if client.session.modes.monitors => {
                client.output.held.note_message();
                client.reply.raw(&line);
            }
            Parcel::Invalidation { key, redirected } => {
                client.invalidate(key.as_deref(), redirected)
            }
            Parcel::RedirectGone(gone) if client.reply.is_resp3() => {
                client.reply.push(2);
                client.reply.bulk("tracking-redir-broken");
                client.reply.int(gone.0 as i64);
            }
            Parcel::Shown(_) | Parcel::RedirectGone(_) | Parcel::OutOfReach(..) => return,
        }
        if client.reply.len() > ReplyLimit::FREE_BYTES && self.output_room(client) == Some(0) {
            client.overflow();
        }
        if client.closing {
            self.stop_waiting(client);
        }
        if !client.session.is_sentinel() {
            client.output.held.reveal_also(end);
        }
        self.queue_flush(client);
    }

    /// Whether the client must first read its replies, or let the disk catch up. If so, it now waits.
    #[inline]
    pub(crate) fn stalls_on_output(&mut self, client: &mut Client) -> bool {
        // An operator who has set a limit wants such a client closed, not slowed. So it runs up
        // to that limit, and no further: the next flush closes it.
        let size = self.output_size(client);
        let stalls = size > STALL_BYTES
            && (!client.output.held.is_empty()
                || size as u64 > self.rules.settings().client_output_buffer_limit.normal.hard)
            && client.session.peer == Peer::Normal;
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
        // Its last write may have been to a former log.
        let lead =
            || client.last_write.min(self.shared.written()).since(self.shared.safe.on_disk());
        self.rules.gate.disk
            && (!client.output.held.is_empty() || client.session.modes.replies == Replies::Off)
            && lead() > DISK_LEAD
    }

    #[cold]
    fn wake_for_disk(&mut self) {
        for socket in std::mem::take(&mut self.awaiting_disk) {
            self.with_socket(socket, |conns, client| match client.wait {
                Some(Wait::Disk) if conns.outruns_disk(client) => conns.awaiting_disk.push(socket),
                Some(Wait::Disk) => conns.wake(client),
                _ => {}
            });
        }
    }

    /// Returns whether the socket is a client's that was waiting for this.
    pub(super) fn drained(&mut self, socket: SocketId) -> bool {
        let stalled = self.client(socket).is_some_and(|it| matches!(it.wait, Some(Wait::Reader)));
        stalled && self.with_socket(socket, Self::wake).is_some()
    }

    #[inline]
    pub(super) fn output_size(&self, client: &Client) -> usize {
        client.reply.len() + client.output.held.bytes() + self.ring.unsent(client.socket)
    }

    /// How much more output the client may have, if there is a limit.
    #[inline]
    fn output_room(&self, client: &Client) -> Option<usize> {
        let hard = self.output_limit(client).hard as usize;
        let shared = self.rules.env.client_memory_limit.filter(|_| client.is_evictable());
        let limit = match (hard, shared) {
            (0, shared) => shared?.get(),
            (hard, None) => hard,
            (hard, Some(shared)) => hard.min(shared.get()),
        };
        Some(limit.saturating_sub(self.output_size(client)))
    }

    /// The bound for the replies of the commands that the client runs next, if there is one.
    #[inline]
    pub(crate) fn renew_allowance(&self, client: &mut Client) -> Option<Allowance> {
        let Some(room) = self.output_room(client) else {
            client.output.allowance = None;
            return None;
        };
        let allowance = client.output.allowance.get_or_insert_default();
        allowance.renew(room);
        Some(allowance.clone())
    }

    /// Sends what may be sent, and closes the clients that are done.
    pub(crate) fn flush(&mut self) {
        let safe = self.open_gate();
        let mut sockets = std::mem::take(&mut self.to_flush);
        for socket in sockets.drain(..) {
            let Some(mut client) = self.table.take(socket) else {
                if self.table.is_away(socket) {
                    // It is running a script.
                    self.to_flush.push(socket);
                }
                continue;
            };
            client.output.flush_queued = false;
            self.send(&mut client, safe);
            let is_done =
                client.closing && client.stage != Stage::InRound && client.output.held.is_empty();
            if self.is_over_output_limit(&mut client) {
                self.ring.close(socket);
                self.forget(client);
            } else if is_done {
                self.ring.close_after_sending(socket);
                self.forget(client);
            } else {
                self.account_for(&mut client);
                self.table.put(client);
            }
        }
        sockets.append(&mut self.to_flush);
        self.to_flush = sockets;
        if !self.awaiting_disk.is_empty() {
            self.wake_for_disk();
        }
    }

    /// Also hands the bytes to the kernel, for a core that will not take another turn soon.
    pub(crate) fn flush_now(&mut self) {
        self.flush();
        self.ring.turn(None);
    }

    #[inline]
    fn send(&mut self, client: &mut Client, safe: Offset) {
        let held = &mut client.output.held;
        while let Some(mut reply) = held.release(safe) {
            self.ring.send_reply(client.socket, &mut reply);
        }
        if client.session.peer == Peer::Replica || client.output.is_cut_off {
            // A reply would be taken for part of the stream, or for one that was dropped.
            return client.reply.clear();
        }
        // Until its commands have an offset, nobody knows what their replies must wait for.
        let is_undecided = !client.unsettled.is_empty() && !self.rules.gate.is_none();
        if !is_undecided && !client.reply.is_empty() {
            let is_blocked = matches!(client.wait, Some(Wait::Keys(_)));
            let moment = Moment { safe, now: self.now };
            let fresh = (client.socket, held, &mut client.reply);
            if self.gate.admit(fresh, is_blocked, moment, || self.shared.written()) {
                self.ring.send_reply(client.socket, &mut client.reply);
            }
        }
        if matches!(client.wait, Some(Wait::Reader)) {
            if self.ring.unsent(client.socket) > 0 {
                self.ring.notify_drained(client.socket);
            } else if client.output.held.bytes() <= STALL_BYTES {
                self.wake(client);
            }
        }
    }

    #[inline]
    fn output_limit(&self, client: &Client) -> &Limit {
        let limits = &self.rules.settings().client_output_buffer_limit;
        match client.session.peer {
            // A replica's output is the log, which has limits of its own.
            Peer::Replica | Peer::Upstream => &Limit { hard: 0, soft: 0, soft_seconds: 0 },
            Peer::Normal if client.session.needs_authentication(&self.rules) => {
                &Limit { hard: UNAUTHENTICATED_BUFFER as u64, soft: 0, soft_seconds: 0 }
            }
            Peer::Normal if client.session.is_fed() => &limits.pubsub,
            Peer::Normal => &limits.normal,
        }
    }

    /// A soft limit runs out whether or not more output comes.
    pub(super) fn review_soft_limit(&mut self, client: &mut Client) {
        if client.output.over_soft_limit_since.is_some() {
            self.queue_flush(client);
        }
    }

    #[inline]
    fn is_over_output_limit(&mut self, client: &mut Client) -> bool {
        let limit = *self.output_limit(client);
        if client.output.has_overflowed {
            let shared = self.rules.env.client_memory_limit.filter(|_| client.is_evictable());
            if shared.is_some_and(|it| limit.hard == 0 || (it.get() as u64) < limit.hard) {
                self.note_eviction(client);
            } else {
                self.note_excess_output(client, format_args!("more than {}", limit.hard));
            }
            return true;
        }
        if limit.hard == 0 && limit.soft == 0 {
            return false;
        }
        let size = self.output_size(client) as u64;
        let is_past = |limit| limit > 0 && size >= limit && size > ReplyLimit::FREE_BYTES as u64;
        let since = &mut client.output.over_soft_limit_since;
        *since = is_past(limit.soft).then(|| since.unwrap_or(self.now));
        let is_over = is_past(limit.hard)
            || since.is_some_and(|since| (self.now - since) / 1000 > limit.soft_seconds as i64);
        if is_over {
            self.note_excess_output(client, size);
        }
        is_over
    }

    #[cold]
    fn note_excess_output(&mut self, client: &Client, size: impl std::fmt::Display) {
        self.counters.closed_for_output += 1;
        tracing::warn!(
            "Closing client {} ({}): {size} bytes of output are over its limit",
            client.id(),
            client.session.address
        );
    }
}
