//! Holding clients to their users' permissions.

use super::log::{Event, Origin, Reason};
use super::password::PasswordHash;
use super::selector::Violation;
use super::{User, UserId};
use crate::command::pubsub::Audience;
use crate::command::{Command, Error, Flags, Result};
use crate::server::Core;
use crate::server::client::{Client, Peer};
use crate::server::shared::lock;

const NO_AUTH: Error = Error::new("NOAUTH Authentication required.");

impl Violation {
    /// Only a `detailed` text names the key or channel, which may be a secret of its own.
    pub fn explain(
        self,
        user: &[u8],
        command: &Command,
        args: &[&[u8]],
        detailed: bool,
    ) -> Vec<u8> {
        let sentence = |verb: &str, object: &[u8], kind: &str| {
            let (verb, kind) =
                (format!(" has no permissions to {verb} the '"), format!("' {kind}"));
            [b"User ", user, verb.as_bytes(), object, kind.as_bytes()].concat()
        };
        match self {
            Self::Command => sentence("run", command.name.as_bytes(), "command"),
            Self::Key(at) if detailed => sentence("access", args[at], "key"),
            Self::Channel(at) if detailed => sentence("access", args[at], "channel"),
            Self::Key(_) => b"No permissions to access a key".to_vec(),
            Self::Channel(_) => b"No permissions to access a channel".to_vec(),
            Self::SortOption(at) => {
                let rest = b" option of SORT denied due to insufficient ACL permissions.";
                [&args[at].to_ascii_uppercase()[..], rest].concat()
            }
        }
    }
}

impl Core {
    /// The one test that a logged-in client with an unrestricted user pays for.
    #[inline]
    pub fn is_unrestricted(&self, client: &Client) -> bool {
        client.authenticated & self.rules.users.is_surely_unrestricted(client.user)
    }

    /// Whether the client must log in before it does anything else.
    #[inline]
    pub fn needs_authentication(&self, client: &Client) -> bool {
        !client.authenticated && !self.rules.users.is_open()
    }

    /// Empty if the user has been deleted, and the connection is about to be closed.
    pub fn user_name(&self, client: &Client) -> &[u8] {
        self.rules.users.get(client.user).map_or(&[], |user| &user.name)
    }

