//! What a connection's commands have set up: its user, database, modes and subscriptions.

use std::collections::BTreeSet;

use super::transaction::Transaction;
use crate::command::observe::Identity;
use crate::command::pubsub::Audience;
use crate::command::tracking::Tracker;
use crate::command::watch::WatchSet;
use crate::command::{Caller, ClientId, Command};
use crate::config::Permission;
use crate::net::Address;
use crate::replication::Introduction;
use crate::server::policy::acl::{User, UserId};
use crate::server::policy::{Peer, Rules};
use crate::store::DbIndex;

/// `CLIENT REPLY`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Replies {
    #[default]
    On,
    Off,
    /// The running command has asked to drop the next one's reply.
    SkipNext,
    Skipping,
}

/// Which keys a client with `CLIENT TRACKING` is told about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TrackingScope {
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

/// The rarely used modes. A connection that has none pays a single test for them all.
#[derive(Debug, Default)]
pub(crate) struct Modes {
    pub replies: Replies,
    pub no_evict: bool,
    pub monitors: bool,
    /// Its script is running. Kept only while somebody monitors.
    pub in_script: bool,
    pub tracking: Option<TrackingScope>,
    /// `CLIENT CACHING` has made an exception of the next command.
    pub caching: bool,
    /// Another client has had its invalidations sent here.
    pub is_redirect: bool,
}

impl Modes {
    /// Whether each command must be followed by [`super::Client::after_command`].
    #[inline]
    pub(crate) fn need_attention(&self) -> bool {
        self.replies != Replies::On || self.caching
    }
}

#[derive(Debug)]
pub(crate) struct Session {
    pub caller: Caller,
    pub address: Address,
    pub peer: Peer,
    pub user: UserId,
    pub authenticated: bool,
    pub db: DbIndex,
    /// Empty unless it has given one, as are the next two.
    pub name: Box<str>,
    pub library_name: Box<str>,
    pub library_version: Box<str>,
    pub modes: Modes,
    pub transaction: Option<Box<Transaction>>,
    pub watches: WatchSet,
    /// By [`Audience`].
    pub subscriptions: [BTreeSet<Box<[u8]>>; 3],
    pub last_command: Option<&'static Command>,
    /// What it has said with `REPLCONF`.
    pub introduction: Option<Box<Introduction>>,
}

impl Session {
    pub(super) fn new(id: ClientId, address: Address) -> Self {
        Self {
            caller: Caller { id, may_block: true, ..Caller::default() },
            address,
            peer: Peer::Normal,
            user: UserId::DEFAULT,
            authenticated: true,
            db: DbIndex::default(),
            name: Box::default(),
            library_name: Box::default(),
            library_version: Box::default(),
            modes: Modes::default(),
            transaction: None,
            watches: WatchSet::default(),
            subscriptions: Default::default(),
            last_command: None,
            introduction: None,
        }
    }

    pub(crate) fn has(&self, permission: Permission) -> bool {
        permission == Permission::Yes || permission == Permission::Local && self.address.is_local()
    }

    /// Whether it must log in before it does anything else.
    #[inline]
    pub(crate) fn needs_authentication(&self, rules: &Rules) -> bool {
        !self.authenticated && !rules.users.is_open()
    }

    /// Whether its user is gone, or may no longer hear what it has subscribed to.
    pub(crate) fn has_lost_access(&self, rules: &Rules) -> bool {
        let may_listen = |user: &User| {
            Audience::ALL.into_iter().all(|audience| {
                let mut names = self.subscriptions[audience as usize].iter();
                names.all(|name| user.allows_channel(name, audience == Audience::Pattern))
            })
        };
        !rules.users.get(self.user).is_some_and(may_listen)
    }

    /// Lets the shards say who ran a slow command, and know whom they must not evict.
    pub(crate) fn publish_identity(&self, rules: &Rules) {
        let identity = Identity {
            address: self.address.to_string().into(),
            name: self.name.clone(),
            is_evictable: !self.modes.no_evict,
        };
        rules.env.records().identities.insert(self.caller.id, identity);
    }

    pub(crate) fn end_transaction(&mut self) {
        self.transaction = None;
        self.watches.clear();
    }

    #[inline]
    pub(crate) fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|names| !names.is_empty())
    }

    /// Whether it is sent messages, or every command, without asking for each.
    #[inline]
    pub(super) fn is_fed(&self) -> bool {
        self.is_subscribed() || self.modes.monitors
    }

    /// Whether it listens only for other Sentinels, which must find each other in any outage.
    pub(super) fn is_sentinel(&self) -> bool {
        let mut names = self.subscriptions.iter().flatten();
        names.next().is_some_and(|name| **name == *b"__sentinel__:hello") && names.next().is_none()
    }

    pub(crate) fn unsubscribe_all(&mut self, rules: &Rules) {
        for audience in Audience::ALL {
            for name in std::mem::take(&mut self.subscriptions[audience as usize]) {
                rules.env.pubsub.unsubscribe(audience, &name, self.caller.id);
            }
        }
    }

    /// Sets whether `CLIENT CACHING` has made an exception of the next command.
    pub(crate) fn set_caching(&mut self, is_exception: bool) {
        self.modes.caching = is_exception;
        self.caller.tracks = match self.modes.tracking {
            Some(TrackingScope::Reads) => true,
            Some(TrackingScope::OptIn) => is_exception,
            Some(TrackingScope::OptOut) => !is_exception,
            Some(TrackingScope::Broadcast) | None => false,
        };
    }

    pub(crate) fn tracker(&self, rules: &Rules) -> Option<Tracker> {
        self.modes.tracking.and_then(|_| rules.env.trackers.read().get(self.caller.id).cloned())
    }
}

/// As `CLIENT GETREDIR` gives it.
pub(crate) fn redirect_number(tracker: Option<&Tracker>) -> i64 {
    tracker.map_or(-1, |tracker| tracker.redirect.map_or(0, |id| id.0 as i64))
}
