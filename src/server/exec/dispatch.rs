//! The one path of a client's requests: each is parsed, admitted and placed, and then runs at once
//! or joins a round.
//!
//! What each command passes through is inlined by force: as calls, it costs a pipelined `SET` a tenth.

use smallvec::SmallVec;

use super::batch::{Batch, Frame, Reading};
use super::place::Place;
use super::rounds::Share;
use super::{Executor, Services};
use crate::command::{Caller, Command, Error, Flags, Outcome};
use crate::engine::{Round, ShardLease};
use crate::resp::{Args, Limits, Parser, ProtocolError, ReplyLimit, Request};
use crate::server::conn::{Client, STALL_BYTES, Stop};
use crate::server::policy::acl::Origin;
use crate::server::policy::{self, Demands, Denial, Peer, Room, Within};
use crate::store::ShardSet;

/// How many commands of one client run before the others get their turn.
const TURN_COMMANDS: usize = 1024;

/// What a client's commands have at hand in its turn.
pub(super) enum Venue<'a> {
    /// Nothing: every shard is out of reach behind a busy script.
    Bare,
    /// A round that is being filled, and the client's share of it. Once a command has joined, those
    /// after it must join too, or wait for the round to retire.
    Round(&'a mut Round, &'a mut Share),
    Lease(&'a mut ShardLease),
}

impl Venue<'_> {
    /// How much of the client's input has joined the round. It stays there until that has run.
    #[inline]
    fn joined(&self) -> usize {
        match self {
            Self::Round(_, share) => share.consumed,
            _ => 0,
        }
    }

    #[inline]
    fn lease(&mut self) -> Option<&mut ShardLease> {
        match self {
            Self::Lease(lease) => Some(lease),
            _ => None,
        }
    }
}

/// The requests of a batch, from the next one on.
#[derive(Clone, Copy)]
struct Ahead<'a> {
    frames: &'a [Frame],
    batch: &'a Batch,
    input: &'a [u8],
}

impl<'a> Ahead<'a> {
    #[inline]
    fn request(&self, frame: &Frame) -> Request<'a> {
        self.batch.request(frame, self.input)
    }
}

/// What became of the next request.
enum Step {
    /// It has been answered, or waits for its answer.
    Ran,
    /// So many requests have joined the round.
    Joined(usize),
    /// It begins a transaction whose end may be in the next batch.
    ReadOn,
    Stop(Stop),
}

impl Executor {
    pub(super) fn reading(&self, client: &Client) -> Reading {
        let limits = match client.session.peer {
            Peer::Upstream => Limits::TRUSTED,
            _ if client.session.needs_authentication(&self.rules) => Limits::UNAUTHENTICATED,
            _ => Limits::with_max_bulk(self.rules.settings().longest_string()),
        };
        let arrays_only = client.session.peer == Peer::Upstream;
        Reading { table: self.commands(), shards: self.core_count(), limits, arrays_only }
    }

    /// Takes a client's requests as far as `venue` has what they need.
    pub(super) fn dispatch(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        venue: &mut Venue<'_>,
    ) -> Stop {
        let mut batch = std::mem::take(&mut self.batch);
        let mut input = std::mem::take(&mut client.input);
        let most = if matches!(venue, Venue::Round(..)) { 4 * Batch::USUAL } else { Batch::USUAL };
        let mut budget = TURN_COMMANDS;
        let stop = loop {
            let joined = venue.joined();
            if joined == 0 && (!client.can_run() || self.conns.stalls_on_output(client)) {
                break Stop::Exhausted;
            }
            let reading = self.reading(client);
            // The client's parser remembers how far it has read the request at the very front.
            let parser = if joined == 0 { &mut client.parser } else { &mut Parser::default() };
            batch.fill(&input.unread()[joined..], parser, &reading, most);
            if batch.frames.is_empty() {
                if joined == 0 {
                    input.consume(batch.len);
                    self.refuse_protocol(client, batch.error);
                }
                break Stop::Exhausted;
            }
            let ahead =
                Ahead { frames: &batch.frames, batch: &batch, input: &input.unread()[joined..] };
            let (answered, stop) = self.dispatch_batch(services, client, venue, ahead);
            input.consume(answered);
            budget = budget.saturating_sub(batch.frames.len());
            match stop {
                Some(stop) => break stop,
                None if input.unread().len() == venue.joined() => break Stop::Exhausted,
                None if budget == 0 => break Stop::Yielded,
                None => {}
            }
        };
        self.batch = batch;
        client.input = input;
        stop
    }

