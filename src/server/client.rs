//! One connection's state.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::admission::Demands;
use super::commands::transaction::Transaction;
use super::modes::Modes;
use super::output::{HeldReply, Window};
use super::upstream::Skim;
use crate::command::blocking::Waiter;
use crate::command::watch::Watch;
use crate::command::{Caller, ClientId, Command};
use crate::config::Permission;
use crate::log::Offset;
use crate::memory::TransitVec;
use crate::net::{Address, SocketId};
use crate::resp::{Allowance, Parser, Reply};
use crate::store::DbIndex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Normal,
    /// It has asked for the replication stream.
    Replica,
    /// This server's primary: its requests are the stream.
    Upstream,
}

/// Which of its core's queues a client is in. It is in one round at most, so its commands need no
/// more care than a round's to stay in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Idle,
    Ready,
    AwaitingHold,
    InRound,
}

/// Why a client's next request must wait.
#[derive(Debug)]
pub enum Wait {
    /// Its last command blocks on keys.
    Keys(Arc<Waiter>),
    /// Whoever ran its last command will answer it, through [`super::Core::resume`].
    Answer,
    /// Its last reply waits for copies of its writes.
    Acks(Box<super::replication::wait::AckWait>),
    /// The rules postpone its next command.
    Rules,
    /// It has not read its replies.
    Reader,
    /// Its writes are too far ahead of the append-only log.
    Disk,
}

#[derive(Debug)]
pub struct Client {
    pub caller: Caller,
    pub socket: SocketId,
    pub address: Address,
    pub peer: Peer,
    /// Empty unless it has given one, as are the next two.
    pub name: Box<str>,
    pub library_name: Box<str>,
    pub library_version: Box<str>,
    /// Unix milliseconds.
    pub connected_at: i64,
    pub modes: Modes,
    pub input: Input,
    pub parser: Parser,
    pub reply: Reply,
    pub db: DbIndex,
    pub stage: Stage,
    pub wait: Option<Wait>,
    /// When its wait for keys ends, in Unix milliseconds.
    pub deadline: Option<i64>,
    pub authenticated: bool,
    pub user: super::access::UserId,
    pub transaction: Option<Box<Transaction>>,
    pub watches: Vec<Watch>,
    /// By [`crate::command::pubsub::Audience`].
    pub subscriptions: [BTreeSet<Box<[u8]>>; 3],
    pub last_command: Option<&'static Command>,
    /// When it last sent something, in Unix milliseconds.
    pub last_heard: i64,
    /// When it was last seen waiting for a reply or reading a long one, which is not idling.
    pub last_busy: i64,
    /// How much it had left to read when that was last looked at.
    pub last_unsent: usize,
    /// The stream's end after its last write, for `WAIT`.
    pub last_write: Offset,
    /// What its commands did since their place in the stream was last known.
    pub unsettled: Unsettled,
    /// The part of the stream that `reply` reveals.
    pub reveals: Option<Offset>,
    /// Whether `reply` has published messages, or lines for `MONITOR`.
    pub has_messages: bool,
    /// What its running commands may add to its output, if that has a limit.
    pub allowance: Option<Allowance>,
    /// More output was meant for it than its limit allows.
    pub has_overflowed: bool,
    /// Its share of `Shared::client_memory`.
    pub accounted: usize,
    pub held: VecDeque<HeldReply>,
    pub held_bytes: usize,
    pub window: Window,
    /// Since when its output has been over the soft limit.
    pub over_soft_limit_since: Option<i64>,
    pub flush_queued: bool,
    pub receive_paused: bool,
    /// No more input will come. What has come still runs.
    pub at_end: bool,
    /// Nothing more runs; it closes once its replies are out.
    pub closing: bool,
    /// Output has been dropped, so none may follow.
    pub is_cut_off: bool,
    pub skim: Skim,
    /// What it has said with `REPLCONF`.
    pub introduction: Option<Box<crate::replication::Introduction>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unsettled {
    pub wrote: bool,
    pub saw_data: bool,
}

impl Unsettled {
    #[inline]
    pub fn note(&mut self, command: &Command) {
        use crate::command::Flags as F;
        self.wrote |= command.is(F::WRITE.union(F::MAY_REPLICATE));
        self.saw_data |= Demands::of(command).shows_data();
    }
}

impl Client {
    pub fn new(id: ClientId, socket: SocketId, address: Address, now: i64) -> Box<Self> {
        Box::new(Self {
            caller: Caller { id, may_block: true, ..Caller::default() },
            socket,
            address,
            peer: Peer::Normal,
            name: Box::default(),
            library_name: Box::default(),
            library_version: Box::default(),
            connected_at: now,
            modes: Modes::default(),
            input: Input::default(),
            parser: Parser::default(),
            reply: Reply::default(),
            db: DbIndex::default(),
            stage: Stage::Idle,
            wait: None,
            deadline: None,
            authenticated: true,
            user: super::access::UserId::DEFAULT,
            transaction: None,
            watches: Vec::new(),
            subscriptions: Default::default(),
            last_command: None,
            last_heard: now,
            last_busy: now,
            last_unsent: 0,
            last_write: Offset(0),
            unsettled: Unsettled::default(),
            reveals: None,
            has_messages: false,
            allowance: None,
            has_overflowed: false,
            accounted: 0,
            held: VecDeque::new(),
            held_bytes: 0,
            window: Window::default(),
            over_soft_limit_since: None,
            flush_queued: false,
            receive_paused: false,
            at_end: false,
            closing: false,
            is_cut_off: false,
            skim: Skim::default(),
            introduction: None,
        })
    }

