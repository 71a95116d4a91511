//! Running a client's commands on its own core, one after the other.

use super::Core;
use super::admission::Denial;
use super::batch::{Batch, Frame, Reading};
use super::client::{Client, Peer, Wait};
use super::commands::Run;
use super::replication::wait;
use crate::command::observe::Ticks;
use crate::command::{Command, Error, Outcome};
use crate::engine::{Hold, unix_millis};
use crate::resp::{Args, Limits, ProtocolError, ReplyLimit, Request};
use crate::store::{Key, KeyHash, ShardSet};

/// How many commands of one client run before the others get their turn.
pub const TURN_COMMANDS: usize = 1024;

/// Why a client stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// It has no whole request left, or it waits, or it is closing.
    Exhausted,
    /// It has more to run.
    Yielded,
    /// Its next command needs a hold of these shards; of any one, if the set is empty.
    Needs(ShardSet),
}

impl Core {
    pub(super) fn reading(&self, client: &Client) -> Reading {
        let limits = match client.peer {
            Peer::Upstream => Limits::TRUSTED,
            _ if self.needs_authentication(client) => Limits::UNAUTHENTICATED,
            _ => Limits::with_max_bulk(self.rules.settings().longest_string()),
        };
        let (table, shards) = (&self.shared.commands.table, self.shared.core_count());
        Reading { table, shards, limits, arrays_only: client.peer == Peer::Upstream }
    }

    /// Runs requests for as long as `hold` has what they need.
    pub(super) fn run_inline(&mut self, client: &mut Client, mut hold: Option<&mut Hold>) -> Stop {
        let (mut batch, mut input) =
            (std::mem::take(&mut self.batch), std::mem::take(&mut client.input));
        let mut budget = TURN_COMMANDS;
        let stop = loop {
            if !client.can_run() || self.stalls_on_output(client) {
                break Stop::Exhausted;
            }
            let reading = self.reading(client);
            batch.fill(input.unread(), &mut client.parser, &reading, Batch::USUAL);
            if batch.frames.is_empty() {
                input.consume(batch.len);
                if let Some(error) = batch.error {
                    self.protocol_error(client, error);
                }
                break Stop::Exhausted;
            }
            if let Some(allowance) = self.renew_allowance(client) {
                client.reply.limit_to(allowance);
            }
            let (consumed, stop) =
                self.run_batch(client, hold.as_deref_mut(), &batch, input.unread());
            client.reply.set_limit(ReplyLimit::default());
            if let Some(hold) = hold.as_deref_mut() {
                hold.context(&self.rules.env).stop_timing();
            }
            input.consume(consumed);
            budget = budget.saturating_sub(batch.frames.len());
            match stop {
                Some(stop) => break stop,
                None if input.unread().is_empty() => break Stop::Exhausted,
                None if budget == 0 => break Stop::Yielded,
                None => {}
            }
        };
        (self.batch, client.input) = (batch, input);
        stop
    }

    /// Returns how much of `input` it consumed, and the reason if the client cannot go on.
    fn run_batch(
        &mut self,
        client: &mut Client,
        mut hold: Option<&mut Hold>,
        batch: &Batch,
        input: &[u8],
    ) -> (usize, Option<Stop>) {
        let is_full = hold.as_ref().is_some_and(|hold| hold.is_full());
        if let Some(hold) = hold.as_ref().filter(|_| is_full) {
            batch.prefetch(&hold.shards, client.db);
        }
        let (mut args, mut consumed) = (Args::new(), 0);
        for (index, frame) in batch.frames.iter().enumerate() {
            let request = batch.request(frame, input);
            request.args_into(&mut args);
            if client.modes.need_attention() {
                self.deliver_pending(client, hold.as_deref_mut());
            }
            let mark = client.reply.mark();
            match self.step(client, hold.as_deref_mut(), frame, request, &args) {
                Ok(()) if client.modes.need_attention() => {
                    client.after_command(frame.command, mark);
                    consumed = frame.end;
                }
                Ok(()) => consumed = frame.end,
                Err(Stop::Needs(shards)) => {
                    // One rendezvous can serve the rest of the pipeline too.
                    let later = batch.frames[index + 1..].iter().filter_map(|frame| {
                        let command = frame.command.filter(|command| command.handler.is_some())?;
                        Some(self.shards_for(command, &batch.request(frame, input).args()))
                    });
                    return (consumed, Some(Stop::Needs(later.fold(shards, ShardSet::union))));
                }
                Err(stop) => return (consumed, Some(stop)),
            }
            if client.reply.is_truncated() {
                client.overflow();
            }
            if !client.can_run() {
                return (consumed, Some(Stop::Exhausted));
            }
            if client.reply.len() > super::output::STALL_BYTES {
                break;
            }
        }
        (consumed, None)
    }

