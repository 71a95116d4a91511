//! Applying the upstream's stream, on all shards, and relaying its bytes to the log unchanged.
//!
//! Bytes are logged only once they are applied, and only as whole commands and transactions. So the
//! log's end always names the data, and a link that is cut anywhere resumes from there.
//!
//! A write that fails must stop the stream at its exact offset, but in a round the commands after
//! it would run on other shards regardless. So only commands that cannot be misunderstood join
//! rounds; those with options run under a hold, one by one.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use super::batch::{Batch, Frame};
use super::client::{Client, Peer};
use super::inline::Stop;
use super::rules::PauseCause;
use super::spread::Share;
use crate::command::{
    Caller, ClientId, Command, Context, Effects, Error, Flags, Group, Novelty, Outcome, Shards,
};
use crate::engine::{Hold, Round, Verdict};
use crate::net::{Address, SocketId};
use crate::resp::{Args, Limits, Parsed, Parser, Reply, Request, parse_float};
use crate::store::DbIndex;

/// How many commands are applied before this core's other clients get their turn.
const TURN_COMMANDS: usize = 2048;

/// The longest out-of-band line.
const MAX_NOTE: usize = 64 * 1024;

/// What the replication link learns from the stream, in `Core::upstream_events`.
#[derive(Debug)]
pub enum UpstreamEvent {
    /// The stream has been applied up to the log's end.
    Applied { ack_requested: bool },
    /// A line between two commands that starts with `#`. It is no part of the stream.
    Note(Vec<u8>),
    /// The command at the log's end cannot be applied; the link closes. If `diverged`, the data
    /// has changed past that offset, which therefore no longer names it.
    Halted { client: ClientId, reason: String, diverged: bool },
    /// The link is gone, and the log's end is final.
    Closed(ClientId),
}

/// How far an unfinished transaction has been searched for its end.
#[derive(Debug, Default)]
pub struct Skim {
    at: usize,
    parser: Parser,
    /// Whether the commands being applied include `REPLCONF GETACK`.
    ack_requested: bool,
    /// What they include that not every replica can apply.
    novelty: Novelty,
    /// The bytes so far that were no part of the stream.
    pub skipped: u64,
}

struct Halt {
    reason: String,
    diverged: bool,
}

impl Halt {
    fn at(args: &[&[u8]], error: &[u8], diverged: bool) -> Self {
        let name = args[0][..args[0].len().min(64)].escape_ascii();
        let error = String::from_utf8_lossy(error);
        // The reason goes to the log, where the users' data has no place.
        let cause = error.split(", with args beginning with").next().unwrap_or_default();
        Self { reason: format!("{name}: {}", cause.trim_end()), diverged }
    }
}

impl Core {
    /// Makes `socket` the upstream, whose stream goes on from the log's end.
    /// Needs a full hold. The stream's database is the sequencer's.
    pub fn attach_upstream(
        &mut self,
        hold: &mut Hold,
        socket: SocketId,
        address: Address,
    ) -> ClientId {
        let id = self.shared.new_client_id_on(self.id);
        let mut client = Client::new(id, socket, address, self.now);
        client.peer = Peer::Upstream;
        client.caller = Caller { id, replays: true, ..Caller::default() };
        client.db = hold.sequencer().db.unwrap_or_default();
        self.change_rules(hold, |rules| rules.upstream = Some(id));
        self.shared.connected_clients.fetch_add(1, Relaxed);
        self.add_client(client);
        id
    }

    pub(super) fn upstream_closed(&mut self, client: &Client) {
        let id = client.id();
        self.upstream_events.push(UpstreamEvent::Closed(id));
        self.exclusively(move |core, hold| {
            if core.rules.upstream == Some(id) {
                core.change_rules(hold, |rules| rules.upstream = None);
            }
        });
    }

