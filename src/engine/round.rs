//! A round: the commands that one core has ready, split by shard and put together again.
//!
//! Its steps record the original order. They are read twice: by whichever core merges the
//! effects, and by the round's own core, to hand out the replies.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::Survey;
use super::fragment::{Call, Fragment, KEPT_CAPACITY};
use super::order::{RoundSlot, Ticket};
use crate::command::blocking::Waiter;
use crate::command::{ClientId, Command, Effects, Gather, Piece, Positions};
use crate::log::{Offset, Reservation};
use crate::memory::TransitVec;
use crate::resp::{Allowance, Reply, Request, parse_int};
use crate::store::{DbIndex, Key, KeyHash, ShardId, ShardSet};

/// So many quick commands take about as long as a sleeping core does to wake.
const BRIEF_STEPS: usize = 64;

#[derive(Clone, Copy, Debug)]
enum Step {
    /// The next op of this shard's fragment.
    Op(ShardId),
    /// The start of a transaction of so many commands.
    Begin(usize),
    End,
    /// The next so many steps are the parts of the request at this index of `Round::scattered`.
    Scatter {
        parts: u32,
        index: u32,
    },
}

#[derive(Debug)]
struct Scattered {
    gather: Gather,
    db: DbIndex,
    wire: Range<usize>,
}

/// A place among a round's steps: where one connection's commands end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StepIndex(usize);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Ran,
    /// The rules changed between its admission and its ticket, so nothing ran. Route it again.
    Bounced,
    /// It relayed a stream, and one of that stream's commands failed. Its bytes were not logged.
    Diverged,
}

#[derive(Debug)]
pub struct Round {
    pub(super) origin: ShardId,
    pub(super) slot: RoundSlot,
    pub(super) ticket: Ticket,
    pub(super) involved: ShardSet,
    pub(super) fragments: Box<[Option<Box<Fragment>>]>,
    /// Whether it is a lease: the shards lend themselves instead of running commands.
    pub(super) is_lease: bool,
    pub(super) effects: Effects,
    /// The upstream bytes that this round applies, and the database that they leave selected.
    pub(super) relayed: TransitVec,
    pub(super) relayed_db: DbIndex,
    pub(super) survey: Survey,
    /// Its place in the log, until that is published.
    pub(super) reservation: Option<Reservation>,
    steps: TransitVec<Step>,
    scattered: TransitVec<Scattered>,
    scattered_wire: TransitVec,
    pub(super) allowances: Vec<(ClientId, Allowance)>,
    unit: u32,
    in_transaction: bool,
    answered: usize,
    pub(crate) verdict: Verdict,
    /// The end of the stream once this round's effects are in it.
    pub end: Offset,
}

impl Round {
    pub(super) fn new(origin: ShardId, slot: RoundSlot, shards: usize) -> Box<Self> {
        Box::new(Self {
            origin,
            slot,
            ticket: Ticket::default(),
            involved: ShardSet::default(),
            fragments: (0..shards).map(|_| None).collect(),
            is_lease: false,
            effects: Effects::default(),
            relayed: TransitVec::default(),
            relayed_db: DbIndex::default(),
            survey: Survey::default(),
            reservation: None,
            steps: TransitVec::default(),
            scattered: TransitVec::default(),
            scattered_wire: TransitVec::default(),
            allowances: Vec::new(),
            unit: 0,
            in_transaction: false,
            answered: 0,
            verdict: Verdict::Ran,
            end: Offset(0),
        })
    }

    /// Tells this round from the others that its core has in flight.
    pub(crate) fn slot(&self) -> RoundSlot {
        self.slot
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty() && self.relayed.is_empty()
    }

    /// Whether running all of it on one core is no slower than waking others: it is short, or one
    /// command.
    pub(super) fn is_brief(&self) -> bool {
        let mut fragments =
            self.involved.iter().filter_map(|id| self.fragments[id.index()].as_deref());
        self.steps.len() <= BRIEF_STEPS
            && (self.steps.len() == 1 || fragments.all(Fragment::is_brief))
    }

    pub fn end_of_steps(&self) -> StepIndex {
        StepIndex(self.steps.len())
    }

    /// Adds a command whose keys are all on `shard`. `hash` is its first key's.
    #[inline]
    pub fn push(
        &mut self,
        shard: ShardId,
        call: Call,
        request: Request<'_>,
        hash: Option<KeyHash>,
    ) {
        let unit = self.next_unit();
        self.fragment(shard).push(call, unit, request, hash);
        self.steps.push(Step::Op(shard));
    }

