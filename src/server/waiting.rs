//! Clients that wait: for keys, for an answer, or for a pause to end.

use std::sync::Arc;

use super::Core;
use super::client::{Client, Wait};
use super::replication::wait;
use super::rules::KeyFilter;
use crate::command::blocking::{Cancel, Waiter};
use crate::command::{ClientId, Result};
use crate::disk::Queue;
use crate::engine::Hold;
use crate::resp::Reply;
use crate::store::KeyHash;

impl Core {
    pub(super) fn block(&mut self, client: &mut Client, waiter: Arc<Waiter>) {
        self.set_deadline(client, waiter.deadline());
        client.wait = Some(Wait::Keys(waiter));
    }

    /// Answers a client that is in [`Wait::Answer`], and lets it go on.
    pub fn resume(&mut self, id: ClientId, answer: impl FnOnce(&mut Reply)) {
        self.with_client(id, |core, client| {
            if matches!(client.wait, Some(Wait::Answer)) {
                client.answer(answer);
                core.wake(client);
            }
        });
    }

    /// Ends a command that needs a file. Only its client waits while `work` runs on
    /// [`Queue::Config`]. Then `finish` has a full hold, and decides between `OK` and an error.
    /// A transaction cannot be left halfway, so there all shards wait.
    pub(super) fn finish_after_file_work<T: Send + 'static>(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
        work: impl FnOnce() -> T + Send + 'static,
        finish: impl FnOnce(&mut Self, &mut Hold, T) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        if self.in_atomic {
            finish(self, hold, Queue::Config.wait_for(async |io| io.call(work).await))?;
            client.reply.ok();
            client.closing |= self.has_lost_access(client);
            return Ok(());
        }
        client.wait = Some(Wait::Answer);
        let (shared, home, id) = (self.shared, self.id, client.id());
        Queue::Config.spawn(async move |io| {
            let outcome = io.call(work).await;
            shared.run_on(home, move |core| {
                core.exclusively(move |core, hold| {
                    let result = finish(core, hold, outcome);
                    core.answer_file_work(id, result);
                });
            });
        });
        Ok(())
    }

    fn answer_file_work(&mut self, id: ClientId, result: Result<()>) {
        self.with_client(id, |core, client| {
            match (result, client.last_command) {
                (Ok(()), _) => client.answer(Reply::ok),
                (Err(error), command) => {
                    if let Some(command) = command {
                        core.own_stats().count_failure(command, error.as_ref());
                    }
                    client.answer(|reply| reply.error(error));
                }
            }
            client.closing |= core.has_lost_access(client);
            core.wake(client);
        });
    }

    /// Ends a client's wait for keys with `answer`. Returns false if it was not waiting, or has
    /// just been served.
    pub fn unblock(&mut self, client: &mut Client, answer: impl FnOnce(&mut Reply)) -> bool {
        let Some(Wait::Keys(waiter)) = &client.wait else { return false };
        if !self.abandon(waiter) {
            return false;
        }
        waiter.note_duration(&self.rules.env, self.now);
        client.answer(answer);
        self.clear_deadline(client);
        self.wake(client);
        true
    }

    /// Returns whether the waiter was cancelled before a shard served it.
    pub(super) fn abandon(&self, waiter: &Waiter) -> bool {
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
        wait::withdraw(self, client);
        if let Some(Wait::Keys(waiter)) = &client.wait {
            self.abandon(waiter);
        }
        self.clear_deadline(client);
    }

    pub(super) fn set_deadline(&mut self, client: &mut Client, deadline: Option<i64>) {
        client.deadline = deadline;
        self.deadlines.extend(deadline.map(|deadline| (deadline, client.id())));
    }

    pub(super) fn clear_deadline(&mut self, client: &mut Client) {
        if let Some(deadline) = client.deadline.take() {
            self.deadlines.remove(&(deadline, client.id()));
        }
    }

    /// Ends a client's wait as its time-out does. Returns whether it was waiting.
    pub fn time_out(&mut self, client: &mut Client) -> bool {
        let awaits_acks = matches!(client.wait, Some(Wait::Acks(_)));
        if awaits_acks {
            wait::time_out(self, client);
        }
        awaits_acks || self.unblock(client, Reply::null_array)
    }

    /// Ends it with an error instead.
    pub fn interrupt(&mut self, client: &mut Client, error: &str) -> bool {
        if matches!(client.wait, Some(Wait::Acks(_))) {
            wait::fail(self, client, error);
        } else if !self.unblock(client, |reply| reply.error(error)) {
            return false;
        }
        if let Some(command) = client.last_command {
            self.own_stats().count_failure(command, error.as_bytes());
        }
        true
    }

    pub(super) fn time_out_waiters(&mut self) {
        while let Some(&(_, id)) =
            self.deadlines.first().filter(|(deadline, _)| *deadline < self.now)
        {
            self.deadlines.pop_first();
            self.with_client(id, |core, client| core.time_out(client));
        }
    }

    /// Lets the clients that the old rules postponed try the new ones.
    pub(super) fn retry_postponed(&mut self) {
        for socket in std::mem::take(&mut self.postponed) {
            self.with_socket(socket, Self::wake);
        }
    }

    pub(super) fn end_due_pauses(&mut self) {
        if self.rules.pauses.iter().flatten().any(|pause| pause.until <= self.now) {
            self.exclusively(|core, hold| {
                core.change_rules(hold, |rules| {
                    rules
                        .pauses
                        .iter_mut()
                        .for_each(|it| _ = it.take_if(|pause| pause.until <= hold.now));
                });
            });
        }
    }

    /// Adds a new waiter's keys to [`super::Rules::spanned`], if serving it can take every shard.
    pub(super) fn note_spanning(&mut self, hold: &Hold, waiter: &Waiter) {
        let known = self.rules.spanned.as_deref();
        if widens(known, waiter) {
            let mut keys = known.cloned();
            add_keys(&mut keys, waiter);
            let keys = with_feeders(keys, hold);
            self.change_rules(hold, |rules| rules.spanned = keys.map(Arc::new));
        }
    }

    /// Lets the keys that nobody waits for any more back on the fast path.
    pub(super) fn review_spanned_keys(&mut self) {
        if self.rules.spanned.is_none() {
            return;
        }
        self.exclusively(|core, hold| {
            let mut keys = None;
            waiters(hold).filter(|it| it.spans_shards()).for_each(|it| add_keys(&mut keys, it));
            let keys = with_feeders(keys, hold);
            if core.rules.spanned.as_deref() != keys.as_ref() {
                core.change_rules(hold, |rules| rules.spanned = keys.map(Arc::new));
            }
        });
    }
}