    /// The part of admission that depends on who asks. It has no side effect.
    pub(in crate::server) fn check_access(
        &self,
        client: &Client,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<()> {
        if self.needs_authentication(client) && !command.is(Flags::NO_AUTH) {
            return Err(NO_AUTH);
        }
        let Some(violation) = self.violation(client, command, args) else { return Ok(()) };
        Err(self.refusal(client, violation, command, args, Origin::TopLevel))
    }

    /// For a command that a transaction or a script is about to run. A refusal is recorded.
    #[inline]
    pub fn enforce_access(
        &self,
        client: &Client,
        command: &Command,
        args: &[&[u8]],
        origin: Origin,
    ) -> Result<()> {
        if self.is_unrestricted(client) {
            return Ok(());
        }
        let Some(violation) = self.violation(client, command, args) else { return Ok(()) };
        self.record_violation(client, violation, command, args, origin);
        Err(self.refusal(client, violation, command, args, origin))
    }

    /// For a command that admission has refused: records it, if that was for lack of permission.
    #[cold]
    pub(in crate::server) fn note_refusal(
        &self,
        client: &Client,
        command: &Command,
        args: &[&[u8]],
    ) {
        if let Some(violation) = self.violation(client, command, args)
            && !self.needs_authentication(client)
        {
            self.record_violation(client, violation, command, args, origin_of(client));
        }
    }

    fn violation(&self, client: &Client, command: &Command, args: &[&[u8]]) -> Option<Violation> {
        if client.peer == Peer::Upstream || client.caller.replays {
            return None;
        }
        match self.rules.users.get_rated(client.user) {
            Some((_, true)) => None,
            Some((user, false)) => user.check(command, args).err(),
            None => Some(Violation::Command),
        }
    }

    #[cold]
    fn refusal(
        &self,
        client: &Client,
        violation: Violation,
        command: &Command,
        args: &[&[u8]],
        origin: Origin,
    ) -> Error {
        let cause = violation.explain(self.user_name(client), command, args, false);
        let (start, cause): (&str, &[u8]) = match (origin, violation) {
            (_, Violation::SortOption(_)) => ("ERR ", &cause),
            (Origin::TopLevel, _) => ("NOPERM ", &cause),
            (Origin::Script, _) => ("ERR ACL failure in script: ", &cause),
            (Origin::Transaction, _) => (
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and \
                 the EXEC call. This command is no longer allowed for the following reason: ",
                match violation {
                    Violation::Command => b"no permission to execute the command or subcommand",
                    Violation::Channel(_) => {
                        b"no permission to access one of the channels used as arguments"
                    }
                    _ => b"no permission to touch the specified keys",
                },
            ),
        };
        Error::owned([start.as_bytes(), cause].concat())
    }

    #[cold]
    fn record_violation(
        &self,
        client: &Client,
        violation: Violation,
        command: &Command,
        args: &[&[u8]],
        origin: Origin,
    ) {
        let (reason, object) = match violation {
            Violation::Command => (Reason::Command, command.name.as_bytes()),
            Violation::Key(at) => (Reason::Key, args[at]),
            Violation::SortOption(at) => (Reason::Key, args[at + 1]),
            Violation::Channel(at) => (Reason::Channel, args[at]),
        };
        self.record_denial(client, Event::new(reason, origin, object, self.user_name(client)));
    }

    fn record_denial(&self, client: &Client, event: Event) {
        let description = self.describe_client(client).into();
        let capacity = self.rules.settings().acllog_max_len;
        lock(&self.shared.denials).record(event, description, self.now, capacity);
    }

    /// Makes the client the named user's, if the password is right. `by` is the command's name.
    pub fn log_in(
        &self,
        client: &mut Client,
        name: &[u8],
        password: &[u8],
        by: &[u8],
    ) -> Result<()> {
        // Hashed first, so that the time taken does not tell which users exist.
        let (password, users) = (PasswordHash::of(password), &self.rules.users);
        let accepts = |id: &UserId| users.get(*id).is_some_and(|user| user.accepts(password));
        let Some(id) = users.id_of(name).filter(accepts) else {
            self.record_denial(client, Event::new(Reason::Auth, origin_of(client), by, name));
            return Err(Error::new(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        };
        (client.user, client.authenticated) = (id, true);
        Ok(())
    }

    /// Makes the client the default user's, as a new connection is.
    pub fn log_out(&self, client: &mut Client) {
        (client.user, client.authenticated) = (UserId::DEFAULT, self.rules.users.is_open());
    }

    /// Whether the client's user is gone, or may no longer hear what the client has subscribed to.
    pub(in crate::server) fn has_lost_access(&self, client: &Client) -> bool {
        let may_listen = |user: &User| {
            Audience::ALL.into_iter().all(|audience| {
                let mut names = client.subscriptions[audience as usize].iter();
                names.all(|name| user.allows_channel(name, audience == Audience::Pattern))
            })
        };
        !self.rules.users.get(client.user).is_some_and(may_listen)
    }

    /// After a change of rules: closes the clients that have lost their access.
    pub(in crate::server) fn review_users(&mut self) {
        let version = self.rules.users.version;
        if std::mem::replace(&mut self.reviewed_users, version) == version {
            return;
        }
        // One that has deleted its own user is closing already, and still gets its reply.
        let lost = self.clients.iter().filter(|it| !it.closing && self.has_lost_access(it));
        for id in lost.map(Client::id).collect::<Vec<_>>() {
            self.close_client(id);
        }
    }
}

fn origin_of(client: &Client) -> Origin {
    if client.transaction.is_some() { Origin::Transaction } else { Origin::TopLevel }
}
