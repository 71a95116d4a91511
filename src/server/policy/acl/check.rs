//! Holding clients to their users' permissions.

use super::log::{Event, Origin, Reason};
use super::password::PasswordHash;
use super::selector::Violation;
use super::{UserId, Users};
use crate::command::{Command, Error};

impl Violation {
    /// Only a `detailed` text names the key or channel, which may be a secret of its own.
    pub(crate) fn explain(
        self,
        user: &[u8],
        command: &Command,
        args: &[&[u8]],
        detailed: bool,
    ) -> Vec<u8> {
        let sentence = |verb: &str, object: &[u8], kind: &str| {
            let verb = format!(" has no permissions to {verb} the '");
            let kind = format!("' {kind}");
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

    /// The reply to a command that is refused for this.
    #[cold]
    pub(crate) fn refusal(
        self,
        origin: Origin,
        user: &[u8],
        command: &Command,
        args: &[&[u8]],
    ) -> Error {
        let cause = self.explain(user, command, args, false);
        let (start, cause): (&str, &[u8]) = match (origin, self) {
            (_, Self::SortOption(_)) => ("ERR ", &cause),
            (Origin::TopLevel, _) => ("NOPERM ", &cause),
            (Origin::Script, _) => ("ERR ACL failure in script: ", &cause),
            (Origin::Transaction, _) => (
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and \
                 the EXEC call. This command is no longer allowed for the following reason: ",
                match self {
                    Self::Command => b"no permission to execute the command or subcommand",
                    Self::Channel(_) => {
                        b"no permission to access one of the channels used as arguments"
                    }
                    _ => b"no permission to touch the specified keys",
                },
            ),
        };
        Error::owned([start.as_bytes(), cause].concat())
    }

    /// What `ACL LOG` says of it.
    #[cold]
    pub(crate) fn event(
        self,
        origin: Origin,
        user: &[u8],
        command: &Command,
        args: &[&[u8]],
    ) -> Event {
        let (reason, object) = match self {
            Self::Command => (Reason::Command, command.name.as_bytes()),
            Self::Key(at) => (Reason::Key, args[at]),
            Self::SortOption(at) => (Reason::Key, args[at + 1]),
            Self::Channel(at) => (Reason::Channel, args[at]),
        };
        Event::new(reason, origin, object, user)
    }
}

impl Users {
    pub(crate) fn check(
        &self,
        id: UserId,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<(), Violation> {
        match self.get_rated(id) {
            Some((_, true)) => Ok(()),
            Some((user, false)) => user.check(command, args),
            None => Err(Violation::Command),
        }
    }

    /// Empty if the user has been deleted.
    pub(crate) fn name_of(&self, id: UserId) -> &[u8] {
        self.get(id).map_or(&[], |user| &user.name)
    }

    /// The user of that name, if it is enabled and has that password.
    pub(crate) fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<UserId> {
        // Hashed first, so that the time taken does not tell which users exist.
        let password = PasswordHash::of(password);
        self.id_of(name).filter(|id| self.get(*id).is_some_and(|user| user.accepts(password)))
    }
}
