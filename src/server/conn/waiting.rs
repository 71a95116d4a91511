//! Clients that wait: for keys, for an answer, or for the rules to change.

use std::sync::Arc;

use super::Connections;
use super::client::{Client, Wait};
use crate::command::blocking::{Cancel, Waiter};
use crate::command::{ClientId, Result};
use crate::resp::Reply;

impl Connections {
    pub(crate) fn block(&mut self, client: &mut Client, waiter: Arc<Waiter>) {
        self.set_deadline(client, waiter.deadline());
        client.wait = Some(Wait::Keys(waiter));
        self.account_for(client);
    }

    /// Leaves the running command unanswered until [`Connections::resume`].
    pub(crate) fn suspend(&mut self, client: &mut Client) {
        client.wait = Some(Wait::Answer);
        self.queue_flush(client);
    }

    /// Answers a suspended command with `OK` or its error, and lets its client go on.
    pub(crate) fn resume(&mut self, id: ClientId, result: Result<()>) {
        self.with_client(id, |conns, client| {
            if !matches!(client.wait, Some(Wait::Answer)) {
                return;
            }
            match result {
                Ok(()) => client.answer(Reply::ok),
                Err(error) => {
                    conns.count_failure(client, error.text());
                    client.answer(|reply| reply.error(error));
                }
            }
            client.closing |= client.session.has_lost_access(&conns.rules);
            conns.wake(client);
        });
    }

    /// Has the client's next command wait for the rules to change.
    pub(crate) fn postpone(&mut self, client: &mut Client) {
        client.wait = Some(Wait::Rules);
        self.postponed.push(client.socket);
    }

    /// The same until memory has been freed.
    pub(crate) fn postpone_for_room(&mut self, client: &mut Client) {
        client.wait = Some(Wait::Room);
        self.postponed.push(client.socket);
    }

    pub(crate) fn retry_postponed(&mut self) {
        for socket in std::mem::take(&mut self.postponed) {
            self.with_socket(socket, Self::wake);
        }
    }

    /// Returns whether the waiter was cancelled before a shard served it.
    pub(crate) fn abandon(waiter: &Waiter) -> bool {
        loop {
            match waiter.cancel() {
                Cancel::Cancelled => return true,
                Cancel::TooLate => return false,
                // For the length of one command, which waits for nothing.
                Cancel::Undecided => std::thread::yield_now(),
            }
        }
    }

    pub(super) fn stop_waiting(&mut self, client: &mut Client) {
        match &client.wait {
            Some(Wait::Acks(wait)) => self.waiters.withdraw(client.socket, wait),
            Some(Wait::Keys(waiter)) => _ = Self::abandon(waiter),
            _ => {}
        }
        self.clear_deadline(client);
    }

    /// Ends a client's wait as its time-out does. Returns whether it was waiting.
    pub(crate) fn time_out(&mut self, client: &mut Client) -> bool {
        let Some(Wait::Acks(wait)) = &client.wait else {
            return self.unblock(client, Reply::null_array);
        };
        self.waiters.withdraw(client.socket, wait);
        self.conclude(client);
        true
    }

    /// Ends it with an error instead.
    pub(crate) fn interrupt(&mut self, client: &mut Client, error: &str) -> bool {
        if let Some(Wait::Acks(wait)) = &mut client.wait {
            self.waiters.withdraw(client.socket, wait);
            wait.fail(error);
            self.clear_deadline(client);
            self.answer_waiter(client);
        } else if !self.unblock(client, |reply| reply.error(error)) {
            return false;
        }
        self.count_failure(client, error.as_bytes());
        true
    }

    /// Returns false if the client was not waiting for keys, or has just been served.
    fn unblock(&mut self, client: &mut Client, answer: impl FnOnce(&mut Reply)) -> bool {
        let Some(Wait::Keys(waiter)) = &client.wait else { return false };
        if !Self::abandon(waiter) {
            return false;
        }
        waiter.note_duration(&self.rules.env, self.now);
        client.answer(answer);
        self.clear_deadline(client);
        self.wake(client);
        true
    }

    fn count_failure(&self, client: &Client, error: &[u8]) {
        if let Some(command) = client.session.last_command {
            self.stats().count_failure(command, error);
        }
    }

    pub(super) fn set_deadline(&mut self, client: &mut Client, deadline: Option<i64>) {
        client.deadline = deadline;
        if let Some(deadline) = deadline {
            self.deadlines.insert((deadline, client.id()));
        }
    }

    pub(super) fn clear_deadline(&mut self, client: &mut Client) {
        if let Some(deadline) = client.deadline.take() {
            self.deadlines.remove(&(deadline, client.id()));
        }
    }

    #[inline]
    pub(crate) fn time_out_waiters(&mut self) {
        while let Some(&(_, id)) = self.deadlines.first().filter(|it| it.0 < self.now) {
            self.deadlines.pop_first();
            self.with_client(id, Self::time_out);
        }
    }
}
