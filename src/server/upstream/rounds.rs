//! Applying the stream in rounds, on all cores.
//!
//! The shards of a round do not wait for each other, so what follows a write runs whether or not
//! that fails. Only units that cannot fail join a round, therefore.

use smallvec::SmallVec;

use super::framing::{Framer, Front};
use super::vetting::Vetted;
use super::{Halt, Progress, TURN_COMMANDS};
use crate::engine::{Round, Verdict};
use crate::server::Core;
use crate::server::batch::Batch;
use crate::server::client::Client;
use crate::server::inline::Stop;
use crate::server::spread::Share;

/// How many requests are read at once. Those after a unit that needs a hold are read in vain.
const BATCH_REQUESTS: usize = 4 * Batch::USUAL;

impl Core {
    /// Adds as much of the stream to a round as can join one.
    pub(in crate::server) fn spread_upstream(
        &mut self,
        client: &mut Client,
        round: &mut Round,
    ) -> Result<Share, Stop> {
        let mut batch = std::mem::take(&mut self.batch);
        let share = if client.skim.stays_held_for > 0 {
            self.read_units(client, &mut batch, 1).and(Err(Stop::Needs(self.all_shards())))
        } else {
            self.read_units(client, &mut batch, BATCH_REQUESTS)
                .and_then(|()| self.fill_round(client, round, &mut batch))
        };
        self.batch = batch;
        share
    }

    /// `batch` has the first units.
    fn fill_round(
        &self,
        client: &mut Client,
        round: &mut Round,
        batch: &mut Batch,
    ) -> Result<Share, Stop> {
        let (vetter, reading) = (self.vetter(&self.rules.env), self.reading(client));
        let mut share = Share::new(round, client.db);
        let mut progress = Progress::default();
        'round: loop {
            let start = progress.consumed;
            let input = &client.input.unread()[start..];
            for vetted in vetter.units(batch, input) {
                // What halts the stream is met again under the hold, once all before it has run.
                let Ok(vetted) = vetted else { break 'round };
                if !self.join(client, round, &mut share, &vetted, batch, input) {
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
        if progress.consumed == 0 {
            return Err(Stop::Needs(self.all_shards()));
        }
        round.relay(&client.input.unread()[..progress.consumed], share.db);
        share.consumed = progress.consumed;
        client.skim.in_flight = progress;
        Ok(share.ending_at(round))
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
        for (frame, command) in vetted.commands() {
            let request = batch.request(frame, input);
            let Some(route) = self.route_of(command, frame, &request.args()) else { return false };
            routes.push(route);
        }
        if vetted.unit.is_transaction {
            round.begin(0);
        }
        for ((frame, command), &route) in vetted.commands().zip(&routes) {
            let request = batch.request(frame, input);
            self.add(round, share, client, client.caller, route, command, request);
        }
        if vetted.unit.is_transaction {
            round.end();
        }
        true
    }

    pub(in crate::server) fn upstream_round_ran(
        &mut self,
        client: &mut Client,
        round: &mut Round,
        share: &Share,
    ) {
        client.reply.clear();
        let progress = std::mem::take(&mut client.skim.in_flight);
        if round.verdict == Verdict::Diverged {
            // Only a command that was wrongly declared infallible leads here.
            let reason = round.first_error().unwrap_or_default();
            return self.halt(client, Halt { reason, diverged: true });
        }
        client.db = share.db;
        self.applied(client, &progress);
    }
}
