//! Whether a command may run now, and which shards it needs. The checks are in Redis's order.
//!
//! Nothing here counts or consumes anything: a command may be looked at several times before it runs.

use std::sync::atomic::Ordering::Relaxed;

use super::client::{Client, Peer};
use super::rules::{Refusal, Role};
use super::{Core, Rules};
use crate::command::{Command, Error, Flags as F};
use crate::store::{Key, ShardSet};

#[derive(Debug)]
pub enum Denial {
    Refused(Error),
    /// Until the rules change.
    Postponed,
    /// Until room has been made for it, which takes a full hold.
    Crowded,
}

impl From<Error> for Denial {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

pub const READ_ONLY: Error = Error::new("READONLY You can't write against a read only replica.");
pub const PRIMARY_DOWN: Error =
    Error::new("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const UNCONFIRMED: Error = Error::new(
    "MASTERDOWN This former primary has unacknowledged writes, and no link to its successor yet.",
);
const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");

/// What a request asks for: for `EXEC`, on behalf of all that it will run.
#[derive(Clone, Copy, Debug)]
pub struct Demands {
    /// The flags that any of the commands has.
    pub any: F,
    /// The flags that all of them have.
    pub all: F,
}

impl Demands {
    #[inline]
    pub fn of(command: &Command) -> Self {
        Self { any: command.flags, all: command.flags }
    }

    /// A count of subscribers says nothing about the data.
    #[inline]
    pub fn shows_data(self) -> bool {
        self.any.intersects(F::WRITE.union(F::MAY_REPLICATE).union(F::READONLY))
            && !self.all.contains(F::PUBSUB)
    }

    pub fn and(self, other: Self) -> Self {
        Self { any: self.any | other.any, all: self.all & other.all }
    }
}

impl Core {
    #[inline]
    pub fn admit(&self, client: &Client, command: &Command, args: &[&[u8]]) -> Result<(), Denial> {
        let mut demands = self.demands(command, || args);
        if let Some(transaction) = &client.transaction {
            if command.id == self.shared.commands.exec {
                demands = transaction.demands(self).map_or(demands, |queued| queued.and(demands));
            } else if command.is(F::NO_MULTI) {
                return Err(Error::new("ERR Command not allowed inside a transaction").into());
            }
        }
        if !self.is_unrestricted(client) {
            self.check_access(client, command, args)?;
        }
        let rules = &*self.rules;
        if rules.starting {
            return Err(Denial::Postponed);
        }
        self.admit_to_memory(demands)?;
        if demands.any.contains(F::WRITE) {
            rules.accept_write()?;
        } else if command.id == self.shared.commands.ping {
            // That is how Sentinel learns that this primary takes no writes.
            rules.check_disk()?;
        }
        if client.only_listens() && !command.is(F::ALLOW_SUBSCRIBED) {
            let rest = "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Err(Error::quoting("ERR Can't execute '", command.name.as_bytes(), rest).into());
        }
        if rules.role == Role::Replica && !demands.all.contains(F::STALE) && rules.is_too_stale() {
            return Err(PRIMARY_DOWN.into());
        }
        if rules.loading && !demands.all.contains(F::LOADING) {
            return Err(LOADING.into());
        }
        if rules.hides_data && demands.shows_data() {
            return Err(UNCONFIRMED.into());
        }
        if let Some(busy) = &rules.busy
            && !command.is(F::ALLOW_BUSY)
        {
            return Err(busy.clone().into());
        }
        if client.peer == Peer::Replica {
            return match demands.any.intersects(F::WRITE | F::READONLY | F::MAY_REPLICATE) {
                true => Err(Error::new("ERR Replica can't interact with the keyspace").into()),
                false => Ok(()),
            };
        }
        let writes = demands.any.intersects(F::WRITE | F::MAY_REPLICATE);
        if rules.pauses.iter().flatten().any(|pause| pause.all || writes) {
            return Err(Denial::Postponed);
        }
        Ok(())
    }

    pub fn all_shards(&self) -> ShardSet {
        ShardSet::all(self.shared.core_count())
    }

    /// Whether a command may have to serve a client that waits across shards.
    pub(super) fn writes_spanned_key(&self, command: &Command, args: &[&[u8]]) -> bool {
        let spanned = self.rules.spanned.as_ref().filter(|_| !command.is(F::READONLY));
        spanned
            .is_some_and(|it| command.keys_in(args).any(|(key, _)| it.contains(Key::new(key).hash)))
    }

    /// The shards of a command's keys, or all if it reaches further or may have to serve a client
    /// that waits across shards.
    pub fn shards_for(&self, command: &Command, args: &[&[u8]]) -> ShardSet {
        if command.needs_all_shards(args) || self.writes_spanned_key(command, args) {
            return self.all_shards();
        }
        let count = self.shared.core_count();
        let shards: ShardSet =
            command.keys_in(args).map(|(key, _)| Key::new(key).shard(count)).collect();
        // If it blocks, its keys join `Rules::spanned`, which takes a full hold.
        if command.is(F::BLOCKING) && shards.len() > 1 { self.all_shards() } else { shards }
    }
}

impl Rules {
    #[inline]
    pub fn accept_write(&self) -> Result<(), Error> {
        match (self.refusals.iter().flatten().next(), self.role) {
            (Some(refusal), _) => Err(refusal.clone()),
            (None, Role::Replica) if self.settings().replica_read_only => Err(READ_ONLY),
            (None, Role::Replica) => {
                self.wrote_locally.store(true, Relaxed);
                Ok(())
            }
            (None, Role::Primary) => Ok(()),
        }
    }

    /// Fails while writes are refused because a snapshot or the log could not be written.
    fn check_disk(&self) -> Result<(), Error> {
        let causes = [Refusal::SnapshotFailed, Refusal::LogUnwritable];
        causes
            .into_iter()
            .find_map(|cause| self.refusals[cause as usize].clone())
            .map_or(Ok(()), Err)
    }

    /// Whether this is a replica without its primary, and must not serve what it has.
    pub fn is_too_stale(&self) -> bool {
        self.role == Role::Replica
            && self.upstream.is_none()
            && !self.settings().replica_serve_stale_data
    }
}