fn waiters(hold: &Hold) -> impl Iterator<Item = &Waiter> {
    hold.shards.iter().flat_map(|shard| shard.waiters.iter())
}

/// Whether the waiter's keys belong among `spanned`, and are not all there yet.
fn widens(spanned: Option<&KeyFilter>, waiter: &Waiter) -> bool {
    let is_known = |key| spanned.is_some_and(|keys| keys.contains(KeyHash::of(key)));
    (waiter.spans_shards() || waiter.destinations().any(is_known)) && !waiter.keys().all(is_known)
}

fn add_keys(spanned: &mut Option<KeyFilter>, waiter: &Waiter) {
    let spanned = spanned.get_or_insert_default();
    waiter.keys().for_each(|key| spanned.insert(KeyHash::of(key)));
}

/// Adds the keys from which a chain of blocked moves leads to one of `spanned`. Each move may stay
/// within a shard, and yet one push must serve the whole chain and the waiter at its end.
fn with_feeders(mut spanned: Option<KeyFilter>, hold: &Hold) -> Option<KeyFilter> {
    let mut moves: Vec<_> = waiters(hold).filter(|it| it.destinations().next().is_some()).collect();
    loop {
        let before = moves.len();
        moves.retain(|waiter| {
            let feeds = widens(spanned.as_ref(), waiter);
            if feeds {
                add_keys(&mut spanned, waiter);
            }
            !feeds
        });
        if moves.len() == before {
            return spanned;
        }
    }
}