    /// Returns how much of the input has been answered, and the reason if the client cannot go on.
    #[inline]
    fn dispatch_batch(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        venue: &mut Venue<'_>,
        mut ahead: Ahead<'_>,
    ) -> (usize, Option<Stop>) {
        if let Some(lease) = venue.lease().filter(|lease| lease.is_barrier()) {
            ahead.batch.prefetch(&lease.shards, client.session.db);
        }
        if let Some(allowance) = self.conns.renew_allowance(client) {
            client.reply.limit_to(allowance);
        }
        let mut args = Args::new();
        // Where the requests end that have been answered, and those that have been dealt with at all.
        let mut answered = 0;
        let mut passed = 0;
        let stop = loop {
            let Some(frame) = ahead.frames.first() else { break None };
            ahead.request(frame).args_into(&mut args);
            if client.session.modes.need_attention() {
                self.deliver_pending(client, venue.lease());
            }
            let mark = client.reply.mark();
            match self.step(services, client, venue, ahead, &args) {
                Step::Ran => {
                    answered = frame.end;
                    passed = frame.end;
                    ahead.frames = &ahead.frames[1..];
                    if client.session.modes.need_attention() {
                        client.after_command(frame.command, mark);
                    }
                    if client.reply.is_truncated() {
                        client.overflow();
                    }
                    if !client.can_run() {
                        break Some(Stop::Exhausted);
                    } else if client.reply.len() > STALL_BYTES {
                        break None;
                    }
                }
                Step::Joined(count) => {
                    let end = ahead.frames[count - 1].end;
                    if let Venue::Round(_, share) = venue {
                        share.consumed += end - passed;
                    }
                    passed = end;
                    ahead.frames = &ahead.frames[count..];
                    if frame.command.is_some_and(|command| command.is(Flags::BLOCKING)) {
                        break Some(Stop::Yielded);
                    }
                }
                Step::ReadOn => break None,
                Step::Stop(Stop::Needs(shards)) => {
                    break Some(Stop::Needs(shards.union(self.shards_for_rest(ahead))));
                }
                Step::Stop(stop) => break Some(stop),
            }
        };
        client.reply.set_limit(ReplyLimit::default());
        if let Some(lease) = venue.lease() {
            lease.context(&self.rules.env).stop_timing();
        }
        (answered, stop)
    }

    /// One lease can serve the rest of a pipeline too.
    fn shards_for_rest(&self, ahead: Ahead<'_>) -> ShardSet {
        let needs = ahead.frames[1..].iter().filter_map(|frame| {
            let command = frame.command.filter(|command| command.handler.is_some())?;
            Some(self.shards_for(command, &ahead.request(frame).args()))
        });
        needs.fold(ShardSet::default(), ShardSet::union)
    }

    #[inline(always)]
    fn step(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        venue: &mut Venue<'_>,
        ahead: Ahead<'_>,
        args: &[&[u8]],
    ) -> Step {
        let frame = &ahead.frames[0];
        let Some(command) = frame.command else {
            if venue.joined() > 0 {
                return Step::Stop(Stop::Yielded);
            }
            self.refuse_unknown(client, args);
            return Step::Ran;
        };
        match self.admit(client, command, args, self.room()) {
            Ok(()) => {
                if let Venue::Round(round, share) = venue
                    && let Some(step) =
                        self.try_to_join(client, (round, share), command, ahead, args)
                {
                    return step;
                }
                if venue.joined() > 0 {
                    return Step::Stop(Stop::Yielded);
                }
            }
            Err(_) if venue.joined() > 0 => return Step::Stop(Stop::Yielded),
            Err(denial) => {
                if let Some(step) = self.deny(client, venue.lease(), command, args, denial) {
                    return step;
                }
            }
        }
        self.run_admitted(services, client, venue.lease(), command, ahead, args)
    }

    #[inline(always)]
    fn admit(
        &self,
        client: &Client,
        command: &Command,
        args: &[&[u8]],
        room: Room,
    ) -> Result<(), Denial> {
        let mut demands = self.demands(command, || args);
        let transaction = client.session.transaction.as_deref();
        if transaction.is_some() && command.id == self.shared.commands.delimiters.exec {
            demands = self.with_queued_demands(client, demands);
        }
        let within = Within::Connection { in_transaction: transaction.is_some(), room };
        let request = policy::Request { command, args, demands };
        policy::admit(&self.rules, client.applicant(), within, request)?;
        if demands.any.contains(Flags::WRITE) {
            self.rules.note_own_write();
        }
        Ok(())
    }

