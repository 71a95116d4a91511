//! One core's end of the engine: it publishes that core's rounds and runs its shard.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use smallvec::SmallVec;

use super::fragment::Fragment;
use super::order::{Next, SeatId, Ticket};
use super::{Engine, Epoch, Hold, Job, Letter, Mail, Round, SEATS_PER_CORE, unix_millis};
use crate::command::{Delivery, Environment, Shard, Shards};
use crate::log::Offset;
use crate::memory::TransitVec;
use crate::store::{ShardId, ShardSet};

pub struct Worker<R, M> {
    engine: Arc<Engine<R, M>>,
    id: ShardId,
    rules: R,
    epoch: Epoch,
    /// This core's shard, unless it is lent, held or in its berth.
    home: Shards,
    is_berthed: bool,
    /// Another core's shard, while this one runs a fragment on it.
    borrowed: Shards,
    /// The first ticket that the shard has not dealt with.
    cursor: Ticket,
    /// One for each free seat.
    #[expect(clippy::vec_box, reason = "rounds travel between cores as boxes")]
    idle_rounds: Vec<Box<Round>>,
    /// Away while in use.
    hold: Option<Box<Hold>>,
    hold_requested: bool,
    /// Under the current hold.
    has_set_rules: bool,
    granted: Option<Box<Round>>,
}

impl<R: AsRef<Environment> + Clone, M> Worker<R, M> {
    pub fn new(engine: Arc<Engine<R, M>>, id: ShardId) -> Self {
        let (epoch, rules) = engine.rules();
        let count = engine.shard_count();
        let (mut home, mut hold) = (Shards::none_of(count), Hold::new(Shards::none_of(count)));
        home.put(Shard::new(id, rules.as_ref().settings.databases));
        if count == 1 {
            hold.baton = engine.order.acquire(Ticket::default(), |_, _| ());
        }
        let seats = (0..SEATS_PER_CORE).map(|seat| SeatId(id.index() * SEATS_PER_CORE + seat));
        Self {
            id,
            rules,
            epoch,
            home,
            is_berthed: false,
            borrowed: Shards::none_of(count),
            cursor: Ticket::default(),
            idle_rounds: seats.map(|seat| Round::new(id, seat, count)).collect(),
            hold: Some(hold),
            hold_requested: false,
            has_set_rules: false,
            granted: None,
            engine,
        }
    }

