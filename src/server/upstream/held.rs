//! Applying the stream under a full hold, one unit after the other, as a single shard does.

use super::vetting::Vetted;
use super::{Halt, Progress, TURN_COMMANDS};
use crate::command::{Flags, Novelty, Outcome};
use crate::engine::Hold;
use crate::resp::Args;
use crate::server::Core;
use crate::server::batch::Batch;
use crate::server::client::Client;
use crate::server::inline::Stop;

/// After a unit that needs a hold, rounds resume once so many requests in a row could have joined
/// one. Going back and forth for fewer costs more than it gains.
const REQUESTS_BEFORE_ROUNDS: usize = 256;

impl Core {
    /// Applies one turn's worth of the stream.
    pub(in crate::server) fn apply_upstream(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
    ) -> Stop {
        if !hold.is_full() {
            return Stop::Needs(self.all_shards());
        }
        let mut batch = std::mem::take(&mut self.batch);
        let mut stop = Stop::Yielded;
        for _ in 0..TURN_COMMANDS / Batch::USUAL {
            if let Err(reason) = self.read_units(client, &mut batch, Batch::USUAL) {
                stop = reason;
                break;
            }
            self.apply_batch(client, hold, &batch);
        }
        self.batch = batch;
        stop
    }

    /// Runs the batch's units up to one that fails, and logs those that ran.
    fn apply_batch(&mut self, client: &mut Client, hold: &mut Hold, batch: &Batch) {
        batch.prefetch(&hold.shards, client.db);
        let rules = self.rules.clone();
        let input = std::mem::take(&mut client.input);
        let mut progress = Progress::default();
        // A transaction that fails may leave another database selected than the log does.
        let mut db = client.db;
        let result = self.vetter(&rules.env).units(batch, input.unread()).try_for_each(|vetted| {
            let mut vetted = vetted?;
            self.apply_unit(client, hold, &mut vetted, batch, input.unread())?;
            progress.pass(&vetted, 0);
            db = client.db;
            client.skim.stays_held_for = if vetted.may_join_round() {
                client.skim.stays_held_for.saturating_sub(vetted.unit.commands.len())
            } else {
                REQUESTS_BEFORE_ROUNDS
            };
            Ok::<_, Halt>(())
        });
        hold.context(&self.rules.env).stop_timing();

        let sequencer = hold.sequencer();
        if !progress.novelty.is_empty() {
            let end = sequencer.end() + progress.consumed as u64;
            self.shared.replication.note_novelty(progress.novelty, end);
        }
        sequencer.relay(&input.unread()[..progress.consumed], db);
        client.input = input;
        self.applied(client, &progress);
        if let Err(halt) = result {
            sequencer.has_diverged |= halt.diverged;
            self.halt(client, halt);
        }
    }

    /// Adds to the unit's novelty what only running it reveals.
    #[inline]
    fn apply_unit(
        &mut self,
        client: &mut Client,
        hold: &mut Hold,
        vetted: &mut Vetted<'_>,
        batch: &Batch,
        input: &[u8],
    ) -> Result<(), Halt> {
        let atomic = hold.effects.begin_atomic();
        let mut args = Args::new();
        for (index, (frame, command)) in vetted.commands().enumerate() {
            batch.request(frame, input).args_into(&mut args);
            let hash = frame.key.map(|(hash, _)| hash);
            let outcome = self.execute(client, hold, command, &args, None, hash);
            client.reply.clear();
            if std::mem::take(&mut hold.effects.hides_field_expiry) {
                vetted.novelty |= Novelty::RECENT;
            }
            if let Outcome::Failed(error) = outcome {
                let diverged = index > 0 || command.is(Flags::RUNS_SCRIPT);
                return Err(Halt { diverged, ..Halt::before(&args, &error) });
            }
        }
        self.finish_command(client, hold, atomic);
        Ok(())
    }
}
