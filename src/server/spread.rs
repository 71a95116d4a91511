//! Putting clients' commands into rounds, and answering them when the rounds come back.
//!
//! Only what has no effect on this core joins a round: admitted data commands, `SELECT`, and whole
//! transactions of those. The input stays unread until the round has run, so a round that bounces
//! leaves nothing to undo. Everything else goes through `inline`.

use super::Core;
use super::batch::{Batch, Frame};
use super::client::{Client, Peer, Stage, Unsettled};
use super::inline::Stop;
use crate::command::{Caller, Command, Flags, Gather, arg};
use crate::engine::order::SeatId;
use crate::engine::{Call, Round, SEATS_PER_CORE, StepIndex, Verdict};
use crate::net::SocketId;
use crate::resp::{Allowance, Args, Parser, Request};
use crate::store::{DbIndex, KeyHash, ShardId};

/// A client's part in a round in flight.
#[derive(Debug)]
pub struct Member {
    pub socket: SocketId,
    /// `None` if its commands ran under the round's hold, and only wait for their offset.
    pub share: Option<Share>,
}

#[derive(Debug)]
pub struct Share {
    steps: StepIndex,
    pub consumed: usize,
    /// The database that its commands leave selected.
    pub db: DbIndex,
    last_command: Option<&'static Command>,
    did: Unsettled,
    commands: usize,
    transactions: u64,
    /// Whether its replies draw on the client's allowance.
    is_limited: bool,
}

impl Share {
    pub fn new(round: &Round, db: DbIndex) -> Self {
        let did = Unsettled::default();
        Self {
            steps: round.end_of_steps(),
            consumed: 0,
            db,
            last_command: None,
            did,
            commands: 0,
            transactions: 0,
            is_limited: false,
        }
    }

    /// The share, with all of the round's steps so far behind it.
    pub fn ending_at(self, round: &Round) -> Self {
        Self { steps: round.end_of_steps(), ..self }
    }
}

/// How a command joins a round.
#[derive(Clone, Copy, Debug)]
pub enum Route {
    Shard(ShardId, Option<KeyHash>),
    Scatter(Gather),
    Select(DbIndex),
}

impl Core {
    /// Puts what the ready clients have sent into one round, as far as it can.
    pub(super) fn spread_ready(&mut self) {
        if self.ready.is_empty() {
            return;
        }
        let Some(mut round) = self.worker.open() else {
            // The rounds in flight may wait for a script that only one of these clients can end.
            if self.rules.busy.is_some() {
                self.run_ready_without_shards();
            }
            return;
        };
        self.round_room.set(self.room_for_round());
        let (seat, epoch) = (round.seat(), self.epoch);
        for _ in 0..self.ready.len() {
            let Some(mut client) = self.ready.pop_front().and_then(|it| self.clients.take(it))
            else {
                continue;
            };
            let joined = self.route(&mut client, &mut round);
            self.put_back(client, joined.map(|share| (seat, share)));
        }
        if round.is_empty() {
            self.worker.recycle(round)
        } else {
            self.worker.publish(round, epoch)
        }
    }

    fn put_back(&mut self, mut client: Box<Client>, joined: Result<(SeatId, Share), Stop>) {
        match joined {
            Ok((seat, share)) => {
                client.stage = Stage::InRound;
                self.flight(seat).push(Member { socket: client.socket, share: Some(share) });
                self.clients.put(client);
            }
            Err(stop) => self.reschedule(client, stop),
        }
    }

    fn route(&mut self, client: &mut Client, round: &mut Round) -> Result<Share, Stop> {
        if self.is_monitored() {
            return Err(Stop::Needs(self.all_shards()));
        }
        if client.peer == Peer::Upstream {
            return self.spread_upstream(client, round);
        }
        if let Some(share) = self.spread(client, round) {
            return Ok(share);
        }
        let unread = client.input.unread().len();
        match self.run_inline(client, None) {
            // What stood in the way is gone, and the rest may need no hold after all.
            stop @ Stop::Needs(_) if client.input.unread().len() < unread => {
                self.spread(client, round).ok_or(stop)
            }
            stop => Err(stop),
        }
    }

