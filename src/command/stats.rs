//! What one shard counts. INFO adds up all shards'.

use super::{Command, Outcome};

#[derive(Clone, Debug, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub failed: u64,
}

#[derive(Debug, Default)]
pub struct Stats {
    /// Indexed by [`super::CommandId`], as far as commands have run.
    pub commands: Vec<CommandStats>,
    pub keyspace_hits: u64,
    pub keyspace_misses: u64,
    pub expired_keys: u64,
    pub evicted_keys: u64,
    pub expired_fields: u64,
    /// Changes to the data since the start. Never reset: save points compare it.
    pub changes: u64,
}

impl Stats {
    #[inline]
    pub fn record(&mut self, command: &Command, outcome: &Outcome) {
        if command.id.index() >= self.commands.len() {
            self.commands.resize_with(command.id.index() + 1, CommandStats::default);
        }
        let stats = &mut self.commands[command.id.index()];
        stats.calls += 1;
        stats.failed += u64::from(matches!(outcome, Outcome::Failed));
    }
}
