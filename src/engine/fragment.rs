//! One shard's share of a round: its commands on the way in, their results on the way out.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::Epoch;
use crate::command::blocking::Waiter;
use crate::command::{
    Caller, ClientId, Command, Context, Effects, Environment, Flags, Outcome, Piece, Shard, Shards,
};
use crate::memory::TransitVec;
use crate::resp::{Allowance, Args, Mark, Protocol, Reply, ReplyLimit, Request, Span};
use crate::store::{DbIndex, Key, KeyHash};

/// How many commands' keys are prefetched at once.
const PREFETCHED: usize = 32;

/// Storing more than this is worth the time of the shard's own core.
const BRIEF_BYTES: usize = 64 << 10;

/// A shard that evicts its own keys looks at the memory after so many bytes of writes.
const BYTES_PER_EVICTION_CHECK: usize = 2048;
const MOST_EVICTIONS_AT_ONCE: usize = 1024;

/// A buffer that a huge value has grown past this is not kept.
pub(super) const KEPT_CAPACITY: usize = 1 << 20;

/// A command, and the state of its connection when it was sent.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub command: &'static Command,
    pub caller: Caller,
    pub db: DbIndex,
    pub protocol: Protocol,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Extent {
    Whole,
    /// One key of a command that spans shards.
    Part {
        first: bool,
    },
}

#[derive(Debug)]
struct Op {
    call: Call,
    extent: Extent,
    /// The hash of the first key.
    hash: Option<KeyHash>,
    /// Ops that share a unit are one transaction or command: no waiter is served between them.
    unit: u32,
    wire: Range<usize>,
    spans: Range<usize>,
}

#[derive(Debug)]
pub(super) struct OpResult {
    reply_end: Mark,
    pub piece: Piece,
    /// For a part: whether it changed something that must be logged.
    pub changed: bool,
    pub waiter: Option<Arc<Waiter>>,
}

#[derive(Debug, Default)]
pub(super) struct Fragment {
    /// The rules that its commands were admitted under. `None` asks the shard to lend itself.
    pub epoch: Option<Epoch>,
    pub lent: Option<Box<Shard>>,
    /// Whether the shard declined to run it, because the rules had changed.
    pub bounced: bool,
    /// The first op of an upstream's that failed. Other clients' errors are their own affair.
    pub failed_replay: Option<usize>,
    wire: TransitVec,
    spans: TransitVec<Span>,
    ops: TransitVec<Op>,
    pub replies: Reply,
    /// For the clients whose output has a limit.
    pub allowances: Vec<(ClientId, Allowance)>,
    pub effects: Effects,
    pub results: TransitVec<OpResult>,
    /// The effects of serving waiters, each with the number of ops that ran before.
    pub served: VecDeque<(usize, Piece)>,
    /// The same for evictions, which are no part of the command before them.
    pub evicted: VecDeque<(usize, Piece)>,
    /// The next result that a pass over the round's steps will read.
    pub cursor: usize,
}

impl Fragment {
    #[inline]
    pub(super) fn push(
        &mut self,
        call: Call,
        unit: u32,
        request: Request<'_>,
        hash: Option<KeyHash>,
    ) {
        let wire = self.wire.len();
        let spans = self.spans.len();
        self.wire.extend_from_slice(request.wire);
        self.spans.extend_from_slice(request.spans);
        let wire = wire..self.wire.len();
        let spans = spans..self.spans.len();
        self.ops.push(Op { call, extent: Extent::Whole, hash, unit, wire, spans });
    }

