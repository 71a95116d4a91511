//! Filling a round with the ready clients' commands, and answering them when it comes back.

use super::dispatch::Venue;
use super::place::Route;
use super::{Executor, Services};
use crate::command::{Caller, Command, Flags};
use crate::engine::order::RoundSlot;
use crate::engine::{Call, Round, SLOTS_PER_CORE, StepIndex, Verdict};
use crate::net::SocketId;
use crate::resp::Request;
use crate::server::conn::{Client, Connections, Stop, Unsettled};
use crate::server::policy::Peer;
use crate::store::{DbIndex, ShardId};

/// A client's part in a round in flight.
#[derive(Debug)]
pub(super) struct Member {
    pub socket: SocketId,
    /// `None` if its commands ran under the round's lease, and only wait for their offset.
    pub share: Option<Share>,
}

/// A client's commands in a round.
#[derive(Debug)]
pub(super) struct Share {
    /// How much of its input they are.
    pub consumed: usize,
    pub commands: usize,
    /// The database that they leave selected, once there are any.
    pub db: Option<DbIndex>,
    /// The memory that more commands may take in this round, if there is a limit.
    room: Option<usize>,
    steps: StepIndex,
    last_command: Option<&'static Command>,
    did: Unsettled,
    transactions: u64,
}

impl Share {
    fn new(round: &Round, room: Option<usize>) -> Self {
        Self {
            consumed: 0,
            commands: 0,
            db: None,
            room,
            steps: round.end_of_steps(),
            last_command: None,
            did: Unsettled::default(),
            transactions: 0,
        }
    }

    /// Sets aside the memory that a command may take. Shards do not look at `maxmemory` in the middle
    /// of a round, so a command that does not fit runs under a lease instead.
    #[inline]
    pub(super) fn reserve(
        &mut self,
        command: &Command,
        request: Request<'_>,
        args: &[&[u8]],
    ) -> Option<()> {
        if let Some(room) = &mut self.room
            && command.is(Flags::DENYOOM)
        {
            *room = room.checked_sub(command.growth.estimate(request.wire.len(), args))?;
        }
        Some(())
    }

    /// `home` is the shard of the client's core.
    #[inline]
    pub(super) fn add(
        &mut self,
        round: &mut Round,
        (home, client, caller): (ShardId, &Client, Caller),
        route: Route,
        command: &'static Command,
        request: Request<'_>,
    ) {
        let db = self.db.unwrap_or(client.session.db);
        let call = Call { command, caller, db, protocol: client.reply.protocol };
        match route {
            Route::Shard(shard, hash) => round.push(shard, call, request, hash),
            Route::Scatter(gather) => round.scatter(call, gather, request),
            Route::Broadcast(gather) => round.broadcast(call, gather, request),
            Route::Select(db) => {
                self.db = Some(db);
                round.push(home, call, request, None);
            }
        }
        self.did.note(command);
        self.commands += 1;
        self.last_command = Some(command);
    }

    pub(crate) fn note_transaction(&mut self, exec: &'static Command) {
        self.transactions += 1;
        self.last_command = Some(exec);
    }
}

impl Executor {
    /// Puts what the ready clients have sent into one round, as far as it can.
    pub(super) fn publish_round(&mut self, services: &mut dyn Services) {
        if self.conns.ready_count() == 0 {
            return;
        }
        let Some(mut round) = self.worker.open() else {
            // The rounds in flight may wait for a script that only one of these clients can end.
            if self.rules.busy.is_some() {
                self.dispatch_without_shards(services);
            }
            return;
        };
        let epoch = self.epoch;
        let mut room = self.room_for_round();
        for _ in 0..self.conns.ready_count() {
            let Some(mut client) = self.conns.take_ready() else { continue };
            let mut share = Share::new(&round, room);
            let stop = match client.session.peer {
                Peer::Upstream => self.fill_from_upstream(&mut client, &mut round, &mut share),
                _ => {
                    self.dispatch(services, &mut client, &mut Venue::Round(&mut round, &mut share))
                }
            };
            if share.consumed == 0 {
                self.reschedule(client, stop);
                continue;
            }
            room = share.room;
            share.steps = round.end_of_steps();
            if let Some(allowance) = self.conns.renew_allowance(&mut client) {
                round.limit_replies(client.id(), allowance);
            }
            self.flight(round.slot()).push(Member { socket: client.socket(), share: Some(share) });
            self.conns.put_in_round(client);
        }
        if round.is_empty() {
            self.worker.recycle(round);
        } else {
            self.worker.publish(round, epoch);
        }
    }

    /// Answers what the ready clients have sent, as far as that needs no shard.
    pub(super) fn dispatch_without_shards(&mut self, services: &mut dyn Services) {
        for _ in 0..self.conns.ready_count() {
            let Some(mut client) = self.conns.take_ready() else { continue };
            let stop = match client.session.peer {
                Peer::Upstream => Stop::Yielded,
                _ => self.dispatch(services, &mut client, &mut Venue::Bare),
            };
            self.reschedule(client, stop);
        }
    }

    pub(super) fn flight(&mut self, slot: RoundSlot) -> &mut Vec<Member> {
        &mut self.flights[slot.0 % SLOTS_PER_CORE]
    }

    /// Answers the members of a round that has retired.
    pub(super) fn retire(&mut self, mut round: Box<Round>) {
        let mut members = std::mem::take(self.flight(round.slot()));
        for Member { socket, share } in members.drain(..) {
            let share = share.filter(|_| round.verdict != Verdict::Bounced);
            let Some(mut client) = self.conns.take(socket) else {
                if let Some(share) = share
                    && let Some(waiter) = round.answer(share.steps, &mut Default::default())
                {
                    Connections::abandon(&waiter);
                }
                continue;
            };
            if let Some(share) = share {
                self.answer(&mut client, &mut round, &share);
            }
            self.conns.settle(&mut client, round.end);
            let stop = match round.verdict {
                // Another round could bounce too, for as long as others keep changing the rules.
                Verdict::Bounced => Stop::Needs(self.all_shards()),
                _ if client.input.unread().is_empty() => Stop::Exhausted,
                _ => Stop::Yielded,
            };
            self.reschedule(client, stop);
        }
        *self.flight(round.slot()) = members;
        self.worker.recycle(round);
    }

    fn answer(&mut self, client: &mut Client, round: &mut Round, share: &Share) {
        let mark = client.reply.mark();
        let waiter = round.answer(share.steps, &mut client.reply);
        if client.session.peer == Peer::Upstream {
            return self.upstream_round_ran(client, round, share);
        }
        if share.transactions > 0 {
            self.count_transactions(share.transactions);
        }
        client.adapt_window(share.commands, client.reply.len_since(mark));
        if client.has_exceeded_allowance() {
            client.overflow();
        }
        client.input.consume(share.consumed);
        client.unsettled = share.did;
        client.session.db = share.db.unwrap_or(client.session.db);
        client.session.last_command = share.last_command;
        if let Some(waiter) = waiter {
            self.conns.block(client, waiter);
        }
    }

    /// In a round, `MULTI` and `EXEC` themselves never run.
    fn count_transactions(&self, count: u64) {
        let delimiters = self.shared.commands.delimiters;
        let mut stats = self.conns.stats();
        for id in [delimiters.multi, delimiters.exec] {
            stats.of(self.commands().get(id)).calls += count;
        }
    }

    /// Takes back the clients of the rounds in flight, which must be sure to bounce.
    pub(super) fn recall_round_members(&mut self) {
        for member in self.flights.iter_mut().flat_map(|members| members.drain(..)) {
            self.conns.make_ready(member.socket);
        }
    }
}
