//! Where a command runs: on this core alone, in a round, or on leased shards.

use super::Executor;
use super::batch::Frame;
use super::registry::{Requires, Run};
use crate::command::{Command, Flags, Gather, arg};
use crate::engine::Round;
use crate::server::conn::Client;
use crate::store::{DbIndex, Key, KeyHash, ShardId, ShardSet};

/// A round copies each request, and its effects once more. For one as large as this, it is cheaper
/// that the shard comes to the request.
const TOO_LARGE_FOR_ROUND: usize = 128 << 10;

#[derive(Clone, Copy, Debug)]
pub(super) enum Place {
    /// It needs no shard.
    Local,
    Round(Route),
    /// It needs a lease of these shards; of any one, if the set is empty.
    Lease(ShardSet),
}

/// How a command joins a round.
#[derive(Clone, Copy, Debug)]
pub(super) enum Route {
    /// With the hash of its first key.
    Shard(ShardId, Option<KeyHash>),
    Scatter(Gather),
    Broadcast(Gather),
    Select(DbIndex),
}

impl Executor {
    /// `frame` is given if the command may join a round. Only what has no effect on this core does,
    /// so that a round which bounces leaves nothing to undo.
    #[inline]
    pub(super) fn place(
        &self,
        client: &Client,
        command: &Command,
        args: &[&[u8]],
        frame: Option<&Frame>,
    ) -> Place {
        if self.is_monitored() {
            return Place::Lease(self.all_shards());
        }
        if command.handler.is_some()
            && let Some(frame) = frame.filter(|frame| frame.size() < TOO_LARGE_FOR_ROUND)
            && let Some(route) = self.route(command, frame, args)
        {
            return Place::Round(route);
        }
        match self.shared.commands.run(command) {
            None => Place::Lease(self.shards_for(command, args)),
            Some(Run::Local(_) | Run::Service(Requires::Nothing)) => Place::Local,
            Some(Run::Barrier(_) | Run::Service(Requires::Barrier)) => {
                Place::Lease(self.all_shards())
            }
            Some(Run::Leased(reach, _)) => Place::Lease(reach(self, client, command, args)),
        }
    }

    #[inline]
    fn route(&self, command: &Command, frame: &Frame, args: &[&[u8]]) -> Option<Route> {
        if let Some((hash, shard)) = frame.key
            && command.has_one_key
            && self.rules.spanned.is_none()
        {
            return Some(Route::Shard(shard, Some(hash)));
        }
        if command.id == self.shared.commands.select {
            return arg::db(args[1], self.rules.settings()).ok().map(Route::Select);
        }
        let shards = self.shards_for(command, args);
        if shards.len() <= 1 {
            let shard = shards.iter().next().unwrap_or(self.id);
            return Some(Route::Shard(shard, frame.key.map(|key| key.0)));
        }
        if command.keys.is_empty() {
            return command
                .gather
                .filter(|_| !self.rules.env.times_each_call())
                .map(Route::Broadcast);
        }
        let has_whole_parts = (args.len() - 1).is_multiple_of(Round::scatter_step(command));
        // The slow log must see a command whole, if it is likely to list it.
        let may_split = has_whole_parts
            && !self.rules.env.times_each_call()
            && !self.writes_spanned_key(command, args);
        command.gather.filter(|_| may_split).map(Route::Scatter)
    }

    /// The shards of a command's keys, or all if it reaches further or may have to serve a client
    /// that waits across shards.
    pub(super) fn shards_for(&self, command: &Command, args: &[&[u8]]) -> ShardSet {
        if command.needs_all_shards(args) || self.writes_spanned_key(command, args) {
            return self.all_shards();
        }
        let count = self.core_count();
        let shards: ShardSet =
            command.keys_in(args).map(|(key, _)| Key::new(key).shard(count)).collect();
        // If it blocks, its keys join `Rules::spanned`, which takes a barrier.
        if command.is(Flags::BLOCKING) && shards.len() > 1 { self.all_shards() } else { shards }
    }

    fn writes_spanned_key(&self, command: &Command, args: &[&[u8]]) -> bool {
        let spanned = self.rules.spanned.as_ref().filter(|_| !command.is(Flags::READONLY));
        spanned
            .is_some_and(|it| command.keys_in(args).any(|(key, _)| it.contains(Key::new(key).hash)))
    }

    /// While anyone monitors, every command runs at a barrier: that gives its line an exact place in
    /// the one order. Those that end a busy script cannot have one.
    #[inline]
    fn is_monitored(&self) -> bool {
        !self.rules.monitors.is_empty() && self.rules.busy.is_none()
    }
}
