//! Taking hold of shards, for the clients and chores of one core that need a rendezvous.
//!
//! All that wait when a hold is requested share it, so its cost is paid once per turn at most.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::client::{Client, Peer, Stage};
use super::inline::Stop;
use super::spread::Member;
use super::{Core, Rules};
use crate::engine::Hold;
use crate::log::Offset;
use crate::net::SocketId;
use crate::resp::guess_key;
use crate::store::{Key, ShardSet};

/// For how many clients the keys are fetched into the cache together.
const CLIENTS_AHEAD: usize = 32;

pub type Chore = Box<dyn FnOnce(&mut Core, &mut Hold)>;

#[derive(Default)]
struct Party {
    shards: ShardSet,
    chores: Vec<Chore>,
    clients: VecDeque<SocketId>,
}

#[derive(Default)]
pub struct Holds {
    /// Those for whom no hold has been requested yet.
    gathering: Party,
    /// Those of the requested hold.
    waiting: Party,
    /// The clients that have run under the current hold.
    ran: Vec<SocketId>,
}

impl Holds {
    pub fn add_client(&mut self, socket: SocketId, shards: ShardSet) {
        self.gathering.shards = self.gathering.shards.union(shards);
        self.gathering.clients.push_back(socket);
    }

    pub fn is_wanted(&self) -> bool {
        !self.gathering.chores.is_empty() || !self.gathering.clients.is_empty()
    }

    pub fn recall(&mut self) -> impl Iterator<Item = SocketId> {
        self.waiting.clients.drain(..).chain(self.gathering.clients.drain(..))
    }
}

impl Core {
    /// Runs `chore` soon, under a full hold whose earlier effects are all in the log.
    pub fn exclusively(&mut self, chore: impl FnOnce(&mut Self, &mut Hold) + 'static) {
        self.holding(self.all_shards(), chore);
    }

    /// Runs `chore` soon, under a hold of at least this core's shard.
    pub fn on_own_shard(&mut self, chore: impl FnOnce(&mut Self, &mut Hold) + 'static) {
        self.holding([self.id].into_iter().collect(), chore);
    }

    fn holding(&mut self, shards: ShardSet, chore: impl FnOnce(&mut Self, &mut Hold) + 'static) {
        let party = &mut self.holds.gathering;
        party.shards = party.shards.union(shards);
        party.chores.push(Box::new(chore));
    }

    /// From a command with a full hold: runs `chore` under that same hold, as soon as the command
    /// and any transaction around it are in the log.
    pub fn afterwards(&mut self, chore: impl FnOnce(&mut Self, &mut Hold) + 'static) {
        self.sequels.push(Box::new(chore));
    }

    pub(super) fn run_sequels(&mut self, client: &mut Client, hold: &mut Hold) {
        hold.context(&self.rules.env).stop_timing();
        while !self.sequels.is_empty() {
            self.commit_for(client, hold);
            self.sequels.remove(0)(self, hold);
        }
    }

    /// Changes the rules for every core, at this exact place in the order. Needs a full hold.
    pub fn change_rules(&mut self, hold: &Hold, change: impl FnOnce(&mut Rules)) {
        let mut rules = Rules::clone(&self.rules);
        change(&mut rules);
        rules.derive();
        if self.in_atomic && self.rules.env.expires && !rules.env.expires {
            // The rest of the transaction still writes, so it must still delete what has expired.
            rules.env.expires = true;
            self.afterwards(Self::derive_rules);
        }
        self.worker.set_rules(hold, Arc::new(rules.clone()));
        self.rules = Rc::new(rules);
    }

    /// Keeps the rounds that wait behind this hold from running. Their clients are admitted again,
    /// unless they have been closed meanwhile.
    pub fn bounce_rounds(&mut self, hold: &Hold) {
        if !self.worker.is_alone() {
            self.change_rules(hold, |_| {});
        }
    }

    fn derive_rules(&mut self, hold: &mut Hold) {
        self.change_rules(hold, |_| {});
    }

