//! Keeping within `maxmemory`: when to evict, and when to refuse.
//!
//! A command that may take memory and finds the limit passed first makes room under a full hold,
//! so the policy chooses among the keys of all shards. Whether it then runs is settled before it
//! joins a round: a command that spans shards cannot be refused half way.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Core;
use super::admission::{Demands, Denial};
use super::client::{Client, Wait};
use super::rules::Role;
use crate::command::evictor::Evictor;
use crate::command::{Command, Error, Flags};
use crate::config::MaxmemoryPolicy;
use crate::engine::{Hold, SEATS_PER_CORE};
use crate::memory;
use crate::store::reclaim;

pub const OUT_OF_MEMORY: Error =
    Error::new("OOM command not allowed when used memory > 'maxmemory'.");

/// The longest that evicting keeps the shards from their clients at a stretch.
const SLICE: Duration = Duration::from_micros(500);
const EVICTIONS_PER_CLOCK_READING: usize = 16;

/// With several shards, eviction goes below the limit by this share of it, up to `MAX_SLACK`. Many
/// writes then run in rounds before the next needs a full hold.
const SLACK_DIVISOR: usize = 128;
const MAX_SLACK: usize = 256 * 1024;

/// What the commands of one round may take even when memory is nearly full.
const LEAST_ROUND_ROOM: usize = 256 * 1024;

/// How an attempt to make room ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Room {
    /// There is enough, or there are more keys to evict in the next slice.
    Made,
    /// Memory is being freed in the background, and that may be enough.
    Coming,
    /// The policy has nothing left to evict, or evicting frees nothing.
    Lacking,
}

#[derive(Debug, Default)]
pub struct Eviction {
    evictor: Evictor,
    /// Set while a command is looked at again, after room was made for it.
    attempt: Option<Room>,
    /// Whether clients have been postponed for `Room::Coming`.
    has_postponed: bool,
    /// Whether a slice in the background waits for its hold.
    slice_is_due: bool,
}

impl Core {
    /// Whether a script that starts now must not take more memory.
    pub fn is_out_of_memory(&self) -> bool {
        self.is_over_limit() && self.shared.nothing_to_evict.load(Relaxed)
    }

    #[inline]
    fn is_over_limit(&self) -> bool {
        self.rules.memory_limit.is_some_and(|limit| memory::counted() > limit.get())
    }

    /// How much memory the commands of the next round may take, if there is a limit. All rounds that
    /// can be in flight share what is left.
    pub(super) fn room_for_round(&self) -> Option<usize> {
        let left = self.rules.memory_limit?.get().saturating_sub(memory::counted()) as usize;
        Some((left / (self.shared.core_count() * SEATS_PER_CORE)).max(LEAST_ROUND_ROOM))
    }

    /// Whether the client is postponed for the moment that freeing some values takes.
    pub(super) fn awaits_room(&self, client: &Client) -> bool {
        self.eviction.has_postponed && matches!(client.wait, Some(Wait::Rules))
    }

    /// The part of [`Core::admit`] that concerns memory.
    #[inline]
    pub(super) fn admit_to_memory(&self, demands: Demands) -> Result<(), Denial> {
        // Scripts are among those that may replicate, but so is publishing.
        if !self.is_over_limit()
            || !demands.any.intersects(Flags::DENYOOM | Flags::MAY_REPLICATE)
            || demands.all.contains(Flags::PUBSUB)
        {
            return Ok(());
        }
        match self.eviction.attempt {
            None => Err(Denial::Crowded),
            Some(Room::Coming) => Err(Denial::Postponed),
            Some(Room::Lacking) if demands.any.contains(Flags::DENYOOM) => {
                Err(OUT_OF_MEMORY.into())
            }
            Some(_) => Ok(()),
        }
    }

    /// Answers [`Denial::Crowded`]: makes room under a full hold, and looks at the command again.
    #[cold]
    pub(super) fn admit_after_evicting(
        &mut self,
        client: &Client,
        hold: &mut Hold,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<(), Denial> {
        let room = self.make_room(hold);
        self.eviction.has_postponed |= room == Room::Coming;
        self.eviction.attempt = Some(room);
        let admission = self.admit(client, command, args);
        self.eviction.attempt = None;
        admission
    }

    fn make_room(&mut self, hold: &mut Hold) -> Room {
        let Some(limit) = self.rules.memory_limit else { return Room::Made };
        // Counted down from here, since other threads move the total too.
        let excess = memory::counted().saturating_sub(limit.get()) as usize;
        if excess == 0 {
            return Room::Made;
        } else if reclaim::pending() > 0 {
            return Room::Coming;
        }
        let slack = match self.worker.is_alone() {
            true => 0,
            false => (limit.get() as usize / SLACK_DIVISOR).min(MAX_SLACK),
        };
        let (evictor, mut cx) = (&mut self.eviction.evictor, hold.context(&self.rules.env));
        let (mut freed, mut room, mut deadline) = (0, Room::Made, None);
        let mut freed_at_last_reading = 0;
        evictor.survey(&cx);
        for evictions in 1.. {
            match evictor.evict(&mut cx) {
                Some(bytes) => freed += bytes,
                None => {
                    room = if freed < excess { Room::Lacking } else { Room::Made };
                    break;
                }
            }
            if freed >= excess + slack {
                break;
            }
            if evictions % EVICTIONS_PER_CLOCK_READING == 0 {
                if std::mem::replace(&mut freed_at_last_reading, freed) == freed {
                    room = Room::Lacking;
                    break;
                }
                let now = Instant::now();
                if now >= *deadline.get_or_insert(now + SLICE) {
                    break;
                }
            }
        }
        cx.serve_waiters();
        if freed > 0 && self.rules.role == Role::Replica {
            self.rules.wrote_locally.store(true, Relaxed);
        }
        self.shared.nothing_to_evict.store(room == Room::Lacking, Relaxed);
        room
    }

    /// Evicts in slices what the last writes, or a lower limit, have left over the limit.
    pub(super) fn evict_soon(&mut self) {
        let evicts = self.rules.settings().maxmemory_policy != MaxmemoryPolicy::NoEviction;
        if evicts
            && self.is_over_limit()
            && !std::mem::replace(&mut self.eviction.slice_is_due, true)
        {
            self.exclusively(|core, hold| {
                core.eviction.slice_is_due = false;
                if core.make_room(hold) == Room::Made {
                    core.evict_soon();
                }
            });
        }
    }
}

/// Lets the postponed clients try again once the background has freed its values.
#[inline]
pub(super) fn turn(core: &mut Core) {
    if !core.eviction.has_postponed {
        return;
    }
    if reclaim::pending() > 0 && core.is_over_limit() {
        core.wake_at(core.now + 1);
    } else {
        core.eviction.has_postponed = false;
        core.retry_postponed();
    }
}
