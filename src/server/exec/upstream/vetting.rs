//! Looking at each unit of the upstream's stream before any of it runs.

use super::Halt;
use crate::command::{
    Caller, Command, CompatFlags, Context, Effects, Environment, Error, Flags, Group, Outcome,
    Shards, Table, arg,
};
use crate::resp::{Args, Reply};
use crate::server::exec::batch::{Batch, Delimiters, Frame, Unit};

/// Commands of a stream that concern only its link.
const CHATTER: Flags = Flags::KEEP_ALIVE.union(Flags::LINK_CONTROL);

/// A command or transaction that this server understands.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vetted<'a> {
    pub unit: Unit<'a>,
    /// Whether it succeeds whatever the data.
    pub is_infallible: bool,
    /// Why not every replica can apply it.
    pub compat: CompatFlags,
    /// Whether it has a `REPLCONF GETACK`.
    pub requests_ack: bool,
}

impl<'a> Vetted<'a> {
    /// Units with compatibility flags are left to barriers too: their marks need the log's end, which a round does not know.
    #[inline]
    pub(crate) fn may_join_round(&self) -> bool {
        self.is_infallible && self.compat.is_empty()
    }

    /// What there is to run.
    #[inline]
    pub(super) fn commands(&self) -> impl Iterator<Item = (&'a Frame, &'static Command)> + use<'a> {
        let commands = self.unit.commands.iter().filter_map(|frame| Some((frame, frame.command?)));
        commands.filter(|(_, command)| !command.is(CHATTER))
    }
}

/// What units are judged by.
#[derive(Clone, Copy)]
pub(crate) struct Vetter<'a> {
    pub table: &'static Table,
    pub delimiters: Delimiters,
    pub env: &'a Environment,
    /// Unix milliseconds.
    pub now: i64,
}

pub(super) struct Units<'a> {
    vetter: Vetter<'a>,
    frames: &'a [Frame],
    batch: &'a Batch,
    input: &'a [u8],
}

impl<'a> Iterator for Units<'a> {
    type Item = Result<Vetted<'a>, Halt>;

    // As a call that returns so large an item, it takes a seventh of a replica's time.
    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let unit = self.vetter.delimiters.first_unit(self.frames)?;
        self.frames = unit.rest;
        Some(self.vetter.vet(unit, self.batch, self.input))
    }
}

impl<'a> Vetter<'a> {
    /// The whole units of a batch that was read from `input`. Nothing may run after an error.
    #[inline]
    pub(super) fn units(self, batch: &'a Batch, input: &'a [u8]) -> Units<'a> {
        Units { vetter: self, frames: &batch.frames, batch, input }
    }

    #[inline(always)]
    fn vet(&self, unit: Unit<'a>, batch: &Batch, input: &[u8]) -> Result<Vetted<'a>, Halt> {
        let mut vetted =
            Vetted { unit, is_infallible: true, compat: CompatFlags::empty(), requests_ack: false };
        let mut args = Args::new();
        let mut stage = None;
        for frame in unit.commands {
            batch.request(frame, input).args_into(&mut args);
            let Some(command) = frame.command.filter(|command| belongs_in_stream(command)) else {
                return Err(self.refuse(&args));
            };
            if command.is(CHATTER) {
                vetted.requests_ack |= command.is(Flags::LINK_CONTROL)
                    && args.get(1).is_some_and(|option| arg::is(option, "GETACK"));
                continue;
            }
            vetted.compat |= command.compat_of(&args);
            if !command.is_infallible(&args, &self.env.settings) {
                vetted.is_infallible = false;
                // A command by itself fails before it changes anything, and so needs no rehearsal.
                if unit.is_transaction && command.needs_rehearsal(&args) {
                    self.rehearse(command, &args, &mut stage)?;
                }
            }
        }
        Ok(vetted)
    }

    #[cold]
    fn refuse(&self, args: &[&[u8]]) -> Halt {
        let misplaced = Error::new("ERR not a command of a replication stream");
        Halt::before(args, &self.table.resolve(args).err().unwrap_or(misplaced))
    }

    /// Finds out whether a command would be misunderstood. Commands check their options before
    /// their keys, so a keyspace that starts empty will do for a stage.
    fn rehearse(
        &self,
        command: &'static Command,
        args: &[&[u8]],
        stage: &mut Option<Shards>,
    ) -> Result<(), Halt> {
        let shards = stage.get_or_insert_with(|| Shards::fresh(1, self.env.settings.databases));
        let mut effects = Effects::default();
        let mut cx = Context::new(self.env, shards, &mut effects, self.now);
        cx.caller = Caller { replays: true, ..Caller::default() };
        match cx.run(command, args, None, &mut Reply::default()) {
            Outcome::Failed(error) if error.kind().is_not_understood() => {
                Err(Halt::before(args, &error))
            }
            _ => Ok(()),
        }
    }
}

/// An upstream cannot administer this server.
#[inline]
fn belongs_in_stream(command: &Command) -> bool {
    command.handler.is_some()
        || command.is(Flags::WRITE.union(CHATTER))
        || command.group == Group::Scripting
}