    /// Runs `question` on every core, and waits for the answers. The running client is not among
    /// this core's clients meanwhile.
    ///
    /// The full hold makes the wait short and free of deadlock: no other core can be running a
    /// script, or asking too. Each has by then dealt with all the rounds before this hold.
    pub fn ask_all<T: Send + 'static>(
        &mut self,
        hold: &Hold,
        question: impl FnOnce(&mut Self) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        assert!(hold.is_full(), "only a full hold may wait for other cores");
        let (answer, answers) = crossbeam::channel::bounded(self.shared.core_count());
        for other in self.all_shards().iter().filter(|other| *other != self.id) {
            let (answer, question) = (answer.clone(), question.clone());
            self.shared.run_on(other, move |core| _ = answer.send(question(core)));
        }
        drop(answer);
        std::iter::once(question(self)).chain(answers).collect()
    }

    /// Puts what a full hold has done in the log, and returns the log's end. Inside a transaction
    /// or script it can only do the latter.
    pub fn commit(&mut self, hold: &mut Hold) -> Offset {
        self.commit_with(hold, None)
    }

    /// The same while `client` runs, which then knows the offset of its last write.
    pub fn commit_for(&mut self, client: &mut Client, hold: &mut Hold) -> Offset {
        let end = self.commit_with(hold, Some(client));
        if !self.in_atomic {
            self.settle(client, end);
        }
        end
    }

    fn commit_with(&mut self, hold: &mut Hold, running: Option<&mut Client>) -> Offset {
        if self.in_atomic || hold.effects.is_empty() {
            return hold.sequencer().end();
        }
        let (end, deliveries) = self.worker.commit(hold);
        self.deliver(deliveries, end, running);
        end
    }

    /// Requests a hold if one is wanted, and uses the one that has been granted, if any. Returns
    /// whether it used one.
    pub(super) fn work_holds(&mut self) -> bool {
        if self.holds.is_wanted() && self.worker.can_request_hold() {
            std::mem::swap(&mut self.holds.gathering, &mut self.holds.waiting);
            self.worker.request_hold(std::mem::take(&mut self.holds.waiting.shards));
        }
        let Some(mut hold) = self.worker.take_hold() else { return false };
        self.catch_up();
        for chore in std::mem::take(&mut self.holds.waiting.chores) {
            self.run_chore(chore, &mut hold);
        }
        while !self.holds.waiting.clients.is_empty() {
            self.prefetch_first_keys(&hold);
            for _ in 0..CLIENTS_AHEAD {
                let Some(socket) = self.holds.waiting.clients.pop_front() else { break };
                if let Some(client) = self.clients.take(socket) {
                    self.run_held(client, &mut hold);
                }
            }
        }
        let end = hold.is_full().then(|| self.commit(&mut hold));
        let seat = self.worker.release(hold);
        let mut ran = std::mem::take(&mut self.holds.ran);
        for socket in ran.drain(..) {
            match (end, seat) {
                (Some(end), _) => {
                    _ = self.with_socket(socket, |core, client| core.settle(client, end))
                }
                (None, Some(seat)) => self.flight(seat).push(Member { socket, share: None }),
                (None, None) => unreachable!("a hold without a round is a full one"),
            }
        }
        self.holds.ran = ran;
        true
    }

    /// A pipeline overlaps the cache misses of its own keys. This does so for clients without one.
    fn prefetch_first_keys(&mut self, hold: &Hold) {
        if self.holds.waiting.clients.len() < 2 || !hold.is_full() {
            return;
        }
        let guess = |socket: &SocketId| {
            let client = self.clients.get_mut(*socket)?;
            let key = Key::new(guess_key(client.input.unread())?);
            Some((key.shard(hold.shards.count()), client.db, key.hash))
        };
        let keys: SmallVec<[_; CLIENTS_AHEAD]> =
            self.holds.waiting.clients.iter().take(CLIENTS_AHEAD).filter_map(guess).collect();
        hold.shards.prefetch(keys.iter().copied());
    }

    fn run_chore(&mut self, chore: Chore, hold: &mut Hold) {
        chore(self, hold);
        let mut cx = hold.context(&self.rules.env);
        cx.serve_waiters();
        cx.stop_timing();
        if hold.is_full() {
            self.commit(hold);
            for sequel in std::mem::take(&mut self.sequels) {
                self.run_chore(sequel, hold);
            }
        }
    }

    fn run_held(&mut self, mut client: Box<Client>, hold: &mut Hold) {
        let stop = match client.peer {
            Peer::Upstream => self.apply_upstream(&mut client, hold),
            _ => self.run_inline(&mut client, Some(hold)),
        };
        self.holds.ran.push(client.socket);
        if hold.is_full() {
            // With no more need of the hold, the rest may do better in a round.
            self.reschedule(client, if stop == Stop::Exhausted { stop } else { Stop::Yielded });
        } else {
            client.stage = Stage::InRound;
            self.clients.put(client);
        }
    }

    /// Lets a script that runs too long keep this core's other clients informed. Under
    /// [`Rules::busy`] they are refused, except for the commands that end the script.
    pub fn serve_while_busy(&mut self) {
        self.poll_sockets(None);
        self.catch_up();
        self.run_ready_without_shards();
        self.flush();
        self.ring.turn(None);
    }

    /// Answers what the ready clients have sent, as far as that needs no shard.
    pub(super) fn run_ready_without_shards(&mut self) {
        for _ in 0..self.ready.len() {
            let Some(mut client) = self.ready.pop_front().and_then(|it| self.clients.take(it))
            else {
                continue;
            };
            let stop = if client.peer == Peer::Upstream {
                Stop::Yielded
            } else {
                self.run_inline(&mut client, None)
            };
            self.reschedule(client, stop);
        }
    }
}
