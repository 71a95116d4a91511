//! Whether a command may run now, for clients, transactions and scripts alike. The checks are in
//! Redis's order.
//!
//! Nothing here counts or changes anything: a command may be looked at several times before it runs.

use super::acl::{Origin, UserId, Violation};
use super::rules::{Refusal, Role, Rules};
use crate::command::script::ScriptFlags;
use crate::command::{Command, Error, Flags as F};

const NO_AUTH: Error = Error::new("NOAUTH Authentication required.");
const READ_ONLY: Error = Error::new("READONLY You can't write against a read only replica.");
const PRIMARY_DOWN: Error =
    Error::new("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const UNCONFIRMED: Error = Error::new(
    "MASTERDOWN This former primary has unacknowledged writes, and no link to its successor yet.",
);
const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");
const OUT_OF_MEMORY: Error = Error::new("OOM command not allowed when used memory > 'maxmemory'.");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peer {
    Normal,
    /// It has asked for the replication stream.
    Replica,
    /// This server's primary: its requests are the stream.
    Upstream,
}

/// Who sends a command.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Applicant {
    pub peer: Peer,
    pub user: UserId,
    pub authenticated: bool,
    /// It is a RESP2 subscriber, which can do little but manage its subscriptions.
    pub only_listens: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub command: &'a Command,
    pub args: &'a [&'a [u8]],
    pub demands: Demands,
}

/// Where a command is met.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Within {
    /// It comes from the connection, which may be between `MULTI` and `EXEC`.
    Connection {
        in_transaction: bool,
        room: Room,
    },
    /// Its transaction is running, and was admitted as a whole. Only the user may have changed.
    Transaction,
    Script(ScriptState),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ScriptState {
    pub read_only: bool,
    /// Whether memory had run out when it began, and it has not declared that it may go on.
    pub lacks_memory: bool,
    pub has_written: bool,
}

/// How `maxmemory` stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    /// There is enough, or there are more keys to evict in the next slice.
    Enough,
    /// The limit is passed, and nothing has been evicted for this command yet.
    Untried,
    /// Memory is being freed in the background, and that may be enough.
    Coming,
    /// The policy has nothing left to evict, or evicting frees nothing.
    Lacking,
}

#[derive(Debug)]
pub(crate) enum Denial {
    Refused(Error),
    /// The user lacks a permission, which `ACL LOG` must record.
    Forbidden(Violation, Origin),
    /// Until the rules change.
    Postponed,
    /// Until keys have been evicted for it, which takes a barrier.
    NeedsEviction,
    /// Until the background has freed its values.
    AwaitsRoom,
}

impl From<Error> for Denial {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// What a request asks for: for `EXEC`, on behalf of all that it will run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demands {
    /// The flags that any of the commands has.
    pub any: F,
    /// The flags that all of them have.
    pub all: F,
}

impl Demands {
    #[inline]
    pub(crate) fn of(command: &Command) -> Self {
        Self { any: command.flags, all: command.flags }
    }

    /// A script that declares flags is admitted by those, like a command with the same flags.
    pub(crate) fn of_script(command: &Command, declared: ScriptFlags) -> Self {
        let mut flags = command.flags;
        if declared.contains(ScriptFlags::NO_WRITES) {
            flags.remove(F::MAY_REPLICATE);
            flags.insert(F::READONLY);
        } else {
            flags.insert(F::WRITE);
            flags.set(F::DENYOOM, !declared.contains(ScriptFlags::ALLOW_OOM));
        }
        flags.set(F::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
        Self { any: flags, all: flags }
    }

    /// A count of subscribers says nothing about the data.
    #[inline]
    pub(crate) fn shows_data(self) -> bool {
        self.any.intersects(F::WRITE.union(F::MAY_REPLICATE).union(F::READONLY))
            && !self.all.contains(F::PUBSUB)
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self { any: self.any | other.any, all: self.all & other.all }
    }
}

#[inline(always)]
pub(crate) fn admit(
    rules: &Rules,
    who: Applicant,
    within: Within,
    request: Request<'_>,
) -> Result<(), Denial> {
    let command = request.command;
    let origin = match within {
        Within::Connection { in_transaction: true, .. } if command.is(F::NO_MULTI) => {
            return Err(Error::new("ERR Command not allowed inside a transaction").into());
        }
        Within::Script(_) if command.is(F::NOSCRIPT) => {
            return Err(Error::new("ERR This Redis command is not allowed from script").into());
        }
        Within::Connection { .. } => Origin::TopLevel,
        Within::Transaction => Origin::Transaction,
        Within::Script(_) => Origin::Script,
    };
    if who.peer == Peer::Upstream {
        return Ok(());
    }
    if !(who.authenticated & rules.users.is_surely_unrestricted(who.user)) {
        check_access(rules, who, origin, request)?;
    }
    match within {
        Within::Connection { room, .. } => check_server(rules, who, room, request),
        Within::Transaction => Ok(()),
        Within::Script(script) => Ok(check_call(rules, script, command)?),
    }
}

/// Whether a script may start. Its request has been admitted, but a transaction around it may since
/// have loaded the script, or demoted the server.
pub(crate) fn admit_script(
    rules: &Rules,
    declared: Option<ScriptFlags>,
    script: ScriptState,
) -> Result<(), Error> {
    // One that declares nothing may start, and finds out when it tries to write.
    if declared.is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES)) {
        if script.lacks_memory {
            return Err(OUT_OF_MEMORY);
        }
        check_write(rules)?;
        if script.read_only {
            return Err(Error::new(
                "ERR Can not execute a script with write flag using *_ro command.",
            ));
        }
    }
    let allows_stale = declared.is_some_and(|flags| flags.contains(ScriptFlags::ALLOW_STALE));
    if rules.is_too_stale() && !allows_stale { Err(PRIMARY_DOWN) } else { Ok(()) }
}

