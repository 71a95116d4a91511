//! One connection: its session, its input, its output, and where it is in its core's queues.

use std::sync::Arc;

use super::input::Input;
use super::output::Output;
use super::session::{Replies, Session};
use crate::command::blocking::Waiter;
use crate::command::{ClientId, Command, Flags};
use crate::gate::AckWait;
use crate::log::Offset;
use crate::net::{Address, SocketId};
use crate::resp::{Mark, Parser, Reply};
use crate::server::policy::{Applicant, Demands, Peer};

/// Which of its core's queues a client is in. It is in one round at most, so its commands need no
/// more care than a round's to stay in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Idle,
    Ready,
    AwaitingLease,
    InRound,
}

/// Why a client's next request must wait.
#[derive(Debug)]
pub(super) enum Wait {
    /// Its last command blocks on keys.
    Keys(Arc<Waiter>),
    /// Whoever ran its last command will answer it, through [`super::Connections::resume`].
    Answer,
    /// Its last reply waits for copies of its writes.
    Acks(Box<AckWait>),
    /// The rules postpone its next command.
    Rules,
    /// Its next command waits for the moment that freeing some values takes.
    Room,
    /// It has not read its replies.
    Reader,
    /// Its writes are too far ahead of the append-only log.
    Disk,
}

/// What a client's commands did since their place in the stream was last known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Unsettled {
    pub wrote: bool,
    pub saw_data: bool,
}

impl Unsettled {
    #[inline]
    pub(crate) fn note(&mut self, command: &Command) {
        self.wrote |= command.is(Flags::WRITE.union(Flags::MAY_REPLICATE));
        self.saw_data |= Demands::of(command).shows_data();
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self == Self::default()
    }
}

/// The public fields are for the commands that it runs. Times are Unix milliseconds.
#[derive(Debug)]
pub(crate) struct Client {
    pub session: Session,
    pub input: Input,
    pub parser: Parser,
    /// What has been written since the last flush.
    pub reply: Reply,
    pub unsettled: Unsettled,
    pub(super) output: Output,
    pub(super) socket: SocketId,
    pub(super) stage: Stage,
    pub(super) wait: Option<Wait>,
    pub(super) deadline: Option<i64>,
    /// The command that it waits in was sent with replies off.
    drops_answer: bool,
    /// The stream's end after its last write.
    pub(super) last_write: Offset,
    pub(super) connected_at: i64,
    pub(super) last_heard: i64,
    /// When it was last seen waiting for a reply or reading a long one, which is not idling.
    pub(super) last_busy: i64,
    /// Its share of the memory that all clients take.
    pub(super) accounted: usize,
    pub(super) receive_paused: bool,
    /// No more input will come. What has come still runs.
    pub(super) at_end: bool,
    /// Nothing more runs; it closes once its replies are out.
    pub(super) closing: bool,
}

impl Client {
    pub(super) fn new(id: ClientId, socket: SocketId, address: Address, now: i64) -> Box<Self> {
        Box::new(Self {
            session: Session::new(id, address),
            input: Input::default(),
            parser: Parser::default(),
            reply: Reply::default(),
            unsettled: Unsettled::default(),
            output: Output::default(),
            socket,
            stage: Stage::Idle,
            wait: None,
            deadline: None,
            drops_answer: false,
            last_write: Offset(0),
            connected_at: now,
            last_heard: now,
            last_busy: now,
            accounted: 0,
            receive_paused: false,
            at_end: false,
            closing: false,
        })
    }

    #[inline]
    pub(crate) fn id(&self) -> ClientId {
        self.session.caller.id
    }

    #[inline]
    pub(crate) fn socket(&self) -> SocketId {
        self.socket
    }

    pub(crate) fn stage(&self) -> Stage {
        self.stage
    }

    pub(crate) fn connected_at(&self) -> i64 {
        self.connected_at
    }

    pub(crate) fn last_heard(&self) -> i64 {
        self.last_heard
    }

    /// Where its writes end. Those that are not in the log yet are nowhere else either.
    pub(crate) fn writes_end(&self) -> Offset {
        if self.unsettled.wrote { Offset(u64::MAX) } else { self.last_write }
    }

    pub(crate) fn is_receive_paused(&self) -> bool {
        self.receive_paused
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.closing
    }

    pub(crate) fn close_after_reply(&mut self) {
        self.closing = true;
    }

    #[inline]
    pub(crate) fn can_run(&self) -> bool {
        self.wait.is_none() && !self.closing
    }

    /// Whether a command of its own has not been answered yet.
    pub(super) fn is_blocked(&self) -> bool {
        self.wait.is_some() && !self.is_stalled()
    }

    /// Whether it is only being slowed down, between two commands.
    pub(super) fn is_stalled(&self) -> bool {
        matches!(self.wait, Some(Wait::Reader | Wait::Disk))
    }

    /// In RESP2, a subscriber can do little but manage its subscriptions.
    #[inline]
    pub(crate) fn only_listens(&self) -> bool {
        !self.reply.is_resp3() && self.session.is_subscribed()
    }

    #[inline]
    pub(crate) fn applicant(&self) -> Applicant {
        let Session { peer, user, authenticated, .. } = self.session;
        Applicant { peer, user, authenticated, only_listens: self.only_listens() }
    }

    /// Whether `maxmemory-clients` may close it.
    pub(super) fn is_evictable(&self) -> bool {
        self.session.peer == Peer::Normal && !self.session.modes.no_evict
    }

    /// Gives back the buffers that it is not using.
    pub(super) fn trim_buffers(&mut self) {
        self.input.trim();
        self.reply.shrink_to(0);
    }

    /// Applies the modes to the command that has just written its reply at `mark`.
    #[cold]
    pub(crate) fn after_command(&mut self, command: Option<&Command>, mark: Mark) {
        let is = |flag| command.is_some_and(|command| command.is(flag));
        let replies = self.session.modes.replies;
        // The confirmations of subscriptions count as messages, which are never dropped.
        if replies != Replies::On && !is(Flags::SUBSCRIPTION) {
            self.reply.rewind(mark);
            self.drops_answer = self.is_blocked();
        }
        if self.session.transaction.is_none() && !is(Flags::KEEPS_CACHING) {
            self.session.set_caching(false);
        }
        self.session.modes.replies = match replies {
            Replies::SkipNext => Replies::Skipping,
            Replies::Skipping => Replies::On,
            lasting => lasting,
        };
    }

    /// Writes the reply of the command that it has been waiting in.
    pub(super) fn answer(&mut self, write: impl FnOnce(&mut Reply)) {
        if !std::mem::take(&mut self.drops_answer) {
            write(&mut self.reply);
        }
    }
}
