//! One core's end of the engine: it publishes that core's rounds and runs its shard.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use smallvec::SmallVec;

use super::fragment::Fragment;
use super::order::{Next, RoundSlot, Ticket};
use super::{
    Barrier, Engine, Epoch, Job, Letter, Mail, Round, SLOTS_PER_CORE, ShardLease, unix_millis,
};
use crate::command::{Delivery, Environment, Shard, Shards};
use crate::log::Offset;
use crate::memory::TransitVec;
use crate::store::{ShardId, ShardSet};

pub struct Worker<R, M> {
    engine: Arc<Engine<R, M>>,
    id: ShardId,
    rules: R,
    epoch: Epoch,
    /// This core's shard, unless it is lent, held or parked.
    home: Shards,
    is_parked: bool,
    /// Another core's shard, while this one runs a fragment on it.
    borrowed: Shards,
    /// The first ticket that the shard has not dealt with.
    cursor: Ticket,
    /// One for each free slot.
    #[expect(clippy::vec_box, reason = "rounds travel between cores as boxes")]
    idle_rounds: Vec<Box<Round>>,
    /// Away while in use.
    lease: Option<Box<ShardLease>>,
    lease_requested: bool,
    /// Under the current lease.
    has_set_rules: bool,
    granted: Option<Box<Round>>,
}

impl<R: AsRef<Environment> + Clone, M> Worker<R, M> {
    pub fn new(engine: Arc<Engine<R, M>>, id: ShardId) -> Self {
        let (epoch, rules) = engine.rules();
        let count = engine.shard_count();
        let mut home = Shards::none_of(count);
        let mut lease = ShardLease::new(Shards::none_of(count));
        home.put(Shard::new(id, rules.as_ref().settings.databases));
        if count == 1 {
            lease.token = engine.order.acquire(Ticket::default(), |_, _| ());
        }
        let slots = (0..SLOTS_PER_CORE).map(|slot| RoundSlot(id.index() * SLOTS_PER_CORE + slot));
        Self {
            id,
            rules,
            epoch,
            home,
            is_parked: false,
            borrowed: Shards::none_of(count),
            cursor: Ticket::default(),
            idle_rounds: slots.map(|slot| Round::new(id, slot, count)).collect(),
            lease: Some(lease),
            lease_requested: false,
            has_set_rules: false,
            granted: None,
            engine,
        }
    }

    /// Whether this is the only core, which needs no rounds.
    #[inline]
    pub(crate) fn is_alone(&self) -> bool {
        self.home.count() == 1
    }

    /// This core's shard, between rounds, for work that has no effects.
    pub fn shard(&mut self) -> Option<&mut Shard> {
        (!self.home.held().is_empty()).then(|| self.home.get_mut(self.id))
    }

    /// The current rules, and which edition they are.
    #[inline]
    pub fn rules(&mut self) -> (Epoch, &R) {
        if self.engine.epoch.load(Acquire) != self.epoch.0 {
            (self.epoch, self.rules) = self.engine.rules();
        }
        (self.epoch, &self.rules)
    }

    /// Replaces the rules. Rounds that were admitted under the old ones will bounce.
    pub(crate) fn set_rules(&mut self, _: &Barrier, rules: R) {
        self.engine.set_rules(rules);
        self.has_set_rules = true;
    }

    /// Whether a slot is free for a round. One is kept back for a lease.
    pub(crate) fn can_open(&self) -> bool {
        self.idle_rounds.len() > usize::from(!self.lease_requested) && !self.engine.is_congested()
    }

    pub fn open(&mut self) -> Option<Box<Round>> {
        if self.can_open() { self.idle_rounds.pop() } else { None }
    }

    /// Gives the round a ticket. It comes back as [`Mail::Retired`].
    pub fn publish(&mut self, mut round: Box<Round>, admitted: Epoch) {
        if round.involved.is_empty() {
            round.fragment(self.id);
        }
        let involved = round.involved;
        let epoch = (!round.is_lease).then_some(admitted);
        let is_brief = round.is_brief();
        let mut parts = SmallVec::<[_; 16]>::new();
        for shard in involved.iter() {
            let mut fragment = round.fragments[shard.index()].take().unwrap_or_default();
            fragment.epoch = epoch;
            fragment.allowances.clone_from(&round.allowances);
            parts.push((shard.index(), fragment));
        }
        let slot = round.slot;
        self.engine.order.publish(slot, parts.into_iter(), round, unix_millis);
        // Those that must run their own fragments start first.
        let mut sleeping = ShardSet::default();
        for shard in involved.iter().filter(|shard| *shard != self.id) {
            if is_brief && self.engine.parked[shard.index()].is_free() {
                sleeping.insert(shard);
            } else {
                self.engine.mailboxes[shard.index()].rouse();
            }
        }
        for shard in sleeping.iter() {
            if !self.run_for(shard, slot) {
                self.engine.mailboxes[shard.index()].rouse();
            }
        }
    }

