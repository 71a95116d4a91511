//! A rendezvous: shards that have lent themselves to one core, at one ticket.

use super::order::Baton;
use super::{Round, Sequencer};
use crate::command::{Context, Effects, Environment, Shards};

/// Whoever has a hold runs commands on its shards directly, as a single-threaded server would.
///
/// A *full* hold has every shard and the sequencer: all earlier rounds are in the log, and no
/// later one has begun. The only core of a server with one shard can always have one, for free.
pub struct Hold {
    pub shards: Shards,
    /// What has been done under this hold and not yet committed.
    pub effects: Effects,
    /// Unix milliseconds.
    pub now: i64,
    pub(super) baton: Option<Box<Baton<Sequencer>>>,
    pub(super) round: Option<Box<Round>>,
}

impl Hold {
    pub(super) fn new(shards: Shards) -> Box<Self> {
        Box::new(Self { shards, effects: Effects::default(), now: 0, baton: None, round: None })
    }

    pub fn is_full(&self) -> bool {
        self.baton.is_some()
    }

    #[inline]
    pub fn context<'a>(&'a mut self, env: &'a Environment) -> Context<'a> {
        Context::new(env, &mut self.shards, &mut self.effects, self.now)
    }

    /// Under a full hold. Commit first, if the log's end must name the data.
    pub fn sequencer(&mut self) -> &mut Sequencer {
        &mut self.baton.as_mut().expect("only a full hold has the sequencer").state
    }

    /// Moves time on, between two commands.
    pub fn advance_clock(&mut self, now: i64) {
        self.now = self.shards.advance_clock(now);
    }
}