    fn with_queued_demands(&self, client: &Client, own: Demands) -> Demands {
        let queued =
            client.session.transaction.iter().flat_map(|transaction| transaction.commands());
        queued
            .map(|(command, request)| self.demands(command, || request.args()))
            .fold(own, Demands::and)
    }

    /// Adds the next command to the round, or the whole transaction that it begins, if it can join.
    #[inline]
    fn try_to_join(
        &self,
        client: &Client,
        (round, share): (&mut Round, &mut Share),
        command: &'static Command,
        ahead: Ahead<'_>,
        args: &[&[u8]],
    ) -> Option<Step> {
        let session = &client.session;
        if session.transaction.is_some()
            || client.only_listens()
            || session.modes.need_attention()
            || share.commands >= client.window()
        {
            return None;
        }
        if command.id == self.shared.commands.delimiters.multi {
            return self.try_to_join_transaction(client, (round, share), ahead);
        }
        let frame = &ahead.frames[0];
        let Place::Round(route) = self.place(client, command, args, Some(frame)) else {
            return None;
        };
        let request = ahead.request(frame);
        if share.reserve(command, request, args).is_none() {
            // The next round has room again. What does not fit an empty one takes a lease.
            return (!round.is_empty()).then_some(Step::Stop(Stop::Yielded));
        }
        share.add(round, (self.id, client, session.caller), route, command, request);
        Some(Step::Joined(1))
    }

    fn try_to_join_transaction(
        &self,
        client: &Client,
        (round, share): (&mut Round, &mut Share),
        ahead: Ahead<'_>,
    ) -> Option<Step> {
        if !client.session.watches.is_empty() {
            return None;
        }
        let Some(unit) = self.shared.commands.delimiters.first_unit(ahead.frames) else {
            return (ahead.frames.len() < ahead.batch.frames.len()).then_some(Step::ReadOn);
        };
        let mut routes = SmallVec::<[_; 16]>::new();
        for frame in unit.commands {
            let command = frame.command?;
            let request = ahead.request(frame);
            let args = request.args();
            self.admit(client, command, &args, self.room()).ok()?;
            let Place::Round(route) = self.place(client, command, &args, Some(frame)) else {
                return None;
            };
            share.reserve(command, request, &args)?;
            routes.push((route, command, request));
        }
        let count = ahead.frames.len() - unit.rest.len();
        let last = &ahead.frames[count - 1];
        let exec = last.command?;
        self.admit(client, exec, &ahead.request(last).args(), self.room()).ok()?;
        if !matches!(self.place(client, ahead.frames[0].command?, &[], None), Place::Local) {
            // Somebody monitors, and must be shown even an empty transaction.
            return None;
        }
        let caller = Caller { may_block: false, ..client.session.caller };
        round.begin(routes.len());
        for (route, command, request) in routes {
            share.add(round, (self.id, client, caller), route, command, request);
        }
        round.end();
        share.note_transaction(exec);
        Some(Step::Joined(count))
    }

    #[inline(always)]
    fn run_admitted(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        lease: Option<&mut ShardLease>,
        command: &'static Command,
        ahead: Ahead<'_>,
        args: &[&[u8]],
    ) -> Step {
        let frame = &ahead.frames[0];
        let request = ahead.request(frame);
        client.session.last_command = Some(command);
        if client.session.transaction.is_some() && self.enqueue(client, command, request) {
            return Step::Ran;
        }
        if !lease.as_ref().is_some_and(|lease| lease.is_barrier()) {
            if self.rules.busy.is_some() && self.run_while_busy(client, command, args) {
                return Step::Ran;
            }
            if let Place::Lease(needed) = self.place(client, command, args, None)
                && !lease.as_ref().is_some_and(|lease| lease.shards.held().covers(needed))
            {
                return Step::Stop(Stop::Needs(needed));
            }
        }
        let Some(lease) = lease else {
            self.run_server_command(services, client, None, command, args);
            return Step::Ran;
        };
        if command.handler.is_none() {
            self.commit_if_required(client, lease, command);
        }
        let atomic = lease.effects.begin_atomic();
        let known = (Some(request.wire), frame.key.map(|key| key.0));
        let outcome = self.run(services, client, lease, command, args, known);
        self.finish_unit(services, client, lease, atomic);
        if let Outcome::Blocked(waiter) = outcome {
            self.note_spanning(lease, &waiter);
            self.conns.block(client, waiter);
        }
        Step::Ran
    }