    /// Adds a command that treats each key by itself, as one part per key.
    pub(crate) fn scatter(&mut self, call: Call, gather: Gather, request: Request<'_>) {
        let unit = self.next_unit();
        let args = request.args();
        let step = Self::scatter_step(call.command);
        let start = self.scattered_wire.len();
        self.scattered_wire.extend_from_slice(request.wire);
        let parts = ((args.len() - 1) / step) as u32;
        let index = self.scattered.len() as u32;
        self.scattered.push(Scattered {
            gather,
            db: call.db,
            wire: start..self.scattered_wire.len(),
        });
        self.steps.push(Step::Scatter { parts, index });
        for (number, part) in args[1..].chunks_exact(step).enumerate() {
            let key = Key::new(part[0]);
            let shard = key.shard(self.fragments.len());
            let args = args[..1].iter().chain(part).copied();
            self.fragment(shard).push_part(call, unit, number == 0, args, Some(key.hash));
            self.steps.push(Step::Op(shard));
        }
    }

    /// Adds a read without keys, of which each shard answers its share.
    pub(crate) fn broadcast(&mut self, call: Call, gather: Gather, request: Request<'_>) {
        let unit = self.next_unit();
        let parts = self.fragments.len();
        let index = self.scattered.len() as u32;
        self.scattered.push(Scattered { gather, db: call.db, wire: 0..0 });
        self.steps.push(Step::Scatter { parts: parts as u32, index });
        for shard in ShardId::all(parts) {
            let args = request.args().into_iter();
            self.fragment(shard).push_part(call, unit, shard == ShardId(0), args, None);
            self.steps.push(Step::Op(shard));
        }
    }

    /// How many arguments each key of a scattered command takes, itself included.
    pub(crate) fn scatter_step(command: &Command) -> usize {
        match command.keys.first().map(|keys| keys.positions) {
            Some(Positions::Range { step, .. }) => step,
            _ => 1,
        }
    }

    /// Starts a transaction of `commands` commands. The ticket alone makes it atomic.
    pub(crate) fn begin(&mut self, commands: usize) {
        self.next_unit();
        self.in_transaction = true;
        self.steps.push(Step::Begin(commands));
    }

    pub fn end(&mut self) {
        self.in_transaction = false;
        self.steps.push(Step::End);
    }

    /// Bounds one client's replies, on all shards together.
    pub(crate) fn limit_replies(&mut self, client: ClientId, allowance: Allowance) {
        self.allowances.push((client, allowance));
    }

    /// Has these upstream bytes logged once the round has run.
    pub fn relay(&mut self, bytes: &[u8], db: DbIndex) {
        self.relayed.extend_from_slice(bytes);
        self.relayed_db = db;
    }

    pub(super) fn relayed_for_log(&self) -> &[u8] {
        if self.verdict == Verdict::Ran { &self.relayed } else { &[] }
    }

    /// Writes the replies of the steps up to `until`. The last command may have blocked instead.
    pub fn answer(&mut self, until: StepIndex, reply: &mut Reply) -> Option<Arc<Waiter>> {
        let mut waiter = None;
        while self.answered < until.0 {
            match self.next_answer() {
                Step::Op(shard) => {
                    let fragment = self.returned(shard);
                    let (place, result) = fragment.next_reply();
                    waiter = result.waiter.take();
                    reply.copy_from(&fragment.replies, place);
                }
                Step::Begin(commands) => {
                    reply.formality("OK");
                    for _ in 0..commands {
                        reply.formality("QUEUED");
                    }
                    reply.array(commands);
                }
                Step::End => {}
                Step::Scatter { parts, index } => {
                    self.gather(self.scattered[index as usize].gather, parts as usize, reply);
                }
            }
        }
        waiter
    }

    /// Why the round has [`Verdict::Diverged`].
    pub(crate) fn first_error(&mut self) -> Option<String> {
        self.fragments.iter_mut().flatten().find_map(|fragment| {
            fragment.cursor = fragment.failed_replay?;
            let (place, _) = fragment.next_reply();
            Some(String::from_utf8_lossy(&fragment.replies.own_bytes(place)[1..]).trim_end().into())
        })
    }

    fn gather(&mut self, gather: Gather, parts: usize, reply: &mut Reply) {
        if gather == Gather::Array {
            reply.array(parts);
        }
        let mut sum = 0;
        for _ in 0..parts {
            let Step::Op(shard) = self.next_answer() else {
                unreachable!("parts follow a scatter")
            };
            let fragment = self.returned(shard);
            let (part, _) = fragment.next_reply();
            let replies = &fragment.replies;
            match gather {
                Gather::Array => {
                    reply.copy_from(replies, part.start.skip(b"*1\r\n".len())..part.end)
                }
                Gather::Sum => {
                    sum += parse_int(replies.own_bytes(part)[1..].trim_ascii_end()).unwrap_or(0);
                }
                Gather::Ok => {}
            }
        }
        match gather {
            Gather::Array => {}
            Gather::Sum => reply.int(sum),
            Gather::Ok => reply.ok(),
        }
    }