    /// Adds one key's, or one shard's, share of a command. `args` are the name, the key and what goes with it.
    pub(crate) fn push_part<'a>(
        &mut self,
        call: Call,
        unit: u32,
        first: bool,
        args: impl Iterator<Item = &'a [u8]>,
        hash: Option<KeyHash>,
    ) {
        let wire = self.wire.len();
        let spans = self.spans.len();
        for arg in args {
            let start = (self.wire.len() - wire) as u32;
            self.wire.extend_from_slice(arg);
            self.spans.push(Span { start, end: start + arg.len() as u32 });
        }
        let wire = wire..self.wire.len();
        let spans = spans..self.spans.len();
        self.ops.push(Op { call, extent: Extent::Part { first }, hash, unit, wire, spans });
    }

    pub(crate) fn is_brief(&self) -> bool {
        self.wire.len() <= BRIEF_BYTES && self.ops.iter().all(|op| op.call.command.is_brief())
    }

    /// Runs the commands on the one shard in `shards`.
    pub(super) fn run(&mut self, shards: &mut Shards, env: &Environment, now: i64) {
        let mut cx = Context::new(env, shards, &mut self.effects, now);
        let mut args = Args::new();
        let shard = cx.shards.home().id;
        let evicts = cx.may_evict_alone();
        let mut stored = 0;
        for (index, op) in self.ops.iter().enumerate() {
            if index % PREFETCHED == 0 {
                let ahead = self.ops[index..].iter().take(PREFETCHED);
                cx.shards.prefetch(ahead.filter_map(|op| Some((shard, op.call.db, op.hash?))));
            }
            let Call { command, caller, db, protocol } = op.call;
            let request =
                Request { wire: &self.wire[op.wire.clone()], spans: &self.spans[op.spans.clone()] };
            request.args_into(&mut args);
            if !self.allowances.is_empty() && (index == 0 || cx.caller.id != caller.id) {
                match self.allowances.iter().find(|(id, _)| *id == caller.id) {
                    Some((_, allowance)) => self.replies.limit_to(allowance.clone()),
                    None => self.replies.set_limit(ReplyLimit::default()),
                };
            }
            cx.caller = caller;
            cx.db = db;
            self.replies.protocol = protocol;
            if let (Some(first), Some(hash)) = (command.first_key, op.hash) {
                cx.remember_hash(Key { bytes: args[first], hash });
            }
            let (outcome, changed) = match op.extent {
                Extent::Whole => {
                    (cx.run(command, &args, Some(request.wire), &mut self.replies), false)
                }
                Extent::Part { first } => {
                    (Outcome::Done, cx.run_part(command, &args, first, &mut self.replies))
                }
            };
            if matches!(outcome, Outcome::Failed(_)) && caller.replays {
                self.failed_replay.get_or_insert(index);
            }
            self.results.push(OpResult {
                reply_end: self.replies.mark(),
                piece: cx.effects.cut(),
                changed,
                waiter: if let Outcome::Blocked(waiter) = outcome { Some(waiter) } else { None },
            });
            let next = self.ops.get(index + 1);
            let ends_unit = || next.is_none_or(|next| next.unit != op.unit);
            if cx.has_ready_keys() && ends_unit() {
                cx.serve_waiters();
                self.served.push_back((index + 1, cx.effects.cut()));
            }
            if evicts {
                stored += if command.is(Flags::DENYOOM) { op.wire.len() } else { 0 };
                if (stored >= BYTES_PER_EVICTION_CHECK || stored > 0 && next.is_none())
                    && ends_unit()
                {
                    cx.evict_alone(std::mem::take(&mut stored).min(MOST_EVICTIONS_AT_ONCE));
                    self.evicted.push_back((index + 1, cx.effects.cut()));
                }
            }
        }
        cx.stop_timing();
    }

    /// Where the reply at the cursor is, and its result. The cursor moves on.
    #[inline]
    pub(crate) fn next_reply(&mut self) -> (Range<Mark>, &mut OpResult) {
        let start = self
            .cursor
            .checked_sub(1)
            .map_or(Mark::default(), |previous| self.results[previous].reply_end);
        let result = &mut self.results[self.cursor];
        self.cursor += 1;
        (start..result.reply_end, result)
    }

    pub(super) fn clear(&mut self) {
        self.wire.clear();
        self.wire.shrink_to(KEPT_CAPACITY);
        self.replies.clear();
        self.replies.shrink_to(KEPT_CAPACITY);
        self.replies.set_limit(ReplyLimit::default());
        self.allowances.clear();
        self.spans.clear();
        self.ops.clear();
        self.effects.clear();
        self.results.clear();
        self.served.clear();
        self.evicted.clear();
        self.epoch = None;
        self.bounced = false;
        self.failed_replay = None;
        self.cursor = 0;
    }
}
