//! How a round that has run gets into the log.
//!
//! ```text
//!  merge ──▶ reserve ──▶ copy ──▶ publish and retire
//!  any core  in order    any core  in order
//! ```
//!
//! The steps in ticket order take no time for each command, so they do not limit many cores. The
//! others are [`Job`]s. They cannot be left to the last shard that finishes a round: that would
//! make it the last to finish the next one too, until it did them all.

use super::order::{CombinerToken, Ticket};
use super::{Engine, Letter, Mail, Round, SLOTS_PER_CORE, Sequencer, Survey, Verdict};

pub(super) enum Job {
    Merge(Box<Round>),
    Copy(Box<Round>),
}

impl<R: Clone, M> Engine<R, M> {
    /// Queues a job, after which the caller must [`Engine::do_jobs`]. If it has other work first,
    /// help is woken: the round's own core, which waits for it in any case, or else the one after.
    pub(super) fn offer(&self, job: Job, has_other_work: bool) {
        let (Job::Merge(round) | Job::Copy(round)) = &job;
        let origin = round.origin.index();
        self.jobs.push(job);
        if has_other_work && !self.mailboxes[origin].rouse() {
            self.mailboxes[(origin + 1) % self.shard_count()].rouse();
        }
    }

    /// Returns whether there were any.
    pub(super) fn do_jobs(&self) -> bool {
        // Enough for all rounds in flight. Others may queue more without a pause.
        let most = 2 * SLOTS_PER_CORE * self.shard_count();
        let mut worked = false;
        for job in std::iter::from_fn(|| self.jobs.pop()).take(most) {
            match job {
                Job::Merge(mut round) => {
                    round.merge();
                    self.finish(round);
                }
                Job::Copy(round) => self.copy(round),
            }
            worked = true;
        }
        worked
    }

    /// Takes a round whose effects are in command order. It may queue jobs.
    pub(super) fn finish(&self, mut round: Box<Round>) {
        round.survey = Survey::of(&round.effects);
        self.order.finish(round.ticket, round, self.reserve());
    }

    /// Takes the sequencer, if all rounds before `ticket` have retired. It may queue jobs.
    pub(super) fn take_sequencer(&self, ticket: Ticket) -> Option<Box<CombinerToken<Sequencer>>> {
        let is_quiet = self.retiring.has_reached(ticket, |(), round| self.retire(round));
        is_quiet.then(|| self.order.acquire(ticket, self.reserve()))?
    }

    /// It may queue jobs.
    pub(super) fn return_sequencer(&self, token: Box<CombinerToken<Sequencer>>) {
        let end = token.state.end();
        self.order.release(token, self.reserve());
        self.nudge_followers(end);
    }

    fn reserve(&self) -> impl FnMut(&mut Sequencer, Box<Round>) {
        let mut has_queued = false;
        move |sequencer, mut round| {
            sequencer.has_diverged |= round.verdict == Verdict::Diverged;
            let relayed = (round.relayed_for_log(), round.relayed_db);
            round.reservation = sequencer.reserve(&round.effects, round.survey, relayed);
            round.end = sequencer.end();
            match round.reservation {
                Some(_) => self.offer(Job::Copy(round), std::mem::replace(&mut has_queued, true)),
                None => self.line_up_to_retire(round),
            }
        }
    }

    fn copy(&self, mut round: Box<Round>) {
        let mut reservation = round.reservation.take().expect("it has a place in the log");
        reservation.fill(round.effects.stream());
        reservation.fill(round.relayed_for_log());
        round.reservation = Some(reservation);
        self.line_up_to_retire(round);
    }

    fn line_up_to_retire(&self, round: Box<Round>) {
        self.retiring.join(round.ticket, round, |(), round| self.retire(round));
    }

    fn retire(&self, mut round: Box<Round>) {
        if let Some(reservation) = round.reservation.take() {
            reservation.publish();
            self.nudge_followers(round.end);
        }
        let mut parcels = Vec::new();
        let end = round.end;
        self.dispatch(&mut round.effects, |core, deliveries| parcels.push((core, deliveries)));
        // A client gets its own replies before the messages that they caused.
        self.mailboxes[round.origin.index()].post(Letter::Mail(Mail::Retired(round)));
        for (core, deliveries) in parcels {
            self.deliver(core, deliveries, end);
        }
    }
}