    /// Whether this is the only core, which needs no rounds.
    #[inline]
    pub fn is_alone(&self) -> bool {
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
    pub fn set_rules(&mut self, hold: &Hold, rules: R) {
        assert!(hold.is_full(), "rules change only while every shard stands still");
        self.engine.set_rules(rules);
        self.has_set_rules = true;
    }

    /// Whether a seat is free for a round. One is kept back for a hold.
    pub fn can_open(&self) -> bool {
        self.idle_rounds.len() > usize::from(!self.hold_requested) && !self.engine.is_congested()
    }

    pub fn open(&mut self) -> Option<Box<Round>> {
        if self.can_open() { self.idle_rounds.pop() } else { None }
    }

    /// Gives the round a ticket. It comes back as [`Mail::Retired`].
    pub fn publish(&mut self, mut round: Box<Round>, admitted: Epoch) {
        if round.involved.is_empty() {
            round.fragment(self.id);
        }
        let (involved, epoch) = (round.involved, (!round.holds).then_some(admitted));
        let is_brief = round.is_brief();
        let mut parts = SmallVec::<[_; 16]>::new();
        for shard in involved.iter() {
            let mut fragment = round.fragments[shard.index()].take().unwrap_or_default();
            fragment.epoch = epoch;
            fragment.allowances.clone_from(&round.allowances);
            parts.push((shard.index(), fragment));
        }
        let seat = round.seat;
        self.engine.order.publish(seat, parts.into_iter(), round, unix_millis);
        // Those that must run their own fragments start first.
        let mut sleeping = ShardSet::default();
        for shard in involved.iter().filter(|shard| *shard != self.id) {
            if is_brief && self.engine.berths[shard.index()].is_free() {
                sleeping.insert(shard);
            } else {
                self.engine.mailboxes[shard.index()].rouse();
            }
        }
        for shard in sleeping.iter() {
            if !self.run_for(shard, seat) {
                self.engine.mailboxes[shard.index()].rouse();
            }
        }
    }

    /// Runs a sleeping core's fragment of the round in `seat`, if that is the shard's next one.
    fn run_for(&mut self, id: ShardId, seat: SeatId) -> bool {
        let berth = &self.engine.berths[id.index()];
        let Some(shard) = berth.borrow() else { return false };
        let mut cursor = berth.cursor();
        let next = self.engine.order.next_if(id.index(), &mut cursor, |next| next == seat);
        berth.set_cursor(cursor);
        let Next::Part { mut part, time, .. } = next else {
            self.engine.send_home(shard);
            return false;
        };
        self.borrowed.put(shard);
        self.run(&mut part, id, time);
        self.borrowed.drain().for_each(|shard| self.engine.send_home(shard));
        self.hand_back(part, id, seat, false);
        true
    }

    /// Takes back a round that has been answered, or was never published.
    pub fn recycle(&mut self, mut round: Box<Round>) {
        round.clear();
        self.idle_rounds.push(round);
    }

    /// Frees the buffers that idle rounds have grown. There is one for each seat and shard.
    pub fn trim_idle_rounds(&mut self) {
        for round in &mut self.idle_rounds {
            *round = Round::new(self.id, round.seat, self.home.count());
        }
    }

    /// Runs this shard's fragments, in ticket order, until there is none or the shard is lent.
    /// Then helps to log rounds. Returns whether it did anything.
    ///
    /// Rounds that are published meanwhile wait for the next call. Other cores can keep one shard
    /// busy without a pause, and its core has connections and timers too.
    pub fn run_fragments(&mut self) -> bool {
        let (mut worked, horizon) = (false, self.engine.order.horizon());
        while self.cursor < horizon && !self.home.held().is_empty() {
            let (mut fragment, seat, time) =
                match self.engine.order.next(self.id.index(), &mut self.cursor) {
                    Next::Part { part, seat, time } => (part, seat, time),
                    Next::Nothing => break,
                    Next::Imminent => {
                        // The publisher may have lost its CPU, perhaps to this very thread.
                        std::thread::yield_now();
                        break;
                    }
                };
            self.run(&mut fragment, self.id, time);
            self.hand_back(fragment, self.id, seat, self.cursor < horizon);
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
            // Rules change under a full hold, which has a ticket. So all shards of a round compare
            // with the same epoch, and either all run their fragments or none does.
            Some(admitted) if admitted != epoch => fragment.bounced = true,
            Some(_) => fragment.run(shards, self.rules.as_ref(), now),
        }
    }

    /// Who hands back the last fragment of a round passes the round on.
    fn hand_back(&self, fragment: Box<Fragment>, shard: ShardId, seat: SeatId, is_behind: bool) {
        let Some((ticket, mut round)) = self.engine.order.hand_back(seat, shard.index(), fragment)
        else {
            return;
        };
        round.ticket = ticket;
        for shard in round.involved.iter() {
            round.fragments[shard.index()] = self.engine.order.collect(round.seat, shard.index());
        }
        if round.holds {
            self.engine.mailboxes[round.origin.index()].post(Letter::Granted(round));
        } else {
            self.engine.offer(Job::Merge(round), is_behind);
        }
    }

    pub fn can_request_hold(&self) -> bool {
        !self.hold_requested && !self.idle_rounds.is_empty() && !self.engine.is_congested()
    }

    /// Asks these shards to lend themselves. [`Worker::take_hold`] says when they have.
    pub fn request_hold(&mut self, shards: ShardSet) {
        debug_assert!(!self.hold_requested);
        self.hold_requested = true;
        if !self.is_alone()
            && let Some(mut round) = self.idle_rounds.pop()
        {
            round.holds = true;
            shards.iter().for_each(|shard| _ = round.fragment(shard));
            self.publish(round, self.epoch);
        }
    }

    /// The requested hold, once it is granted. Read the mail before using it: all that earlier
    /// rounds have sent to this core has arrived by then, if the hold is full.
    pub fn take_hold(&mut self) -> Option<Box<Hold>> {
        if self.is_alone() {
            let mut hold = self.hold.take_if(|_| self.hold_requested)?;
            std::mem::swap(&mut hold.shards, &mut self.home);
            hold.advance_clock(unix_millis());
            return Some(hold);
        }
        let round = self.granted.as_ref()?;
        let mut baton = None;
        if round.involved.len() == self.home.count() {
            baton = self.engine.take_sequencer(round.ticket);
            if baton.is_none() {
                // Rounds before this one are still on their way into the log.
                if !self.engine.do_jobs() {
                    std::thread::yield_now();
                }
                return None;
            }
        }
        let (mut hold, mut round) = (self.hold.take()?, self.granted.take()?);
        for shard in round.involved.iter() {
            hold.shards.put(round.returned(shard).lent.take().expect("each shard has lent itself"));
        }
        // Each shard's clock stands at the round's time.
        hold.advance_clock(0);
        (hold.baton, hold.round) = (baton, Some(round));
        Some(hold)
    }

    /// Puts the effects of a full hold in the log now. Returns the log's end, and the deliveries
    /// for this core's own clients.
    pub fn commit(&mut self, hold: &mut Hold) -> (Offset, TransitVec<Delivery>) {
        let sequencer = &mut hold.baton.as_mut().expect("only a full hold can commit").state;
        sequencer.append(&hold.effects);
        let end = sequencer.end();
        let mut own = TransitVec::default();
        self.engine.dispatch(&mut hold.effects, |core, deliveries| match core == self.id {
            true => own = deliveries,
            false => self.engine.deliver(core, deliveries, end),
        });
        hold.effects.clear();
        (end, own)
    }

    /// Ends a hold; a full one must have been committed. Unless this core is alone, the hold's
    /// round comes back as [`Mail::Retired`], from the seat that is returned.
    pub fn release(&mut self, mut hold: Box<Hold>) -> Option<SeatId> {
        self.hold_requested = false;
        let has_set_rules = std::mem::take(&mut self.has_set_rules);
        let Some(mut round) = hold.round.take() else {
            std::mem::swap(&mut hold.shards, &mut self.home);
            self.hold = Some(hold);
            return None;
        };
        let (seat, baton) = (round.seat, hold.baton.take());
        std::mem::swap(&mut round.effects, &mut hold.effects);
        self.engine.finish(round);
        if let Some(baton) = baton {
            self.engine.return_sequencer(baton);
        }
        for shard in hold.shards.drain() {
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
        self.hold = Some(hold);
        self.engine.do_jobs();
        Some(seat)
    }

    /// No more than so many calls of [`Worker::next_mail`] get all that has been sent so far.
    pub fn mail_count(&self) -> usize {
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
        self.cursor = self.cursor.max(self.engine.berths[self.id.index()].cursor());
        self.home.put(shard);
    }

    /// Whether [`Worker::run_fragments`] or [`Worker::take_hold`] has something to do.
    pub fn has_work(&self) -> bool {
        let is_home = !self.home.held().is_empty();
        self.granted.is_some()
            || !self.engine.jobs.is_empty()
            || is_home && self.engine.order.is_ahead_of(self.cursor)
    }

    /// Announces a sleep, from which any new work will wake this core. Returns false if there is
    /// some already. Either way, [`Worker::get_up`] must follow.
    pub fn lie_down(&self) -> bool {
        self.engine.mailboxes[self.id.index()].lie_down() && !self.has_work()
    }

    pub fn get_up(&self) {
        self.engine.mailboxes[self.id.index()].get_up();
    }

    /// Lets other cores use this one's shard until [`Worker::reclaim_shard`]. It must have lain down,
    /// so that those who cannot borrow the shard wake it.
    pub fn leave_shard(&mut self) {
        if !self.is_alone()
            && let Some(shard) = self.home.drain().next()
        {
            self.engine.berths[self.id.index()].leave(shard, self.cursor);
            self.is_berthed = true;
        }
    }

    pub fn reclaim_shard(&mut self) {
        if std::mem::take(&mut self.is_berthed)
            && let Some(shard) = self.engine.berths[self.id.index()].reclaim()
        {
            self.welcome(shard);
        }
    }
}