    /// Adds as much of the stream to a round as can join one.
    pub(super) fn spread_upstream(
        &mut self,
        client: &mut Client,
        round: &mut Round,
    ) -> Result<Share, Stop> {
        let mut batch = std::mem::take(&mut self.batch);
        let mut share = Share::new(round, client.db);
        let stop = self.next_batch(client, &mut batch, TURN_COMMANDS).err();
        let (input, mut from, mut ack_requested) = (client.input.unread(), 0, false);
        let mut routes = Vec::new();
        while let Some(unit) = stop.is_none().then(|| self.next_unit(&batch, from)).flatten() {
            let frames = &batch.frames[body(&unit)];
            routes.clear();
            routes.extend(frames.iter().map_while(|frame| {
                let (command, args) = (frame.command?, batch.request(frame, input).args());
                match self.is_chatter(command, &args, &mut ack_requested) {
                    true => Some(None),
                    false => self
                        .route_of(command, frame, &args)
                        .filter(|_| is_plain(command, &args))
                        .map(Some),
                }
            }));
            if routes.len() < frames.len() {
                break;
            }
            if unit.len() > 1 {
                round.begin(0);
            }
            for (frame, route) in frames.iter().zip(&routes) {
                if let (Some(command), Some(route)) = (frame.command, *route) {
                    self.add(
                        round,
                        &mut share,
                        client,
                        client.caller,
                        route,
                        command,
                        batch.request(frame, input),
                    );
                }
            }
            if unit.len() > 1 {
                round.end();
            }
            (from, share.consumed) = (unit.end, batch.frames[unit.end - 1].end);
        }
        self.batch = batch;
        if share.consumed == 0 {
            return Err(stop.unwrap_or(Stop::Needs(self.all_shards())));
        }
        round.relay(&input[..share.consumed], share.db);
        client.skim.ack_requested = ack_requested;
        Ok(share.ending_at(round))
    }

    pub(super) fn upstream_round_ran(
        &mut self,
        client: &mut Client,
        round: &mut Round,
        share: &Share,
    ) {
        client.reply.bytes.clear();
        if round.verdict == Verdict::Diverged {
            let reason = round.first_error().unwrap_or_default();
            return self.halt(client, Halt { reason, diverged: true });
        }
        client.db = share.db;
        self.applied(client, share.consumed);
    }

    /// Applies the stream under a hold, command by command.
    pub(super) fn apply_upstream(&mut self, client: &mut Client, hold: &mut Hold) -> Stop {
        if !hold.is_full() {
            return Stop::Needs(self.all_shards());
        }
        let mut batch = std::mem::take(&mut self.batch);
        let mut turn = (0..TURN_COMMANDS / Batch::USUAL).map(|_| {
            self.next_batch(client, &mut batch, Batch::USUAL)?;
            batch.prefetch(&hold.shards, client.db);
            let input = std::mem::take(&mut client.input);
            let (consumed, db, halt) = self.apply_batch(client, hold, &batch, input.unread());
            hold.context(&self.rules.env).stop_timing();
            let (novelty, sequencer) = (std::mem::take(&mut client.skim.novelty), hold.sequencer());
            if !novelty.is_empty() {
                self.shared.replication.note_novelty(novelty, sequencer.end() + consumed as u64);
            }
            sequencer.relay(&input.unread()[..consumed], db);
            sequencer.has_diverged |= halt.as_ref().is_some_and(|halt| halt.diverged);
            client.input = input;
            self.applied(client, consumed);
            halt.into_iter().for_each(|halt| self.halt(client, halt));
            Ok(())
        });
        let stop = turn.find_map(Result::err).unwrap_or(Stop::Yielded);
        self.batch = batch;
        stop
    }

    /// Returns how much of `input` was applied, the database there, and what stopped it if anything.
    fn apply_batch(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
        batch: &Batch,
        input: &[u8],
    ) -> (usize, DbIndex, Option<Halt>) {
        let (mut args, mut from, mut consumed) = (Args::new(), 0, 0);
        while let Some(unit) = self.next_unit(batch, from) {
            let (db, frames) = (client.db, &batch.frames[body(&unit)]);
            if unit.len() > 1
                && let Err(halt) = self.rehearse(client, batch, frames, input)
            {
                return (consumed, db, Some(halt));
            }
            let atomic = hold.effects.begin_atomic();
            for (index, frame) in frames.iter().enumerate() {
                let request = batch.request(frame, input);
                request.args_into(&mut args);
                if let Err(error) = self.apply(client, hold, frame, &args) {
                    // A script keeps what it wrote before it failed.
                    let diverged = index > 0 || frame.command.is_some_and(runs_script);
                    return (consumed, db, Some(Halt::at(&args, error.text(), diverged)));
                }
            }
            self.finish_command(client, hold, atomic);
            (from, consumed) = (unit.end, batch.frames[unit.end - 1].end);
        }
        (consumed, client.db, None)
    }