    /// Runs a sleeping core's fragment of the round in `slot`, if that is the shard's next one.
    fn run_for(&mut self, id: ShardId, slot: RoundSlot) -> bool {
        let parking = &self.engine.parked[id.index()];
        let Some(shard) = parking.borrow() else { return false };
        let mut cursor = parking.cursor();
        let next = self.engine.order.next_if(id.index(), &mut cursor, |next| next == slot);
        parking.set_cursor(cursor);
        let Next::Part { mut part, time, .. } = next else {
            self.engine.send_home(shard);
            return false;
        };
        self.borrowed.put(shard);
        self.run(&mut part, id, time);
        for shard in self.borrowed.drain() {
            self.engine.send_home(shard);
        }
        self.hand_back(part, id, slot, false);
        true
    }

    /// Takes back a round that has been answered, or was never published.
    pub fn recycle(&mut self, mut round: Box<Round>) {
        round.clear();
        self.idle_rounds.push(round);
    }

    /// Frees the buffers that idle rounds have grown. There is one for each slot and shard.
    pub(crate) fn trim_idle_rounds(&mut self) {
        for round in &mut self.idle_rounds {
            *round = Round::new(self.id, round.slot, self.home.count());
        }
    }

    /// Runs this shard's fragments, in ticket order, until there is none or the shard is lent.
    /// Then helps to log rounds. Returns whether it did anything.
    ///
    /// Rounds that are published meanwhile wait for the next call. Other cores can keep one shard
    /// busy without a pause, and its core has connections and timers too.
    pub fn run_fragments(&mut self) -> bool {
        let mut worked = false;
        let horizon = self.engine.order.horizon();
        while self.cursor < horizon && !self.home.held().is_empty() {
            let (mut fragment, slot, time) =
                match self.engine.order.next(self.id.index(), &mut self.cursor) {
                    Next::Part { part, slot, time } => (part, slot, time),
                    Next::Nothing => break,
                    Next::Imminent => {
                        // The publisher may have lost its CPU, perhaps to this very thread.
                        std::thread::yield_now();
                        break;
                    }
                };
            self.run(&mut fragment, self.id, time);
            self.hand_back(fragment, self.id, slot, self.cursor < horizon);
            worked = true;
        }
        worked | self.engine.do_jobs()
    }

    fn run(&mut self, fragment: &mut Fragment, shard: ShardId, time: i64) {
        let epoch = self.rules().0;
        let shards = if shard == self.id { &mut self.home } else { &mut self.borrowed };
        let now = shards.advance_clock(time);
        match fragment.epoch {
            None => fragment.lent = shards.drain().next(),
            // Rules change under a barrier, which has a ticket. So all shards of a round compare
            // with the same epoch, and either all run their fragments or none does.
            Some(admitted) if admitted != epoch => fragment.bounced = true,
            Some(_) => fragment.run(shards, self.rules.as_ref(), now),
        }
    }

    /// Who hands back the last fragment of a round passes the round on.
    fn hand_back(&self, fragment: Box<Fragment>, shard: ShardId, slot: RoundSlot, is_behind: bool) {
        let Some((ticket, mut round)) = self.engine.order.hand_back(slot, shard.index(), fragment)
        else {
            return;
        };
        round.ticket = ticket;
        for shard in round.involved.iter() {
            round.fragments[shard.index()] = self.engine.order.collect(round.slot, shard.index());
        }
        if round.is_lease {
            self.engine.mailboxes[round.origin.index()].post(Letter::Granted(round));
        } else {
            self.engine.offer(Job::Merge(round), is_behind);
        }
    }

    pub(crate) fn can_request_lease(&self) -> bool {
        !self.lease_requested && !self.idle_rounds.is_empty() && !self.engine.is_congested()
    }

    /// Asks these shards to lend themselves. [`Worker::take_lease`] says when they have.
    pub(crate) fn request_lease(&mut self, shards: ShardSet) {
        debug_assert!(!self.lease_requested);
        self.lease_requested = true;
        if !self.is_alone()
            && let Some(mut round) = self.idle_rounds.pop()
        {
            round.is_lease = true;
            for shard in shards.iter() {
                _ = round.fragment(shard);
            }
            self.publish(round, self.epoch);
        }
    }

