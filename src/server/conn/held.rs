//! The clients whose replies wait at the [`crate::gate`]: their release, and their failure.

use super::{Client, Connections};
use crate::gate::{Failure, Requirement};
use crate::log::Offset;
use crate::server::policy::Peer;

const UNBLOCKED: &str =
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

/// How long a reply is held for a client that has stopped sending.
const LINGER_MILLIS: i64 = 2000;

impl Client {
    /// Whether any of its replies waits at the gate, or may have to.
    pub(crate) fn may_have_held_replies(&self, gate: Requirement) -> bool {
        !self.output.held.is_empty() || self.output.held.reveals_anything() && !gate.is_none()
    }
}

impl Connections {
    /// Queues the clients whose replies are safe now, or have waited too long. Returns how much of
    /// the stream is safe.
    #[inline]
    pub(super) fn open_gate(&mut self) -> Offset {
        self.review_promises();
        let safe = self.shared.safe.under(self.rules.gate);
        while let Some(socket) = self.gate.pop_safe(safe) {
            self.with_socket(socket, Self::queue_flush);
        }
        let timeout = self.rules.settings().sync_replicas_timeout as i64;
        if timeout > 0 && self.rules.gate.replicas {
            self.time_out_held_replies(safe, timeout);
        }
        safe
    }

    fn time_out_held_replies(&mut self, safe: Offset, timeout: i64) {
        let cutoff = self.now - timeout;
        while let Some(socket) = self.gate.pop_held_before(cutoff) {
            self.with_socket(socket, |conns, client| {
                let listens = client.session.is_fed();
                let goes_on =
                    client.output.held.fail_before(cutoff, safe, Failure::TimedOut, listens);
                conns.after_failure(client, goes_on);
            });
        }
        if let Some(since) = self.gate.oldest() {
            self.wake_at(since + timeout + 1);
        }
    }

    #[inline]
    pub(super) fn review_promises(&mut self) {
        if let Some((failure, required)) = self.gate.review(self.rules.promises()) {
            self.break_promises(failure, required);
        }
    }

    #[cold]
    fn break_promises(&mut self, failure: Failure, required: Requirement) {
        // The acknowledgement that completes a failover also satisfies those who waited for it.
        self.release_waiters();
        let offsets = (self.shared.safe.under(required), self.shared.written());
        self.for_each_client(|conns, client| {
            if client.session.peer != Peer::Normal {
                return;
            }
            // Only a primary can serve a blocked client or count replicas.
            client.closing |= failure == Failure::Demoted && conns.interrupt(client, UNBLOCKED);
            let listens = client.session.is_fed();
            let goes_on = client.output.held.fail_all(&mut client.reply, offsets, failure, listens);
            conns.after_failure(client, goes_on);
        });
    }

    fn after_failure(&mut self, client: &mut Client, goes_on: bool) {
        if !goes_on {
            client.closing = true;
            client.output.is_cut_off = true;
            self.stop_waiting(client);
        }
        self.queue_flush(client);
    }

    /// How far `sync-replicas` alone lets replies through.
    fn safe_on_replicas(&self) -> Offset {
        self.shared.safe.under(Requirement { disk: false, ..self.rules.gate })
    }

    /// Whether `sync-replicas` is on, and the data has a write that too few replicas have.
    pub(crate) fn has_unacknowledged_writes(&self) -> bool {
        self.shared.written() > self.safe_on_replicas()
    }

    /// A closed connection looks like one that still reads. If those were kept for as long as
    /// replicas are away, clients that give up and reconnect would use up `maxclients`.
    pub(super) fn has_left_its_replies(&self, client: &Client) -> bool {
        let since = || client.output.held.waiting_since(self.safe_on_replicas());
        client.at_end && since().is_some_and(|since| self.now - since > LINGER_MILLIS)
    }
}