    #[inline]
    fn apply(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
        frame: &Frame,
        args: &[&[u8]],
    ) -> Result<(), Error> {
        let command = self.applicable(frame, args)?;
        if self.is_chatter(command, args, &mut client.skim.ack_requested) {
            return Ok(());
        }
        let outcome = self.execute(client, hold, command, args, None, frame.key.map(|key| key.0));
        client.skim.novelty |= command.novelty_of(args);
        if std::mem::take(&mut hold.effects.hides_field_expiry) {
            client.skim.novelty |= Novelty::RECENT;
        }
        let failure =
            matches!(outcome, Outcome::Failed(_)).then(|| Error::owned(&client.reply.bytes[1..]));
        client.reply.bytes.clear();
        failure.map_or(Ok(()), Err)
    }

    /// The frame's command, if a stream can have it. An upstream cannot administer this server.
    #[inline]
    fn applicable(&self, frame: &Frame, args: &[&[u8]]) -> Result<&'static Command, Error> {
        let command = frame.command.map_or_else(|| self.shared.commands.table.resolve(args), Ok)?;
        let belongs = command.handler.is_some()
            || command.is(Flags::WRITE)
            || command.group == Group::Scripting
            || command.name == "replconf";
        if belongs {
            Ok(command)
        } else {
            Err(Error::new("ERR not a command of a replication stream"))
        }
    }

    /// Looks for a command in a transaction that would be misunderstood, before any of it runs.
    /// Commands check their options before their keys, so an empty keyspace will do.
    fn rehearse(
        &self,
        client: &Client,
        batch: &Batch,
        frames: &[Frame],
        input: &[u8],
    ) -> Result<(), Halt> {
        let mut stage = None;
        for frame in frames {
            let args = batch.request(frame, input).args();
            let command =
                self.applicable(frame, &args).map_err(|it| Halt::at(&args, it.text(), false))?;
            if command.handler.is_none()
                || is_plain(command, &args) && command.id != self.shared.commands.select
            {
                continue;
            }
            let shards =
                stage.get_or_insert_with(|| Shards::fresh(1, self.rules.settings().databases));
            let (mut effects, mut reply) = (Effects::default(), Reply::default());
            let mut cx = Context::new(&self.rules.env, shards, &mut effects, self.now);
            cx.caller = client.caller;
            if matches!(cx.run(command, &args, None, &mut reply), Outcome::Failed(_)) {
                let error = reply.bytes[1..].trim_ascii_end();
                let signs = [
                    "syntax error",
                    "Unsupported option",
                    "Unrecognized",
                    "DB index",
                    "DUMP payload",
                    "Bad data",
                    "Invalid stream ID",
                ];
                // Errors with other codes quote keys and groups, whose names may be anything.
                let has = |sign: &&str| memchr::memmem::find(error, sign.as_bytes()).is_some();
                if error.starts_with(b"ERR") && signs.iter().any(has) {
                    return Err(Halt::at(&args, error, false));
                }
            }
        }
        Ok(())
    }

    /// Whether this is a keep-alive or a request for an acknowledgement, which change no data.
    #[inline]
    fn is_chatter(&self, command: &Command, args: &[&[u8]], ack_requested: &mut bool) -> bool {
        let is_replconf = command.handler.is_none() && command.name == "replconf";
        *ack_requested |=
            is_replconf && args.get(1).is_some_and(|it| it.eq_ignore_ascii_case(b"getack"));
        is_replconf || command.id == self.shared.commands.ping
    }

    /// Fills `batch` so that it starts with a whole command or transaction.
    fn next_batch(
        &mut self,
        client: &mut Client,
        batch: &mut Batch,
        most: usize,
    ) -> Result<(), Stop> {
        client.closing |= self.rules.upstream != Some(client.id());
        if !client.closing && self.rules.pauses[PauseCause::Shutdown as usize].is_some() {
            // Our replicas can resume after the restart only from the very offset that is saved.
            self.postpone(client);
            return Err(Stop::Exhausted);
        }
        if client.closing || !self.read_notes(client) {
            return Err(Stop::Exhausted);
        }
        let reading = self.reading(client);
        if client.skim.at == 0 {
            batch.fill(client.input.unread(), &mut client.parser, &reading, most);
            if self.next_unit(batch, 0).is_some() {
                return Ok(());
            }
        }
        let unread = client.input.unread();
        let end = if client.skim.at == 0
            && batch.frames.is_empty()
            && batch.error.is_none()
            && batch.len == 0
        {
            Ok(None)
        } else {
            client.skim.find_exec(unread)
        };
        match end {
            Ok(None) => return Err(Stop::Exhausted),
            Ok(Some(end)) => batch.fill(&unread[..end], &mut client.parser, &reading, usize::MAX),
            Err(reason) => self.halt(client, Halt { reason, diverged: false }),
        }
        if client.closing { Err(Stop::Exhausted) } else { Ok(()) }
    }

    /// Takes keep-alive newlines and notes off the front. Returns whether a command follows.
    fn read_notes(&mut self, client: &mut Client) -> bool {
        loop {
            let unread = client.input.unread();
            let len = match unread.first() {
                None => return false,
                Some(b'*') => return true,
                Some(b'\n' | b'\r') => 1,
                Some(b'#') if unread.len() < MAX_NOTE && !unread.contains(&b'\n') => return false,
                Some(b'#') if let Some(end) = memchr::memchr(b'\n', unread) => {
                    self.upstream_events
                        .push(UpstreamEvent::Note(unread[..end].trim_ascii_end().into()));
                    end + 1
                }
                _ => {
                    let reason = format!(
                        "not a command: \"{}\"",
                        unread[..unread.len().min(32)].escape_ascii()
                    );
                    self.halt(client, Halt { reason, diverged: false });
                    return false;
                }
            };
            client.input.consume(len);
            client.skim.skipped += len as u64;
        }
    }

    /// The frames of the command or transaction that starts at `from`, if it is whole.
    #[inline]
    fn next_unit(&self, batch: &Batch, from: usize) -> Option<Range<usize>> {
        let is = |frame: &Frame, id| frame.command.is_some_and(|command| command.id == id);
        if !is(batch.frames.get(from)?, self.shared.commands.multi) {
            return Some(from..from + 1);
        }
        let len =
            batch.frames[from..].iter().position(|frame| is(frame, self.shared.commands.exec))?;
        Some(from..from + len + 1)
    }

    fn applied(&mut self, client: &mut Client, consumed: usize) {
        client.input.consume(consumed);
        let mut ack_requested = std::mem::take(&mut client.skim.ack_requested);
        let is_applied = |event: &mut UpstreamEvent| matches!(event, UpstreamEvent::Applied { .. });
        if let Some(UpstreamEvent::Applied { ack_requested: earlier }) =
            self.upstream_events.pop_if(is_applied)
        {
            ack_requested |= earlier;
        }
        self.upstream_events.push(UpstreamEvent::Applied { ack_requested });
    }

    fn halt(&mut self, client: &mut Client, Halt { reason, diverged }: Halt) {
        client.closing = true;
        self.upstream_events.push(UpstreamEvent::Halted { client: client.id(), reason, diverged });
    }
}

