//! Shards that have lent themselves to one core, at one ticket.

use std::ops::{Deref, DerefMut};

use super::order::CombinerToken;
use super::{Round, Sequencer};
use crate::command::{Context, Effects, Environment, Shards};

/// Whoever has a lease runs commands on its shards directly, as a single-threaded server would.
pub struct ShardLease {
    pub shards: Shards,
    /// What has been done under this lease and not yet committed.
    pub effects: Effects,
    /// Unix milliseconds.
    pub now: i64,
    /// The sequencer's, if it has every shard.
    pub(super) token: Option<Box<CombinerToken<Sequencer>>>,
    pub(super) round: Option<Box<Round>>,
}

/// A lease that has every shard and the sequencer: all earlier rounds are in the log, and no later
/// one has begun. The only core of a server with one shard can always have one, for free.
pub struct Barrier<'a>(&'a mut ShardLease);

impl ShardLease {
    pub(super) fn new(shards: Shards) -> Box<Self> {
        Box::new(Self { shards, effects: Effects::default(), now: 0, token: None, round: None })
    }

    #[inline]
    pub(crate) fn is_barrier(&self) -> bool {
        self.token.is_some()
    }

    #[inline]
    pub(crate) fn barrier(&mut self) -> Option<Barrier<'_>> {
        self.is_barrier().then_some(Barrier(self))
    }

    #[inline]
    pub(crate) fn context<'a>(&'a mut self, env: &'a Environment) -> Context<'a> {
        Context::new(env, &mut self.shards, &mut self.effects, self.now)
    }

    /// Moves time on, between two commands.
    pub(crate) fn advance_clock(&mut self, now: i64) {
        self.now = self.shards.advance_clock(now);
    }
}

impl Barrier<'_> {
    /// Commit first, if the log's end must name the data.
    #[inline]
    pub fn sequencer(&mut self) -> &mut Sequencer {
        self.sequencer_and_effects().0
    }

    #[inline]
    pub(super) fn sequencer_and_effects(&mut self) -> (&mut Sequencer, &mut Effects) {
        let token =
            self.0.token.as_mut().expect("a barrier is made only of a lease with the token");
        (&mut token.state, &mut self.0.effects)
    }
}

impl Deref for Barrier<'_> {
    type Target = ShardLease;

    #[inline]
    fn deref(&self) -> &ShardLease {
        self.0
    }
}

impl DerefMut for Barrier<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut ShardLease {
        self.0
    }
}