    /// Deals with one request, or says why not yet.
    #[inline]
    fn step(
        &mut self,
        client: &mut Client,
        mut hold: Option<&mut Hold>,
        frame: &Frame,
        request: Request<'_>,
        args: &[&[u8]],
    ) -> Result<(), Stop> {
        let Some(command) = frame.command else {
            self.refuse_unknown(client, args);
            return Ok(());
        };
        let mut admission = self.admit(client, command, args);
        if let Err(Denial::Crowded) = admission
            && let Some(hold) = hold.as_deref_mut().filter(|hold| hold.is_full())
        {
            admission = self.admit_after_evicting(client, hold, command, args);
        }
        match admission {
            Ok(()) => {}
            Err(Denial::Crowded) => return Err(Stop::Needs(self.all_shards())),
            Err(Denial::Refused(error)) => {
                client.last_command = Some(command);
                self.note_refusal(client, command, args);
                self.refuse(client, Some(command), error);
                return Ok(());
            }
            Err(Denial::Postponed) => {
                self.postpone(client);
                return Err(Stop::Exhausted);
            }
        }
        client.last_command = Some(command);
        if client.transaction.is_some() && self.enqueue(client, command, request) {
            return Ok(());
        }
        if !hold.as_ref().is_some_and(|hold| hold.is_full()) {
            if self.rules.busy.is_some() && self.run_while_busy(client, command, args) {
                return Ok(());
            }
            self.check_reach(client, hold.as_deref(), command, args)?;
        }
        let Some(hold) = hold else {
            self.run_server_command(client, None, command, args);
            return Ok(());
        };
        if command.handler.is_none() && hold.is_full() && self.shared.commands.wants_commit(command)
        {
            self.commit_for(client, hold);
        }
        let atomic = hold.effects.begin_atomic();
        let outcome = self.execute(
            client,
            hold,
            command,
            args,
            Some(request.wire),
            frame.key.map(|key| key.0),
        );
        self.finish_command(client, hold, atomic);
        if let Outcome::Blocked(waiter) = outcome {
            self.note_spanning(hold, &waiter);
            self.block(client, waiter);
        }
        Ok(())
    }

