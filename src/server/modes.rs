//! The rarely used modes of a connection. One that has none pays a single test for them all.

use super::Core;
use super::client::Client;
use super::commands::client_tracking::Scope;
use crate::command::{Command, Flags};
use crate::engine::Hold;
use crate::resp::{Mark, Reply};

/// `CLIENT REPLY`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    /// The running command has asked to drop the next one's reply.
    SkipNext,
    Skipping,
}

#[derive(Debug, Default)]
pub struct Modes {
    pub replies: Replies,
    /// The command that it waits in was sent with replies off.
    drops_answer: bool,
    pub no_evict: bool,
    pub monitors: bool,
    /// Its script is running. Kept only while somebody monitors.
    pub in_script: bool,
    pub tracking: Option<Scope>,
    /// `CLIENT CACHING` has made an exception of the next command.
    pub caching: bool,
    /// Another client has had its invalidations sent here.
    pub is_redirect: bool,
}

impl Modes {
    /// Whether each command must be followed by [`Client::after_command`].
    #[inline]
    pub fn need_attention(&self) -> bool {
        self.replies != Replies::On || self.caching
    }
}

impl Client {
    /// Applies the modes to the command that has just written its reply at `mark`.
    #[cold]
    pub(super) fn after_command(&mut self, command: Option<&Command>, mark: Mark) {
        // The confirmations of subscriptions count as messages, which are never dropped.
        let confirms = command.is_some_and(|command| command.is(Flags::SUBSCRIPTION));
        if self.modes.replies != Replies::On && !confirms {
            self.reply.rewind(mark);
            self.modes.drops_answer = self.is_blocked();
        }
        let keeps_caching = command.is_some_and(|command| command.is(Flags::KEEPS_CACHING));
        if self.transaction.is_none() && !keeps_caching {
            self.set_caching(false);
        }
        self.modes.replies = match self.modes.replies {
            Replies::SkipNext => Replies::Skipping,
            Replies::Skipping => Replies::On,
            lasting => lasting,
        };
    }

    /// Writes the reply of the command that it has been waiting in.
    pub(super) fn answer(&mut self, write: impl FnOnce(&mut Reply)) {
        if !std::mem::take(&mut self.modes.drops_answer) {
            write(&mut self.reply);
        }
    }
}

impl Core {
    /// Hands over earlier messages now, lest they land within a reply that is dropped.
    #[cold]
    pub(super) fn deliver_pending(&mut self, client: &mut Client, hold: Option<&mut Hold>) {
        if let Some(hold) = hold.filter(|it| it.is_full() && !it.effects.deliveries.is_empty()) {
            self.commit_for(client, hold);
        }
    }

    /// For `RESET`: takes away the client's name and all that `CLIENT` has turned on.
    pub fn reset_modes(&mut self, client: &mut Client, _: &Hold) {
        self.stop_monitoring(client);
        self.stop_tracking(client);
        client.modes = Modes { is_redirect: client.modes.is_redirect, ..Modes::default() };
        (client.name, client.caller.no_touch) = Default::default();
        self.publish_identity(client);
    }

    /// For a client that has closed.
    pub(super) fn forget_modes(&mut self, client: &mut Client) {
        self.rules.env.records().identities.remove(&client.id());
        self.stop_monitoring(client);
        self.stop_tracking(client);
        if client.modes.is_redirect {
            self.rules.env.trackers.write().lose_redirect(client.id());
        }
    }
}