fn check_access(
    rules: &Rules,
    who: Applicant,
    origin: Origin,
    Request { command, args, .. }: Request<'_>,
) -> Result<(), Denial> {
    let is_stranger = !who.authenticated && !rules.users.is_open();
    match rules.users.check(who.user, command, args) {
        _ if is_stranger && origin == Origin::TopLevel && !command.is(F::NO_AUTH) => {
            Err(NO_AUTH.into())
        }
        Ok(()) => Ok(()),
        Err(violation) => Err(Denial::Forbidden(violation, origin)),
    }
}

/// The state of the server, for a command from a connection.
#[inline(always)]
fn check_server(
    rules: &Rules,
    who: Applicant,
    room: Room,
    Request { command, demands, .. }: Request<'_>,
) -> Result<(), Denial> {
    if rules.starting {
        return Err(Denial::Postponed);
    }
    if room != Room::Enough {
        check_memory(room, demands)?;
    }
    if demands.any.contains(F::WRITE) {
        check_write(rules)?;
    } else if command.is(F::KEEP_ALIVE) {
        // That is how Sentinel learns that this primary takes no writes.
        check_refusals(rules, &[Refusal::SnapshotFailed, Refusal::LogUnwritable])?;
    }
    if who.only_listens && !command.is(F::ALLOW_SUBSCRIBED) {
        let rest = "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
        return Err(Error::quoting("ERR Can't execute '", command.name.as_bytes(), rest).into());
    }
    if rules.is_too_stale() && !demands.all.contains(F::STALE) {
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
    let writes = demands.any.intersects(F::WRITE | F::MAY_REPLICATE);
    if who.peer == Peer::Replica {
        if writes || demands.any.contains(F::READONLY) {
            return Err(Error::new("ERR Replica can't interact with the keyspace").into());
        }
    } else if rules.pauses.iter().flatten().any(|pause| pause.all || writes) {
        return Err(Denial::Postponed);
    }
    Ok(())
}

/// The checks that can come out differently for a script's call than they did for the script.
fn check_call(rules: &Rules, script: ScriptState, command: &Command) -> Result<(), Error> {
    if rules.is_too_stale() && !command.is(F::STALE) {
        return Err(Error::new("ERR Can not execute the command on a stale replica"));
    }
    if script.read_only && command.is(F::WRITE | F::MAY_REPLICATE) {
        return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
    }
    // After the first write, a refusal would cut the script in half.
    if script.has_written {
        return Ok(());
    }
    if command.is(F::WRITE) {
        check_write(rules)?;
    }
    if script.lacks_memory && command.is(F::DENYOOM) { Err(OUT_OF_MEMORY) } else { Ok(()) }
}

fn check_memory(room: Room, demands: Demands) -> Result<(), Denial> {
    // Scripts are among those that may replicate, but so is publishing.
    if !demands.any.intersects(F::DENYOOM | F::MAY_REPLICATE) || demands.all.contains(F::PUBSUB) {
        return Ok(());
    }
    match room {
        Room::Untried => Err(Denial::NeedsEviction),
        Room::Coming => Err(Denial::AwaitsRoom),
        Room::Lacking if demands.any.contains(F::DENYOOM) => Err(OUT_OF_MEMORY.into()),
        Room::Lacking | Room::Enough => Ok(()),
    }
}

#[inline(always)]
fn check_write(rules: &Rules) -> Result<(), Error> {
    check_refusals(rules, &Refusal::ALL)?;
    if rules.is_replica() && rules.settings().replica_read_only { Err(READ_ONLY) } else { Ok(()) }
}

#[inline]
fn check_refusals(rules: &Rules, causes: &[Refusal]) -> Result<(), Error> {
    match causes.iter().find_map(|cause| rules.refusals[*cause as usize].as_ref()) {
        Some(refusal) => Err(refusal.clone()),
        None => Ok(()),
    }
}

impl Rules {
    /// Whether this is a replica without its primary, and must not serve what it has.
    #[inline]
    fn is_too_stale(&self) -> bool {
        self.role == Role::Replica
            && self.upstream.is_none()
            && !self.settings().replica_serve_stale_data
    }
}