    #[inline]
    pub fn id(&self) -> ClientId {
        self.caller.id
    }

    pub fn has(&self, permission: Permission) -> bool {
        permission == Permission::Yes || permission == Permission::Local && self.address.is_local()
    }

    #[inline]
    pub fn can_run(&self) -> bool {
        self.wait.is_none() && !self.closing
    }

    /// Whether `maxmemory-clients` may close it.
    pub fn is_evictable(&self) -> bool {
        self.peer == Peer::Normal && !self.modes.no_evict
    }

    /// Gives back the buffers that it is not using.
    pub fn trim_buffers(&mut self) {
        self.input.trim();
        self.reply.shrink_to(0);
    }

    /// Whether a command of its own has not been answered yet.
    pub fn is_blocked(&self) -> bool {
        self.wait.is_some() && !self.is_stalled()
    }

    /// Whether it is only being slowed down, between two commands.
    pub fn is_stalled(&self) -> bool {
        matches!(self.wait, Some(Wait::Reader | Wait::Disk))
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|names| !names.is_empty())
    }

    /// Whether it is sent messages, or every command, without asking for each.
    #[inline]
    pub fn is_fed(&self) -> bool {
        self.is_subscribed() || self.modes.monitors
    }

    /// Whether it listens only for other Sentinels, which must find each other in any outage.
    pub fn is_sentinel(&self) -> bool {
        let mut names = self.subscriptions.iter().flatten();
        names.next().is_some_and(|name| **name == *b"__sentinel__:hello") && names.next().is_none()
    }

    /// In RESP2, a subscriber can do little but manage its subscriptions.
    #[inline]
    pub fn only_listens(&self) -> bool {
        !self.reply.is_resp3() && self.is_subscribed()
    }

    /// Whether its data commands need nothing but their shards, and so can join a round.
    pub fn can_spread(&self) -> bool {
        self.transaction.is_none() && !self.only_listens() && !self.modes.need_attention()
    }
}

/// Received bytes. They stay here until their commands have run, so a round can be routed again.
#[derive(Debug, Default)]
pub struct Input {
    bytes: TransitVec,
    start: usize,
}

impl Input {
    /// A buffer that a huge request has grown past this is not kept.
    const KEPT_CAPACITY: usize = 4 << 20;

    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub fn extend(&mut self, more: &[u8]) {
        // Moving no more than was consumed keeps the cost linear.
        if self.start > 0 && self.start >= self.unread().len() {
            self.bytes.drain(..std::mem::take(&mut self.start));
            self.bytes.shrink_to(Self::KEPT_CAPACITY.max(self.bytes.len() * 2));
        }
        self.bytes.extend_from_slice(more);
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.start += len;
        if self.start == self.bytes.len() {
            self.bytes.clear();
            self.bytes.shrink_to(Self::KEPT_CAPACITY);
            self.start = 0;
        }
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Gives back the memory of a connection that has gone quiet.
    pub fn trim(&mut self) {
        if self.bytes.is_empty() {
            self.bytes = TransitVec::default();
        }
    }
}