    /// Puts the fragments' effects into command order.
    pub(super) fn merge(&mut self) {
        let fragments =
            || self.involved.iter().filter_map(|id| self.fragments[id.index()].as_deref());
        if fragments().any(|it| it.bounced) {
            self.verdict = Verdict::Bounced;
            return;
        }
        if fragments().any(|it| it.failed_replay.is_some()) {
            self.verdict = Verdict::Diverged;
        }
        let changed = |fragment: &Fragment| fragment.results.iter().any(|result| result.changed);
        if fragments()
            .all(|it| it.effects.is_empty() && (self.scattered.is_empty() || !changed(it)))
        {
            return;
        }
        let mut index = 0;
        let mut in_transaction = false;
        let mut unit = self.effects.begin_atomic();
        let has_served = fragments().any(|it| !it.served.is_empty());
        let has_evicted = fragments().any(|it| !it.evicted.is_empty());
        while let Some(step) = self.steps.get(index).copied() {
            index += 1;
            match step {
                Step::Op(_) => _ = self.absorb(index - 1),
                Step::Begin(_) => in_transaction = true,
                Step::End => in_transaction = false,
                Step::Scatter { parts, index: request } => {
                    let parts = index..index + parts as usize;
                    index = parts.end;
                    if parts.fold(false, |changed, part| self.absorb(part) | changed) {
                        let Scattered { db, wire, .. } = &self.scattered[request as usize];
                        self.effects.log_wire(*db, &self.scattered_wire[wire.clone()]);
                    }
                }
            }
            if !in_transaction {
                if has_served {
                    self.absorb_between(|fragment| &mut fragment.served);
                }
                self.effects.end_atomic(unit);
                if has_evicted {
                    self.absorb_between(|fragment| &mut fragment.evicted);
                }
                unit = self.effects.begin_atomic();
            }
        }
        for fragment in self.fragments.iter_mut().flatten() {
            fragment.cursor = 0;
        }
    }

    /// Takes over the effects of the op at `step`. Returns whether it is a part that changed data.
    #[inline]
    fn absorb(&mut self, step: usize) -> bool {
        let Step::Op(shard) = self.steps[step] else { unreachable!("parts follow a scatter") };
        let fragment = self.fragments[shard.index()].as_deref_mut().expect("the fragment is back");
        let result = &fragment.results[fragment.cursor];
        fragment.cursor += 1;
        self.effects.absorb(&mut fragment.effects, &result.piece);
        result.changed
    }

    /// Takes over what shards did after the command or transaction that has just been absorbed.
    /// It must follow all of that, and a scattered command is logged only after its last part.
    fn absorb_between(&mut self, pieces: impl Fn(&mut Fragment) -> &mut VecDeque<(usize, Piece)>) {
        for fragment in self.fragments.iter_mut().flatten() {
            let absorbed = fragment.cursor;
            if let Some((_, piece)) = pieces(fragment).pop_front_if(|(ops, _)| *ops == absorbed) {
                self.effects.absorb(&mut fragment.effects, &piece);
            }
        }
    }

    pub(super) fn clear(&mut self) {
        for shard in std::mem::take(&mut self.involved).iter() {
            self.returned(shard).clear();
        }
        for buffer in [&mut self.relayed, &mut self.scattered_wire] {
            buffer.clear();
            buffer.shrink_to(KEPT_CAPACITY);
        }
        self.effects.clear();
        self.steps.clear();
        self.allowances.clear();
        self.scattered.clear();
        self.is_lease = false;
        self.unit = 0;
        self.answered = 0;
        self.verdict = Verdict::Ran;
    }

    #[inline]
    pub(super) fn fragment(&mut self, shard: ShardId) -> &mut Fragment {
        self.involved.insert(shard);
        self.fragments[shard.index()].get_or_insert_default()
    }

    #[inline]
    pub(super) fn returned(&mut self, shard: ShardId) -> &mut Fragment {
        self.fragments[shard.index()].as_deref_mut().expect("the fragment is back")
    }

    #[inline]
    fn next_answer(&mut self) -> Step {
        self.answered += 1;
        self.steps[self.answered - 1]
    }

    #[inline]
    fn next_unit(&mut self) -> u32 {
        self.unit += u32::from(!self.in_transaction);
        self.unit
    }
}