    fn spread(&mut self, client: &mut Client, round: &mut Round) -> Option<Share> {
        if !client.can_run() || !client.can_spread() || self.stalls_on_output(client) {
            return None;
        }
        let (mut batch, reading) = (std::mem::take(&mut self.batch), self.reading(client));
        let mut share = Share::new(round, client.db);
        let mut parser = std::mem::take(&mut client.parser);
        while !client.window.is_filled_by(share.commands) {
            let (input, before) = (&client.input.unread()[share.consumed..], share.consumed);
            let parser = if before == 0 { &mut parser } else { &mut Parser::default() };
            batch.fill(input, parser, &reading, 4 * Batch::USUAL);
            let (consumed, may_go_on) = self.spread_batch(client, round, &batch, input, &mut share);
            share.consumed += consumed;
            if consumed == 0 || consumed == input.len() || !may_go_on {
                break;
            }
        }
        (self.batch, client.parser) = (batch, parser);
        if share.consumed == 0 {
            return None;
        }
        if let Some(allowance) = self.renew_allowance(client) {
            round.limit_replies(client.id(), allowance);
            share.is_limited = true;
        }
        Some(share.ending_at(round))
    }

    /// Returns how much of `input` joined the round, and whether more may follow it.
    fn spread_batch(
        &self,
        client: &Client,
        round: &mut Round,
        batch: &Batch,
        input: &[u8],
        share: &mut Share,
    ) -> (usize, bool) {
        let (mut args, mut frames, mut consumed) = (Args::new(), &batch.frames[..], 0);
        while let Some((frame, rest)) = frames.split_first() {
            let Some(command) =
                frame.command.filter(|_| !client.window.is_filled_by(share.commands))
            else {
                return (consumed, false);
            };
            let request = batch.request(frame, input);
            request.args_into(&mut args);
            if self.admit(client, command, &args).is_err() {
                return (consumed, false);
            }
            if command.id == self.shared.commands.multi {
                let Some(len) = self.spread_transaction(client, round, batch, rest, input, share)
                else {
                    // Its end may only be beyond this batch.
                    return (consumed, true);
                };
                (consumed, frames) = (rest[len].end, &rest[len + 1..]);
                continue;
            }
            let route = self.route_of(command, frame, &args);
            let Some(route) = route.filter(|_| self.fits_in_round(command, request, &args)) else {
                return (consumed, false);
            };
            self.add(round, share, client, client.caller, route, command, request);
            (consumed, frames) = (frame.end, rest);
            if command.is(Flags::BLOCKING) {
                return (consumed, false);
            }
        }
        (consumed, true)
    }

    /// Adds the transaction whose `MULTI` precedes `frames`, if it is whole and all of it can join.
    /// Returns how many commands it has.
    fn spread_transaction(
        &self,
        client: &Client,
        round: &mut Round,
        batch: &Batch,
        frames: &[Frame],
        input: &[u8],
        share: &mut Share,
    ) -> Option<usize> {
        if !client.watches.is_empty() {
            return None;
        }
        let mut routes = smallvec::SmallVec::<[_; 16]>::new();
        for frame in frames {
            let (command, args) = (frame.command?, batch.request(frame, input).args());
            self.admit(client, command, &args).ok()?;
            if command.id == self.shared.commands.exec {
                let caller = Caller { may_block: false, ..client.caller };
                round.begin(routes.len());
                for (frame, &(command, route)) in frames.iter().zip(&routes) {
                    self.add(
                        round,
                        share,
                        client,
                        caller,
                        route,
                        command,
                        batch.request(frame, input),
                    );
                }
                round.end();
                share.transactions += 1;
                share.last_command = Some(command);
                return Some(routes.len());
            }
            if !self.fits_in_round(command, batch.request(frame, input), &args) {
                return None;
            }
            routes.push((command, self.route_of(command, frame, &args)?));
        }
        None
    }

    /// Sets aside the memory that a command may take. Shards do not look at `maxmemory` in the middle
    /// of a round, so a command that does not fit runs under a hold instead.
    #[inline]
    fn fits_in_round(&self, command: &Command, request: Request<'_>, args: &[&[u8]]) -> bool {
        let Some(room) = self.round_room.get().filter(|_| command.is(Flags::DENYOOM)) else {
            return true;
        };
        let left = room.checked_sub(command.growth.estimate(request.wire.len(), args));
        self.round_room.set(left.or(Some(room)));
        left.is_some()
    }