    /// Whether a command can run without a full hold, on what there is.
    fn check_reach(
        &self,
        client: &Client,
        hold: Option<&Hold>,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<(), Stop> {
        match self.reach(client, command, args) {
            Some(needed) if hold.is_some_and(|hold| hold.shards.held().covers(needed)) => Ok(()),
            Some(needed) => Err(Stop::Needs(needed)),
            None => Ok(()),
        }
    }

    /// The shards that a command needs to hold; `None` if it needs no hold at all.
    pub fn reach(&self, client: &Client, command: &Command, args: &[&[u8]]) -> Option<ShardSet> {
        match self.shared.commands.run(command) {
            _ if self.is_monitored() => Some(self.all_shards()),
            None => Some(self.shards_for(command, args)),
            Some(Run::Local(_)) => None,
            Some(Run::Full(_)) => Some(self.all_shards()),
            Some(Run::Reaching(reach, _)) => Some(reach(self, client, command, args)),
        }
    }

    /// Runs an admitted command of any kind: a client's own, or one of its transaction or script.
    #[inline]
    pub fn execute(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
        command: &'static Command,
        args: &[&[u8]],
        wire: Option<&[u8]>,
        hash: Option<KeyHash>,
    ) -> Outcome {
        if self.rules.monitors.is_empty() {
            return self.dispatch(client, hold, command, args, wire, hash);
        }
        self.showing(client, hold, command, args, |core, client, hold| {
            core.dispatch(client, hold, command, args, wire, hash)
        })
    }

    #[inline]
    fn dispatch(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
        command: &'static Command,
        args: &[&[u8]],
        wire: Option<&[u8]>,
        hash: Option<KeyHash>,
    ) -> Outcome {
        if command.handler.is_none() {
            if !self.in_atomic {
                wait::note_earlier_writes(self, client);
            }
            client.unsettled.note(command);
            return self.run_server_command(client, Some(hold), command, args);
        }
        client.unsettled.note(command);
        if command.id == self.shared.commands.ping && client.only_listens() && args.len() <= 2 {
            client.reply.bulks([b"pong", args.get(1).copied().unwrap_or_default()]);
            return Outcome::Done;
        }
        let mut cx = hold.context(&self.rules.env);
        (cx.caller, cx.db) = (client.caller, client.db);
        if let (Some(first), Some(hash)) = (command.first_key, hash) {
            cx.remember_hash(Key { bytes: args[first], hash });
        }
        let outcome = cx.run(command, args, wire, &mut client.reply);
        // A script does work of its own between two calls.
        if wire.is_none() && self.in_atomic {
            cx.stop_timing();
        }
        client.db = cx.db;
        if command.id == self.shared.commands.flushall && matches!(outcome, Outcome::Done) {
            // An upstream's commands enter the log only after their batch, and a snapshot taken
            // before that would name the wrong offset.
            match client.caller.replays {
                true => self.exclusively(super::snapshot::after_flushall),
                false => self.afterwards(super::snapshot::after_flushall),
            }
        }
        outcome
    }

    /// What follows a whole command, transaction or script.
    #[inline]
    pub(super) fn finish_command(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
        atomic: crate::command::Atomic,
    ) {
        hold.context(&self.rules.env).serve_waiters();
        hold.effects.end_atomic(atomic);
        if !self.sequels.is_empty() {
            self.run_sequels(client, hold);
        }
    }

    /// Runs `work`, which is a transaction or a script: nothing in it blocks or commits.
    pub fn atomically<T>(
        &mut self,
        client: &mut Client,
        work: impl FnOnce(&mut Self, &mut Client) -> T,
    ) -> T {
        let may_block = std::mem::replace(&mut client.caller.may_block, false);
        let was_atomic = std::mem::replace(&mut self.in_atomic, true);
        let result = work(self, client);
        (client.caller.may_block, self.in_atomic) = (may_block, was_atomic);
        result
    }

    fn run_server_command(
        &mut self,
        client: &mut Client,
        mut hold: Option<&mut Hold>,
        command: &'static Command,
        args: &[&[u8]],
    ) -> Outcome {
        if let Some(hold) = hold.as_deref_mut() {
            hold.context(&self.rules.env).stop_timing();
        }
        let (mark, start) = (client.reply.mark(), Ticks::now());
        let result = match (self.shared.commands.run(command), hold.as_deref_mut()) {
            (Some(Run::Local(run)), _) => run(self, client, args),
            (Some(Run::Full(run) | Run::Reaching(_, run)), Some(hold)) => {
                run(self, client, hold, args)
            }
            _ => unreachable!("a command runs with the hold that it asked for"),
        };
        let outcome = result.map_or_else(
            |error| {
                client.reply.rewind(mark);
                client.reply.error(&error);
                Outcome::Failed(error)
            },
            |()| Outcome::Done,
        );
        if let Some(hold) = hold.as_deref_mut() {
            hold.context(&self.rules.env).stop_timing();
        }
        self.count_call(client, command, args, mark, Ticks::now().nanos_since(start));
        // It may have taken a while. Other shards of a partial hold have not agreed to move on.
        if let Some(hold) = hold.filter(|hold| hold.is_full() && !self.in_atomic) {
            self.now = unix_millis();
            hold.advance_clock(self.now);
        }
        outcome
    }

    #[cold]
    fn refuse_unknown(&mut self, client: &mut Client, args: &[&[u8]]) {
        // A web page can make a browser post to this port. Whatever it sent next must not run.
        if args[0].eq_ignore_ascii_case(b"post") || args[0].eq_ignore_ascii_case(b"host:") {
            tracing::warn!("Closing {}: it sent an HTTP request", client.address);
            client.closing = true;
            return;
        }
        let table = &self.shared.commands.table;
        if let Err(error) = table.resolve(args) {
            self.refuse(client, table.find(args[0], args.get(1).copied()), error);
        }
    }

    /// Answers a command that did not run. That dooms the transaction that it was meant for.
    #[cold]
    fn refuse(&mut self, client: &mut Client, command: Option<&'static Command>, mut error: Error) {
        client.last_command = command;
        if command.is_some_and(|command| command.id == self.shared.commands.exec) {
            client.end_transaction();
            let cause = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
            error = Error::owned([b"EXECABORT Transaction discarded because of: ", cause].concat());
        } else if let Some(transaction) = &mut client.transaction {
            transaction.doom();
        }
        self.count_refusal(command, &error);
        client.reply.error(error);
    }

    fn protocol_error(&mut self, client: &mut Client, error: ProtocolError) {
        tracing::debug!("Protocol error from {}: {error}", client.address);
        self.own_stats().count_error(b"ERR");
        client.reply.error(format!("ERR Protocol error: {error}"));
        client.closing = true;
    }

    pub(super) fn postpone(&mut self, client: &mut Client) {
        client.wait = Some(Wait::Rules);
        self.postponed.push(client.socket);
    }
}
