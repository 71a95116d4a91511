//! Applying the stream at a barrier, one unit after the other, as a single shard does.

use super::vetting::Vetted;
use super::{Halt, Progress, TURN_COMMANDS};
use crate::command::{CompatFlags, Flags, Outcome};
use crate::engine::Barrier;
use crate::resp::Args;
use crate::server::conn::{Client, Stop};
use crate::server::exec::batch::Batch;
use crate::server::exec::{Executor, Services};

/// After a unit that needs a barrier, rounds resume once so many requests in a row could have joined
/// one. Going back and forth for fewer costs more than it gains.
const REQUESTS_BEFORE_ROUNDS: usize = 256;

impl Executor {
    /// Applies one turn's worth of the stream.
    pub(crate) fn apply_upstream(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        barrier: &mut Barrier,
    ) -> Stop {
        let mut batch = std::mem::take(&mut self.batch);
        let mut stop = Stop::Yielded;
        for _ in 0..TURN_COMMANDS / Batch::USUAL {
            if let Err(reason) = self.read_units(client, &mut batch, Batch::USUAL) {
                stop = reason;
                break;
            }
            self.apply_batch(services, client, barrier, &batch);
        }
        self.batch = batch;
        stop
    }

    /// Runs the batch's units up to one that fails, and logs those that ran.
    fn apply_batch(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        barrier: &mut Barrier,
        batch: &Batch,
    ) {
        batch.prefetch(&barrier.shards, client.session.db);
        let rules = self.rules.clone();
        let input = std::mem::take(&mut client.input);
        let mut progress = Progress::default();
        // A transaction that fails may leave another database selected than the log does.
        let mut db = client.session.db;
        let result = self.vetter(&rules.env).units(batch, input.unread()).try_for_each(|vetted| {
            let mut vetted = vetted?;
            self.apply_unit(services, client, barrier, &mut vetted, batch, input.unread())?;
            progress.pass(&vetted, 0);
            db = client.session.db;
            self.upstream.stays_serial_for = if vetted.may_join_round() {
                self.upstream.stays_serial_for.saturating_sub(vetted.unit.commands.len())
            } else {
                REQUESTS_BEFORE_ROUNDS
            };
            Ok::<_, Halt>(())
        });
        barrier.context(&self.rules.env).stop_timing();

        let sequencer = barrier.sequencer();
        if !progress.compat.is_empty() {
            let end = sequencer.end() + progress.consumed as u64;
            sequencer.marks.note_compat(progress.compat, end);
        }
        sequencer.relay(&input.unread()[..progress.consumed], db);
        client.input = input;
        self.applied(client, &progress);
        if let Err(halt) = result {
            sequencer.has_diverged |= halt.diverged;
            self.halt(client, halt);
        }
    }

    /// Adds to the unit's compatibility flags what only running it reveals.
    #[inline(always)]
    fn apply_unit(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        barrier: &mut Barrier,
        vetted: &mut Vetted<'_>,
        batch: &Batch,
        input: &[u8],
    ) -> Result<(), Halt> {
        let atomic = barrier.effects.begin_atomic();
        let mut args = Args::new();
        for (index, (frame, command)) in vetted.commands().enumerate() {
            batch.request(frame, input).args_into(&mut args);
            let hash = frame.key.map(|(hash, _)| hash);
            let outcome = self.run(services, client, barrier, command, &args, (None, hash));
            client.reply.clear();
            if std::mem::take(&mut barrier.effects.expires_fields) {
                vetted.compat |= CompatFlags::RECENT;
            }
            if let Outcome::Failed(error) = outcome {
                let diverged = index > 0 || command.is(Flags::RUNS_SCRIPT);
                return Err(Halt { diverged, ..Halt::before(&args, &error) });
            }
        }
        self.finish_unit(services, client, barrier, atomic);
        Ok(())
    }
}