    /// Deals with a command that was not admitted. Returns `None` if it may run after all.
    #[cold]
    fn deny(
        &mut self,
        client: &mut Client,
        lease: Option<&mut ShardLease>,
        command: &'static Command,
        args: &[&[u8]],
        denial: Denial,
    ) -> Option<Step> {
        let error = match denial {
            Denial::NeedsEviction => {
                let Some(mut barrier) = lease.and_then(ShardLease::barrier) else {
                    return Some(Step::Stop(Stop::Needs(self.all_shards())));
                };
                let room = self.make_room(&mut barrier);
                let denial = self.admit(client, command, args, room).err()?;
                return self.deny(client, None, command, args, denial);
            }
            Denial::AwaitsRoom => {
                self.await_room(client);
                return Some(Step::Stop(Stop::Exhausted));
            }
            Denial::Postponed => {
                self.conns.postpone(client);
                return Some(Step::Stop(Stop::Exhausted));
            }
            denial => {
                client.session.last_command = Some(command);
                self.refusal(client, command, args, denial)
            }
        };
        self.refuse(client, Some(command), error);
        Some(Step::Ran)
    }

    /// The error for a command that may not run at all. A lack of permission is recorded.
    #[cold]
    pub(super) fn refusal(
        &self,
        client: &Client,
        command: &Command,
        args: &[&[u8]],
        denial: Denial,
    ) -> Error {
        match denial {
            Denial::Forbidden(violation, origin) => {
                let user = self.rules.users.name_of(client.session.user);
                let is_queued = origin == Origin::TopLevel && client.session.transaction.is_some();
                let logged = if is_queued { Origin::Transaction } else { origin };
                self.record_denial(client, violation.event(logged, user, command, args));
                violation.refusal(origin, user, command, args)
            }
            Denial::Refused(error) => error,
            Denial::Postponed | Denial::NeedsEviction | Denial::AwaitsRoom => {
                unreachable!("only a command from a connection is made to wait")
            }
        }
    }

    #[cold]
    fn refuse_unknown(&mut self, client: &mut Client, args: &[&[u8]]) {
        // A web page can make a browser post to this port. Whatever it sent next must not run.
        if args[0].eq_ignore_ascii_case(b"post") || args[0].eq_ignore_ascii_case(b"host:") {
            tracing::warn!("Closing {}: it sent an HTTP request", client.session.address);
            return client.close_after_reply();
        }
        let table = self.commands();
        if let Err(error) = table.resolve(args) {
            self.refuse(client, table.find(args[0], args.get(1).copied()), error);
        }
    }

    /// Answers a command that did not run. That dooms the transaction that it was meant for.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        client: &mut Client,
        command: Option<&'static Command>,
        mut error: Error,
    ) {
        client.session.last_command = command;
        if command.is_some_and(|command| command.id == self.shared.commands.delimiters.exec) {
            client.session.end_transaction();
            let cause = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
            error = Error::owned([b"EXECABORT Transaction discarded because of: ", cause].concat());
        } else if let Some(transaction) = &mut client.session.transaction {
            transaction.doom();
        }
        self.count_refusal(command, &error);
        client.reply.error(error);
    }

    fn refuse_protocol(&mut self, client: &mut Client, error: Option<ProtocolError>) {
        if let Some(error) = error {
            tracing::debug!("Protocol error from {}: {error}", client.session.address);
            self.conns.stats().count_error(b"ERR");
            client.reply.error(format!("ERR Protocol error: {error}"));
            client.close_after_reply();
        }
    }

    /// Hands over earlier messages now, lest they land within a reply that is dropped.
    #[cold]
    fn deliver_pending(&mut self, client: &mut Client, lease: Option<&mut ShardLease>) {
        if let Some(mut barrier) = lease.and_then(ShardLease::barrier)
            && !barrier.effects.deliveries.is_empty()
        {
            self.commit_for(client, &mut barrier);
        }
    }
}
