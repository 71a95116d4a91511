//! The clients in `WAIT`, `WAITAOF` or a transaction with `MINREPLICAS`.

use super::client::Wait;
use super::{Client, Connections};
use crate::gate::{AckWait, Enlisted};
use crate::log::Offset;

/// What the waiters need done, so that they are answered soon.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct AckRequest {
    /// Replicas should acknowledge this offset as soon as they have it.
    pub from_replicas: Option<Offset>,
    /// This node's own log should be synced.
    pub sync: bool,
}

impl Connections {
    pub(crate) const NO_OWN_DISK: &str =
        "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

    pub(crate) fn await_acks(&mut self, client: &mut Client, wait: AckWait) {
        client.wait = Some(Wait::Acks(Box::new(wait)));
        self.waiters.add_fresh(client.socket);
    }

    /// How many replies an acknowledgement from a replica's memory would release.
    pub(crate) fn awaiting_replicas(&self) -> usize {
        let held = if self.rules.gate.replicas { self.gate.waiting() } else { 0 };
        self.waiters.count_for_memory() + held
    }

    /// Whether clients have begun to wait since the last [`Connections::serve_waiters`].
    pub(crate) fn has_fresh_waiters(&self) -> bool {
        self.waiters.has_fresh()
    }

    /// Once a turn: answers those that have their copies, and enlists those that have begun to wait.
    #[inline]
    pub(crate) fn serve_waiters(&mut self) -> AckRequest {
        let mut request = AckRequest::default();
        if self.waiters.is_idle() {
            return request;
        }
        self.waiters.listen(&self.shared.acks);
        let is_news = self.release_waiters();
        for socket in self.waiters.take_fresh() {
            self.with_socket(socket, |conns, client| conns.enlist(client, &mut request));
        }
        if is_news && request.from_replicas.is_none() {
            // A replica that has only just come online has not been asked yet.
            request.from_replicas = self.waiters.furthest();
        }
        self.waiters.stop_listening_if_empty(&self.shared.acks);
        request
    }

    /// Answers those that need wait no longer. Returns whether the board has changed.
    pub(super) fn release_waiters(&mut self) -> bool {
        let is_news = self.waiters.read_board(&self.shared.acks);
        for socket in self.waiters.release() {
            self.with_socket(socket, Self::conclude);
        }
        if !self.rules.settings().appendonly {
            for socket in self.waiters.take_those_for_own_disk() {
                self.with_socket(socket, |conns, client| {
                    conns.interrupt(client, Self::NO_OWN_DISK)
                });
            }
        }
        is_news
    }

    fn enlist(&mut self, client: &mut Client, request: &mut AckRequest) {
        let Some(Wait::Acks(wait)) = &mut client.wait else { return };
        if !client.unsettled.is_empty() {
            // The lease that it ran under has yet to retire.
            return self.waiters.add_fresh(client.socket);
        }
        let offset = client.last_write;
        match self.waiters.enlist(client.socket, wait, offset, || self.shared.written()) {
            Enlisted::Satisfied => self.conclude(client),
            Enlisted::Waiting { need, deadline } => {
                self.set_deadline(client, deadline);
                request.sync |= need.on_own_disk;
                if need.replicas > 0 {
                    request.from_replicas = request.from_replicas.max(Some(offset));
                }
            }
        }
    }

    /// Ends the current wait of a client that is no longer among the waiters.
    pub(super) fn conclude(&mut self, client: &mut Client) {
        self.clear_deadline(client);
        let Some(Wait::Acks(wait)) = &mut client.wait else { return };
        if self.waiters.conclude(client.socket, wait) {
            self.answer_waiter(client);
        } else {
            self.stay_awake();
        }
    }

    pub(super) fn answer_waiter(&mut self, client: &mut Client) {
        if let Some(Wait::Acks(wait)) = client.wait.take() {
            let (whole, reveals) = wait.finish(self.shared.written());
            client.answer(|reply| reply.append(&whole));
            if let Some(offset) = reveals {
                client.output.held.reveal_also(offset);
            }
        }
        self.wake(client);
    }
}
