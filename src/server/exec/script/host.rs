//! One run of a script or a function: whether it may start, and the commands that it calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::busy::{Kind, SlowScript};
use crate::command::script::{self, Entry, Host, Invocation, ScriptFlags};
use crate::command::{Command, Error, Flags as F, Result};
use crate::config::KeyScope;
use crate::resp::{Allowance, Mark, Protocol, Reply, ReplyLimit, parse_int};
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::server::exec::registry::{Call, Requires, Run};
use crate::server::policy::{self, Demands, ScriptState, Within};
use crate::store::{Key, ShardSet};

const UNKNOWN_COMMAND: Error = Error::new("ERR Unknown Redis command called from script");

/// How often a busy script lets its core answer other clients.
const SERVING_INTERVAL: Duration = Duration::from_millis(1);

/// A command can take far longer than an instruction, so the hook alone would look too seldom.
const CALLS_PER_TICK: u32 = 16;

/// An `EVAL`, an `FCALL` or one of their variants.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    kind: Kind,
    read_only: bool,
    whole: &'a [&'a [u8]],
    keys: &'a [&'a [u8]],
    args: &'a [&'a [u8]],
}

impl<'a> Request<'a> {
    #[inline]
    pub(super) fn parse(kind: Kind, call: &Call, whole: &'a [&'a [u8]]) -> Result<Self> {
        let count = parse_int(whole[2]).ok_or(match kind {
            Kind::Script => Error::NOT_INTEGER,
            Kind::Function => Error::new("ERR Bad number of keys provided"),
        })?;
        let count = usize::try_from(count)
            .map_err(|_| Error::new("ERR Number of keys can't be negative"))?;
        let (keys, args) = whole[3..]
            .split_at_checked(count)
            .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
        Ok(Self { kind, read_only: call.command.is(F::READONLY), whole, keys, args })
    }

    /// The shards that such a request leases.
    pub(super) fn reach(
        exec: &Executor,
        _: &Client,
        command: &Command,
        args: &[&[u8]],
    ) -> ShardSet {
        // Any key that it writes may be one for which a client waits across shards.
        let may_wake_anywhere = exec.rules.spanned.is_some() && !command.is(F::READONLY);
        match exec.rules.settings().script_key_scope {
            KeyScope::Declared if !may_wake_anywhere => exec.shards_for(command, args),
            _ => exec.all_shards(),
        }
    }
}

/// Checks that `entry` may start now, and has `interpret` run it atomically.
#[inline]
pub(super) fn run(
    call: &mut Call,
    request: Request<'_>,
    name: &[u8],
    entry: Entry,
    interpret: impl FnOnce(&Invocation<'_>, &mut dyn Host) -> Result<()>,
) -> Result<()> {
    let exec = &*call.exec;
    let flags = entry.flags.unwrap_or(ScriptFlags::empty());
    let is_full = if exec.is_atomic() { exec.unit.lacks_memory } else { exec.is_out_of_memory() };
    let state = ScriptState {
        read_only: request.read_only || flags.contains(ScriptFlags::NO_WRITES),
        lacks_memory: is_full && !flags.contains(ScriptFlags::ALLOW_OOM),
        has_written: false,
    };
    let replays = call.client.session.caller.replays;
    if !replays {
        policy::admit_script(&exec.rules, entry.flags, state)?;
    }
    let settings = exec.rules.settings();
    let scope = (settings.script_key_scope == KeyScope::Declared && !replays)
        .then(|| request.keys.iter().map(|key| Key::new(key).shard(exec.core_count())).collect());
    let Request { keys, args, .. } = request;
    let invocation = Invocation { entry, name, keys, args, max_memory: settings.script_max_memory };
    let client_limit = Some(limit_replies(&mut call.client.reply, settings.script_max_memory));
    let db = call.client.session.db;
    let result = call.atomically(|call| {
        let mut host = ScriptHost {
            mark: call.client.reply.mark(),
            call,
            request,
            client_limit,
            scope,
            state,
            replicated: true,
            calls: 0,
            timer: None,
            slow: None,
        };
        let result = interpret(&invocation, &mut host);
        host.restore_client_limit();
        if let Some(slow) = host.slow {
            call.exec.end_busy(call.lease, &slow);
        }
        result
    });
    call.exec.unit.has_counted_errors = true;
    call.client.session.db = db;
    result
}

/// What a script reads counts against its own memory. Returns the former limit.
fn limit_replies(reply: &mut Reply, max_memory: usize) -> ReplyLimit {
    match max_memory {
        0 => reply.set_limit(ReplyLimit::default()),
        bytes => reply.limit_to(Allowance::new(bytes)),
    }
}

struct ScriptHost<'a, 'b> {
    call: &'a mut Call<'b>,
    request: Request<'a>,
    /// Where the reply starts. Until the script ends, its commands' replies pass through there.
    mark: Mark,
    /// Set aside until the script has its result.
    client_limit: Option<ReplyLimit>,
    /// The shards that it may touch, unless it may touch any key.
    scope: Option<ShardSet>,
    state: ScriptState,
    replicated: bool,
    calls: u32,
    /// It starts at the first tick, so that a short script never reads the clock.
    timer: Option<Timer>,
    slow: Option<Arc<SlowScript>>,
}

#[derive(Clone, Copy)]
struct Timer {
    started: Instant,
    due_after: Duration,
}

impl ScriptHost<'_, '_> {
    fn admit(&self, command: &Command, args: &[&[u8]]) -> Result<()> {
        let Call { exec, client, .. } = &*self.call;
        if !command.accepts_count(args.len()) {
            return Err(Error::new("ERR Wrong number of args calling Redis command from script"));
        }
        let request = policy::Request { command, args, demands: Demands::of(command) };
        policy::admit(&exec.rules, client.applicant(), Within::Script(self.state), request)
            .map_err(|denial| exec.refusal(client, command, args, denial))?;
        self.scope.map_or(Ok(()), |scope| self.check_scope(scope, command, args))
    }

    /// It goes by the declared keys, not by the lease, which may have more shards by chance.
    fn check_scope(&self, scope: ShardSet, command: &Command, args: &[&[u8]]) -> Result<()> {
        const SETTING: &str = "', which script-key-scope 'declared' does not allow";
        let exec = &*self.call.exec;
        if scope.covers(exec.all_shards()) {
            return Ok(());
        }
        for (key, _) in command.keys_in(args) {
            if !scope.contains(Key::new(key).shard(exec.core_count())) {
                let start = "ERR Script attempted to access the undeclared key '";
                return Err(Error::quoting(start, key, SETTING));
            }
        }
        let needs_all = match exec.shared.commands.run(command) {
            None => command.needs_all_shards(args),
            Some(Run::Local(_) | Run::Service(Requires::Nothing)) => false,
            Some(_) => true,
        };
        if needs_all {
            let start = "ERR Script attempted to reach all shards with '";
            return Err(Error::quoting(start, command.name.as_bytes(), SETTING));
        }
        Ok(())
    }

    fn restore_client_limit(&mut self) {
        if let Some(limit) = self.client_limit.take() {
            self.call.client.reply.set_limit(limit);
        }
    }

    /// Answers a call that does not run.
    #[cold]
    fn refuse(&mut self, command: Option<&Command>, error: Error) -> &[u8] {
        self.call.exec.count_refusal(command, &error);
        self.call.client.reply.error(error);
        self.call.client.reply.since(self.mark)
    }

    fn find(&self, args: &[&[u8]]) -> Option<&'static Command> {
        self.call.exec.commands().find(args[0], args.get(1).copied())
    }
}

