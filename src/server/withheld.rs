//! Replies that can no longer wait: their write has timed out, or may never become safe.

use super::Core;
use super::client::{Client, Peer};
use super::output::HeldReply;
use super::rules::Gate;
use crate::log::Offset;
use crate::net::SocketId;

const TIMED_OUT: &str = "TIMEOUT Too few replicas acknowledged in time: the outcome is unknown";
const DEMOTED: &str =
    "UNBLOCKED This server became a replica before the write was safe: the outcome is unknown";
const UNWRITABLE: &str = "MISCONF The append-only log could not be written: the outcome is unknown";
const UNBLOCKED: &str =
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

/// How long a reply is held for a client that has stopped sending.
const LINGER_MILLIS: i64 = 2000;

/// What a core last knew of the rules that its held replies depend on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Promises {
    gate: Gate,
    demotions: u64,
    log_failures: u64,
}

impl Client {
    /// A closed connection looks like one that still reads. If those were kept for as long as
    /// replicas are away, clients that give up and reconnect would use up `maxclients`.
    pub(super) fn has_left_its_replies(&self, on_replicas: Offset, now: i64) -> bool {
        let lingers =
            |held: &HeldReply| held.until > on_replicas && now - held.since > LINGER_MILLIS;
        self.at_end && self.held.front().is_some_and(lingers)
    }
}

impl Core {
    /// Before anything is sent under new rules. A gate that opens because the server has been
    /// demoted, or its disk has failed, must not let through what was waiting behind it.
    #[inline]
    pub(super) fn review_promises(&mut self) {
        let rules = &self.rules;
        let new = Promises {
            gate: rules.gate,
            demotions: rules.demotions,
            log_failures: rules.log_failures,
        };
        let old = std::mem::replace(&mut self.promises, new);
        if (old.demotions, old.log_failures) != (new.demotions, new.log_failures) {
            self.break_promises(old.gate, old.demotions != new.demotions);
        }
    }

    /// Whether `sync-replicas` is on, and the data has a write that too few replicas have.
    pub(super) fn has_unacknowledged_writes(&self) -> bool {
        self.shared.replication.marks.data.get() > self.safe_on_replicas()
    }

    /// How far `sync-replicas` alone lets replies through.
    pub(super) fn safe_on_replicas(&self) -> Offset {
        self.shared.safe.behind(Gate { disk: false, ..self.rules.gate })
    }

    #[cold]
    fn break_promises(&mut self, gate: Gate, demoted: bool) {
        // The acknowledgement that completes a failover also satisfies those who waited for it.
        super::replication::release_waiters(self);
        let (safe, written) =
            (self.shared.safe.behind(gate), self.shared.replication.marks.data.get());
        let sockets: Vec<SocketId> =
            self.clients.iter().filter(|it| it.peer == Peer::Normal).map(|it| it.socket).collect();
        self.gated.clear();
        for socket in sockets {
            self.with_socket(socket, |core, client| {
                // Only a primary can serve a blocked client or count replicas.
                client.closing |= demoted && core.interrupt(client, UNBLOCKED);
                if let Some(until) =
                    client.reveals.take().map(|it| it.min(written)).filter(|until| *until > safe)
                {
                    client.hold_reply(until, core.now);
                }
                core.give_up(client, safe, i64::MAX, if demoted { DEMOTED } else { UNWRITABLE });
            });
        }
    }

    /// Fails the replies that have waited for `sync-replicas-timeout`.
    pub(super) fn time_out_held_replies(&mut self, safe: Offset) {
        let timeout = self.rules.settings().sync_replicas_timeout as i64;
        if timeout == 0 || !self.rules.gate.replicas {
            return;
        }
        let cutoff = self.now - timeout;
        while let Some(gated) = self.gated.pop_front_if(|gated| gated.since < cutoff) {
            self.with_socket(gated.socket, |core, client| {
                core.give_up(client, safe, cutoff, TIMED_OUT)
            });
        }
        if let Some(next) = self.gated.front() {
            self.wake_at(next.since + timeout + 1);
        }
    }

    /// Replaces what is unsafe and was held before `cutoff` by errors.
    fn give_up(&mut self, client: &mut Client, safe: Offset, cutoff: i64, error: &str) {
        let (is_fed, mut cut) = (client.is_fed(), None);
        let due = client.held.iter_mut().take_while(|held| held.since < cutoff);
        for (index, held) in due.enumerate().filter(|(_, held)| held.until > safe) {
            if is_fed || held.has_messages {
                cut = Some(index);
                break;
            }
            client.held_bytes -= held.reply.len();
            held.reply.refuse_each(error);
            client.held_bytes += held.reply.len();
            held.until = Offset(0);
        }
        if let Some(index) = cut {
            // A message has no place for an error, so its listener is told by being closed.
            let dropped = client.held.drain(index..).map(|held| held.reply.len());
            client.held_bytes -= dropped.sum::<usize>();
            (client.closing, client.is_cut_off) = (true, true);
            self.stop_waiting(client);
        }
        self.queue_flush(client);
    }
}