impl Skim {
    /// Where the transaction at the start of `input` ends, once all of it has arrived.
    fn find_exec(&mut self, input: &[u8]) -> Result<Option<usize>, String> {
        let mut spans = Vec::new();
        loop {
            let wire = &input[self.at..];
            spans.clear();
            match self.parser.parse(wire, &Limits::TRUSTED, &mut spans) {
                Ok(Parsed::Incomplete) => return Ok(None),
                Ok(Parsed::Array(len)) => self.at += len,
                Ok(Parsed::Blank(_) | Parsed::Inline(..)) => return Err("not a command".into()),
                Err(error) => return Err(format!("protocol error: {error}")),
            }
            let name = Request { wire, spans: &spans }.arg(0).unwrap_or_default();
            if spans.len() == 1 && name.eq_ignore_ascii_case(b"exec") {
                return Ok(Some(std::mem::take(&mut self.at)));
            }
        }
    }
}

/// A unit without its `MULTI` and `EXEC`.
#[inline]
fn body(unit: &Range<usize>) -> Range<usize> {
    if unit.len() > 1 { unit.start + 1..unit.end - 1 } else { unit.clone() }
}

fn runs_script(command: &Command) -> bool {
    matches!(command.name, "eval" | "evalsha" | "fcall")
}

/// Whether the arguments leave no room for an option that a newer server has and this one lacks.
#[inline]
fn is_plain(command: &Command, args: &[&[u8]]) -> bool {
    match (command.name, args) {
        ("set", [_, _, _]) => true,
        ("set", [_, _, _, option, _]) => option.eq_ignore_ascii_case(b"pxat"),
        ("zadd", [_, _, score, ..]) => parse_float(score).is_some(),
        ("xadd", [_, _, id, ..]) => id.first().is_some_and(u8::is_ascii_digit),
        ("pexpireat", [_, _, _]) => true,
        ("restore" | "move" | "delifeq", _) => false,
        _ => !command.syntax.bytes().any(|byte| byte.is_ascii_uppercase()),
    }
}