impl Host for ScriptHost<'_, '_> {
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> Result<&[u8]> {
        self.call.client.reply.rewind(self.mark);
        self.calls = self.calls.wrapping_add(1);
        if self.calls.is_multiple_of(CALLS_PER_TICK) {
            self.tick()?;
        }
        let Some(command) = self.find(args) else {
            return Ok(self.refuse(None, UNKNOWN_COMMAND));
        };
        if let Err(error) = self.admit(command, args) {
            return Ok(self.refuse(Some(command), error));
        }
        let call = &mut *self.call;
        if command.is(F::WRITE) && !self.state.has_written {
            if let Some(slow) = &self.slow {
                slow.begin_writing()?;
            }
            self.state.has_written = true;
            if !call.client.session.caller.replays {
                call.exec.rules.note_own_write();
            }
        }
        if !self.replicated {
            call.lease.effects.mute();
        }
        let protocol = std::mem::replace(&mut call.client.reply.protocol, protocol);
        call.run(command, args, None);
        call.lease.effects.unmute();
        let reply = &mut call.client.reply;
        reply.protocol = protocol;
        if reply.is_truncated() {
            reply.rewind(self.mark);
            limit_replies(reply, call.exec.rules.settings().script_max_memory);
            return Err(script::OUT_OF_MEMORY);
        }
        Ok(reply.since(self.mark))
    }

    fn permits(&mut self, args: &[&[u8]]) -> Result<bool> {
        let command = self
            .find(args)
            .ok_or(Error::new("ERR Invalid command passed to redis.acl_check_cmd()"))?;
        if !command.accepts_count(args.len()) {
            return Err(Error::new("ERR Wrong number of args for redis.acl_check_cmd()"));
        }
        let session = &self.call.client.session;
        let users = &self.call.exec.rules.users;
        Ok(session.caller.replays || users.check(session.user, command, args).is_ok())
    }

    fn set_replicated(&mut self, replicated: bool) {
        self.replicated = replicated;
    }

    fn tick(&mut self) -> Result<()> {
        let threshold = Duration::from_millis(self.call.exec.rules.settings().busy_reply_threshold);
        if threshold.is_zero() {
            return Ok(());
        }
        let now = Instant::now();
        let timer = self.timer.get_or_insert(Timer { started: now, due_after: threshold });
        if now - timer.started >= timer.due_after {
            timer.due_after = now - timer.started + SERVING_INTERVAL;
            if self.slow.is_none() {
                // One from a replication stream must run to its end, as it did upstream.
                let unkillable = self.state.has_written || self.call.client.session.caller.replays;
                let slow = SlowScript::new(
                    self.request.kind,
                    self.request.whole,
                    timer.started,
                    unkillable,
                );
                self.call.exec.begin_busy(self.call.lease, self.slow.insert(Arc::new(slow)));
            }
            self.call.exec.serve_while_busy(self.call.services);
        }
        self.slow.as_deref().map_or(Ok(()), SlowScript::check_alive)
    }

    fn count_error(&mut self, text: &[u8]) {
        self.call.exec.conns.stats().count_error(text);
    }

    fn reply(&mut self) -> &mut Reply {
        self.call.client.reply.rewind(self.mark);
        self.restore_client_limit();
        &mut self.call.client.reply
    }
}
