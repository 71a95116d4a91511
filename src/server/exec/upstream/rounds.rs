//! Applying the stream in rounds, on all cores.
//!
//! The shards of a round do not wait for each other, so what follows a write runs whether or not
//! that fails. Only units that cannot fail join a round, therefore.

use smallvec::SmallVec;

use super::framing::{Framer, Front};
use super::vetting::Vetted;
use super::{Halt, Progress, TURN_COMMANDS};
use crate::engine::{Round, Verdict};
use crate::resp::Args;
use crate::server::conn::{Client, Stop};
use crate::server::exec::Executor;
use crate::server::exec::batch::Batch;
use crate::server::exec::place::Place;
use crate::server::exec::rounds::Share;

/// How many requests are read at once. Those after a unit that needs a barrier are read in vain.
const BATCH_REQUESTS: usize = 4 * Batch::USUAL;

impl Executor {
    /// Adds as much of the stream to a round as can join one.
    pub(in crate::server::exec) fn fill_from_upstream(
        &mut self,
        client: &mut Client,
        round: &mut Round,
        share: &mut Share,
    ) -> Stop {
        let mut batch = std::mem::take(&mut self.batch);
        let may_join = self.upstream.stays_serial_for == 0;
        let read = self.read_units(client, &mut batch, if may_join { BATCH_REQUESTS } else { 1 });
        if read.is_ok() && may_join {
            self.upstream.in_flight = self.fill_round(client, round, share, &mut batch);
        }
        self.batch = batch;
        read.err().unwrap_or(Stop::Needs(self.all_shards()))
    }

    /// `batch` has the first units.
    fn fill_round(
        &self,
        client: &Client,
        round: &mut Round,
        share: &mut Share,
        batch: &mut Batch,
    ) -> Progress {
        let vetter = self.vetter(&self.rules.env);
        let reading = self.reading(client);
        let mut progress = Progress::default();
        'round: loop {
            let start = progress.consumed;
            let input = &client.input.unread()[start..];
            for vetted in vetter.units(batch, input) {
                // What halts the stream is met again under the barrier, once all before it has run.
                let Ok(vetted) = vetted else { break 'round };
                if !self.join(client, round, share, &vetted, batch, input) {
                    break 'round;
                }
                progress.pass(&vetted, start);
            }
            let rest = &client.input.unread()[progress.consumed..];
            if progress.requests >= TURN_COMMANDS {
                break;
            }
            let next =
                Framer::default().read(rest, batch, &reading, vetter.delimiters, BATCH_REQUESTS);
            if !matches!(next, Ok(Front::Units)) {
                break;
            }
        }
        if progress.consumed > 0 {
            let db = share.db.unwrap_or(client.session.db);
            round.relay(&client.input.unread()[..progress.consumed], db);
            share.consumed = progress.consumed;
        }
        progress
    }

    /// Adds all of a unit to the round, or returns false.
    #[inline]
    fn join(
        &self,
        client: &Client,
        round: &mut Round,
        share: &mut Share,
        vetted: &Vetted<'_>,
        batch: &Batch,
        input: &[u8],
    ) -> bool {
        if !vetted.may_join_round() {
            return false;
        }
        let mut routes = SmallVec::<[_; 4]>::new();
        let mut args = Args::new();
        for (frame, command) in vetted.commands() {
            batch.request(frame, input).args_into(&mut args);
            let place = self.place(client, command, &args, Some(frame));
            let Place::Round(route) = place else { return false };
            routes.push(route);
        }
        if vetted.unit.is_transaction {
            round.begin(0);
        }
        for ((frame, command), &route) in vetted.commands().zip(&routes) {
            let request = batch.request(frame, input);
            share.add(round, (self.id, client, client.session.caller), route, command, request);
        }
        if vetted.unit.is_transaction {
            round.end();
        }
        true
    }

    pub(in crate::server::exec) fn upstream_round_ran(
        &mut self,
        client: &mut Client,
        round: &mut Round,
        share: &Share,
    ) {
        client.reply.clear();
        let progress = std::mem::take(&mut self.upstream.in_flight);
        if round.verdict == Verdict::Diverged {
            // Only a command that was wrongly declared infallible leads here.
            let reason = round.first_error().unwrap_or_default();
            return self.halt(client, Halt { reason, diverged: true });
        }
        client.session.db = share.db.unwrap_or(client.session.db);
        self.applied(client, &progress);
    }
}
