//! Timing data commands with less than one reading of the clock for each.
//!
//! The end of one command is the start of the next. When the same constant-time command comes again
//! and again with small values, as in most pipelines, several calls share one reading too.

use super::Ticks;
use crate::command::{ClientId, Command, Context};

/// How many small calls in a row share a reading.
const SHARED: u32 = 8;

/// Up to this, neither a value nor a reply takes time that is worth telling apart.
const SMALL_BYTES: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Stopwatch {
    /// What the current lap is timing; `None` while the watch is stopped.
    command: Option<&'static Command>,
    lap_start: Ticks,
    /// How often the handler has run in this lap, and how often it may.
    runs: u32,
    most_runs: u32,
    /// How many of those runs began a call, and were not a later part or a retry of one.
    calls: u32,
    caller: ClientId,
}

impl Context<'_> {
    #[inline]
    pub(in crate::command) fn begin_timing(&mut self, command: &'static Command) {
        let timed = self.shards.stopwatch.command;
        if timed.is_some_and(|timed| std::ptr::eq(timed, command)) {
            return;
        }
        match timed {
            Some(_) => self.stop_timing(),
            None => self.shards.stopwatch.lap_start = Ticks::now(),
        }
        let watch = &mut self.shards.stopwatch;
        watch.command = Some(command);
        watch.most_runs = 1;
    }

    #[inline]
    pub(in crate::command) fn end_timing(
        &mut self,
        command: &'static Command,
        args: &[&[u8]],
        reply_bytes: usize,
        is_call: bool,
    ) {
        let watch = &mut self.shards.stopwatch;
        watch.runs += 1;
        watch.calls += u32::from(is_call);
        watch.caller = self.caller.id;
        let bytes = reply_bytes + args.last().map_or(0, |value| value.len());
        if watch.runs >= watch.most_runs || bytes > SMALL_BYTES || args.len() > 5 {
            self.end_lap(command, args);
        }
    }

    /// Call it after a run of commands, before any other work: their statistics are complete only
    /// then, and the next command would be charged for the time in between.
    #[inline]
    pub(crate) fn stop_timing(&mut self) {
        let watch = &mut self.shards.stopwatch;
        if let Some(command) = watch.command.take().filter(|_| watch.runs > 0) {
            self.end_lap(command, &[command.name.as_bytes()]);
        }
    }

    fn end_lap(&mut self, command: &'static Command, args: &[&[u8]]) {
        let watch = &mut self.shards.stopwatch;
        let now = Ticks::now();
        let nanos = now.nanos_since(std::mem::replace(&mut watch.lap_start, now));
        let calls = std::mem::take(&mut watch.calls);
        let caller = watch.caller;
        watch.most_runs =
            if command.is_brief() && !self.env.times_each_call() { SHARED } else { 1 };
        watch.runs = 0;
        self.shards.stats().of(command).add(calls.into(), nanos, self.settings.latency_tracking);
        match &mut self.block {
            Some(block) => block.nanos = nanos,
            None => self.env.note_duration(command, args, caller, nanos, self.now),
        }
    }
}