    /// The requested lease, once it is granted. Read the mail before using it: all that earlier
    /// rounds have sent to this core has arrived by then, if it is a barrier.
    pub(crate) fn take_lease(&mut self) -> Option<Box<ShardLease>> {
        if self.is_alone() {
            let mut lease = self.lease.take_if(|_| self.lease_requested)?;
            std::mem::swap(&mut lease.shards, &mut self.home);
            lease.advance_clock(unix_millis());
            return Some(lease);
        }
        let round = self.granted.as_ref()?;
        let mut token = None;
        if round.involved.len() == self.home.count() {
            token = self.engine.take_sequencer(round.ticket);
            if token.is_none() {
                // Rounds before this one are still on their way into the log.
                if !self.engine.do_jobs() {
                    std::thread::yield_now();
                }
                return None;
            }
        }
        let mut lease = self.lease.take()?;
        let mut round = self.granted.take()?;
        for shard in round.involved.iter() {
            lease
                .shards
                .put(round.returned(shard).lent.take().expect("each shard has lent itself"));
        }
        // Each shard's clock stands at the round's time.
        lease.advance_clock(0);
        lease.token = token;
        lease.round = Some(round);
        Some(lease)
    }

    /// Puts the effects of a barrier in the log now. Returns the log's end, and the deliveries
    /// for this core's own clients.
    pub(crate) fn commit(&mut self, barrier: &mut Barrier) -> (Offset, TransitVec<Delivery>) {
        let (sequencer, effects) = barrier.sequencer_and_effects();
        sequencer.append(effects);
        let end = sequencer.end();
        let mut own = TransitVec::default();
        self.engine.dispatch(effects, |core, deliveries| match core == self.id {
            true => own = deliveries,
            false => self.engine.deliver(core, deliveries, end),
        });
        effects.clear();
        (end, own)
    }

    /// Ends a lease; a barrier must have been committed. Unless this core is alone, the lease's
    /// round comes back as [`Mail::Retired`], from the slot that is returned.
    pub fn release(&mut self, mut lease: Box<ShardLease>) -> Option<RoundSlot> {
        self.lease_requested = false;
        let has_set_rules = std::mem::take(&mut self.has_set_rules);
        let Some(mut round) = lease.round.take() else {
            std::mem::swap(&mut lease.shards, &mut self.home);
            self.lease = Some(lease);
            return None;
        };
        let slot = round.slot;
        let token = lease.token.take();
        std::mem::swap(&mut round.effects, &mut lease.effects);
        self.engine.finish(round);
        if let Some(token) = token {
            self.engine.return_sequencer(token);
        }
        for shard in lease.shards.drain() {
            match shard.id {
                id if id == self.id => self.home.put(shard),
                // No core may sleep through one change of the rules into the next: it judges its
                // held replies by the state that each has left.
                id if has_set_rules => {
                    self.engine.mailboxes[id.index()].post(Letter::Returned(shard))
                }
                _ => self.engine.send_home(shard),
            }
        }
        self.lease = Some(lease);
        self.engine.do_jobs();
        Some(slot)
    }

    /// No more than so many calls of [`Worker::next_mail`] get all that has been sent so far.
    pub(crate) fn mail_count(&self) -> usize {
        self.engine.mailboxes[self.id.index()].len()
    }

    pub fn next_mail(&mut self) -> Option<Mail<M>> {
        loop {
            match self.engine.mailboxes[self.id.index()].take()? {
                Letter::Granted(round) => self.granted = Some(round),
                Letter::Returned(shard) => self.welcome(shard),
                Letter::Deliveries { deliveries, end, weight } => {
                    self.engine.note_delivered(weight);
                    return Some(Mail::Deliveries(deliveries, end));
                }
                Letter::Mail(mail) => return Some(mail),
            }
        }
    }

    fn welcome(&mut self, shard: Box<Shard>) {
        // Borrowers may have moved it on.
        self.cursor = self.cursor.max(self.engine.parked[self.id.index()].cursor());
        self.home.put(shard);
    }

    /// Whether [`Worker::run_fragments`] or [`Worker::take_lease`] has something to do.
    pub(crate) fn has_work(&self) -> bool {
        let is_home = !self.home.held().is_empty();
        self.granted.is_some()
            || !self.engine.jobs.is_empty()
            || is_home && self.engine.order.is_ahead_of(self.cursor)
    }

    /// Announces a sleep, from which any new work will wake this core. Returns false if there is
    /// some already. Either way, [`Worker::get_up`] must follow.
    pub(crate) fn lie_down(&self) -> bool {
        self.engine.mailboxes[self.id.index()].lie_down() && !self.has_work()
    }

    pub(crate) fn get_up(&self) {
        self.engine.mailboxes[self.id.index()].get_up();
    }

    /// Lets other cores use this one's shard until [`Worker::unpark_shard`]. It must have lain down,
    /// so that those who cannot borrow the shard wake it.
    pub(crate) fn park_shard(&mut self) {
        if !self.is_alone()
            && let Some(shard) = self.home.drain().next()
        {
            self.engine.parked[self.id.index()].leave(shard, self.cursor);
            self.is_parked = true;
        }
    }

    pub(crate) fn unpark_shard(&mut self) {
        if std::mem::take(&mut self.is_parked)
            && let Some(shard) = self.engine.parked[self.id.index()].reclaim()
        {
            self.welcome(shard);
        }
    }
}