    /// How a command can join a round, if it can.
    #[inline]
    pub(super) fn route_of(
        &self,
        command: &'static Command,
        frame: &Frame,
        args: &[&[u8]],
    ) -> Option<Route> {
        command.handler?;
        if let Some((hash, shard)) = frame.key
            && command.has_one_key
            && self.rules.spanned.is_none()
        {
            return Some(Route::Shard(shard, Some(hash)));
        }
        if command.id == self.shared.commands.select {
            return arg::db(args[1], self.rules.settings()).ok().map(Route::Select);
        }
        let shards = self.shards_for(command, args);
        if shards.len() <= 1 {
            let shard = shards.iter().next().unwrap_or(self.id);
            return Some(Route::Shard(shard, frame.key.map(|key| key.0)));
        }
        let whole_parts = (args.len() - 1).is_multiple_of(Round::scatter_step(command));
        // The slow log must see a command whole, if it is likely to list it.
        let may_split = whole_parts && !self.rules.env.times_each_call();
        command
            .gather
            .filter(|_| may_split && !self.writes_spanned_key(command, args))
            .map(Route::Scatter)
    }

    #[inline]
    #[expect(clippy::too_many_arguments)]
    pub(super) fn add(
        &self,
        round: &mut Round,
        share: &mut Share,
        client: &Client,
        caller: Caller,
        route: Route,
        command: &'static Command,
        request: Request<'_>,
    ) {
        let call = Call { command, caller, db: share.db, protocol: client.reply.protocol };
        match route {
            Route::Shard(shard, hash) => round.push(shard, call, request, hash),
            Route::Scatter(gather) => round.scatter(call, gather, request),
            Route::Select(db) => {
                share.db = db;
                round.push(self.id, call, request, None);
            }
        }
        share.did.note(command);
        share.commands += 1;
        share.last_command = Some(command);
    }

    pub(super) fn flight(&mut self, seat: SeatId) -> &mut Vec<Member> {
        &mut self.flights[seat.0 % SEATS_PER_CORE]
    }

    /// Answers the members of a round that has retired.
    pub(super) fn retire(&mut self, mut round: Box<Round>) {
        let mut members = std::mem::take(self.flight(round.seat()));
        for Member { socket, share } in members.drain(..) {
            let share = share.filter(|_| round.verdict != Verdict::Bounced);
            let Some(mut client) = self.clients.take(socket) else {
                let orphan =
                    share.and_then(|share| round.answer(share.steps, &mut Default::default()));
                orphan.inspect(|waiter| _ = self.abandon(waiter));
                continue;
            };
            if let Some(share) = share {
                self.answer(&mut client, &mut round, share);
            }
            self.settle(&mut client, round.end);
            let stop = match round.verdict {
                // Another round could bounce too, for as long as others keep changing the rules.
                Verdict::Bounced => Stop::Needs(self.all_shards()),
                _ if client.input.unread().is_empty() => Stop::Exhausted,
                _ => Stop::Yielded,
            };
            self.reschedule(client, stop);
        }
        *self.flight(round.seat()) = members;
        self.worker.recycle(round);
    }

    fn answer(&mut self, client: &mut Client, round: &mut Round, share: Share) {
        let mark = client.reply.mark();
        let waiter = round.answer(share.steps, &mut client.reply);
        if client.peer == Peer::Upstream {
            return self.upstream_round_ran(client, round, &share);
        }
        if share.transactions > 0 {
            self.count_transactions(share.transactions);
        }
        client.window.adapt(share.commands, client.reply.len_since(mark));
        if share.is_limited && client.allowance.as_ref().is_some_and(Allowance::is_exceeded) {
            client.overflow();
        }
        client.input.consume(share.consumed);
        (client.db, client.unsettled, client.last_command) =
            (share.db, share.did, share.last_command);
        if let Some(waiter) = waiter {
            self.block(client, waiter);
        }
    }

    /// Takes back the clients whose commands wait behind a busy script, so that they can be told.
    /// Their rounds will bounce, since the script has changed the rules.
    pub(super) fn recall_waiting_clients(&mut self) {
        self.recall_hold_waiters();
        let members = self.flights.iter_mut().flat_map(|members| members.drain(..));
        let recalled = members.map(|member| member.socket).collect();
        self.recall(recalled);
    }

    /// The same for those that wait for a hold, which is safe even if the rules have not changed.
    pub(super) fn recall_hold_waiters(&mut self) {
        let recalled = self.holds.recall().collect();
        self.recall(recalled);
    }

    fn recall(&mut self, recalled: Vec<SocketId>) {
        for socket in recalled {
            if let Some(client) = self.clients.get_mut(socket) {
                client.stage = Stage::Ready;
                self.ready.push_back(socket);
            }
        }
    }
}
