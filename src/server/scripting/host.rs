//! One run of a script or a function: whether it may start, and the commands that it calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::busy::{Kind, SlowScript};
use crate::command::script::{self, Entry, Host, Invocation, ScriptFlags};
use crate::command::{Command, Error, Flags as F, Result};
use crate::config::KeyScope;
use crate::engine::Hold;
use crate::resp::{Allowance, Mark, Protocol, Reply, ReplyLimit, parse_int};
use crate::server::Core;
use crate::server::access::Origin;
use crate::server::admission::{PRIMARY_DOWN, READ_ONLY};
use crate::server::client::Client;
use crate::server::commands::Run;
use crate::server::eviction::OUT_OF_MEMORY;
use crate::store::{Key, ShardSet};

const UNKNOWN_COMMAND: Error = Error::new("ERR Unknown Redis command called from script");

/// How often a busy script lets its core answer other clients.
const SERVING_INTERVAL: Duration = Duration::from_millis(1);

/// A command can take far longer than an instruction, so the hook alone would look too seldom.
const CALLS_PER_TICK: u32 = 16;

/// An `EVAL`, an `FCALL` or one of their variants.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    kind: Kind,
    read_only: bool,
    whole: &'a [&'a [u8]],
    keys: &'a [&'a [u8]],
    args: &'a [&'a [u8]],
}

impl<'a> Request<'a> {
    #[inline]
    pub fn parse(kind: Kind, whole: &'a [&'a [u8]]) -> Result<Self> {
        let count = parse_int(whole[2]).ok_or(match kind {
            Kind::Script => Error::NOT_INTEGER,
            Kind::Function => Error::new("ERR Bad number of keys provided"),
        })?;
        let count = usize::try_from(count)
            .map_err(|_| Error::new("ERR Number of keys can't be negative"))?;
        let (keys, args) = whole[3..]
            .split_at_checked(count)
            .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
        Ok(Self { kind, read_only: whole[0].contains(&b'_'), whole, keys, args })
    }

    /// The shards that such a request holds.
    pub fn reach(core: &Core, _: &Client, command: &Command, args: &[&[u8]]) -> ShardSet {
        // Any key that it writes may be one for which a client waits across shards.
        let may_wake_anywhere = core.rules.spanned.is_some() && !command.is(F::READONLY);
        match core.rules.settings().script_key_scope {
            KeyScope::Declared if !may_wake_anywhere => core.shards_for(command, args),
            _ => core.all_shards(),
        }
    }
}

/// What a script may touch with `script-key-scope declared`: the keys that are sure to share a shard
/// with a declared one. What else its hold has by chance, or with few shards, makes no difference.
#[derive(Clone, Copy)]
struct Scope<'a> {
    /// From [`sorted_tags`].
    tags: &'a [&'a [u8]],
}

fn sorted_tags<'a>(keys: &[&'a [u8]]) -> SmallVec<[&'a [u8]; 8]> {
    let mut tags: SmallVec<_> = keys.iter().map(|key| Key::tag_or_name(key)).collect();
    tags.sort_unstable();
    tags
}

impl Scope<'_> {
    fn check(self, core: &Core, command: &Command, args: &[&[u8]]) -> Result<()> {
        const SETTING: &str = "', which script-key-scope 'declared' does not allow";
        for (key, _) in command.keys_in(args) {
            if self.tags.binary_search(&Key::tag_or_name(key)).is_err() {
                let start = "ERR Script attempted to access the undeclared key '";
                return Err(Error::quoting(start, key, SETTING));
            }
        }
        let needs_all = match core.shared.commands.run(command) {
            None => command.needs_all_shards(args),
            Some(Run::Local(_)) => false,
            Some(Run::Full(_) | Run::Reaching(..)) => true,
        };
        if needs_all {
            let start = "ERR Script attempted to reach all shards with '";
            return Err(Error::quoting(start, command.name.as_bytes(), SETTING));
        }
        Ok(())
    }
}

/// As the rules decide, unless the script's transaction has demoted this server.
fn accept_write(core: &Core) -> Result<()> {
    core.rules.accept_write()?;
    if core.is_replica() && core.rules.settings().replica_read_only {
        return Err(READ_ONLY);
    }
    Ok(())
}

pub struct ScriptHost<'a> {
    core: &'a mut Core,
    client: &'a mut Client,
    hold: &'a mut Hold,
    request: Request<'a>,
    /// Where the reply starts. Until the script ends, its commands' replies pass through there.
    mark: Mark,
    /// Set aside until the script has its result: what it reads counts against its own memory.
    client_limit: Option<ReplyLimit>,
    /// `None` if it may touch any key.
    scope: Option<Scope<'a>>,
    read_only: bool,
    /// Whether commands that take memory are refused, until it has written.
    lacks_memory: bool,
    wrote: bool,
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

impl ScriptHost<'_> {
    /// Checks that `entry` may start now, and has `run` run it atomically.
    #[inline]
    pub fn run(
        (core, client, hold): (&mut Core, &mut Client, &mut Hold),
        request: Request<'_>,
        (name, entry): (&[u8], Entry),
        run: impl FnOnce(&Invocation<'_>, &mut dyn Host) -> Result<()>,
    ) -> Result<()> {
        let flags = entry.flags.unwrap_or(ScriptFlags::empty());
        let read_only = flags.contains(ScriptFlags::NO_WRITES);
        let lacks_memory = !flags.contains(ScriptFlags::ALLOW_OOM) && core.script_lacks_memory();
        if !client.caller.replays {
            // One that declares nothing may start, and finds out when it tries to write.
            if entry.flags.is_some() && !read_only {
                if lacks_memory {
                    return Err(OUT_OF_MEMORY);
                }
                accept_write(core)?;
                if request.read_only {
                    return Err(Error::new(
                        "ERR Can not execute a script with write flag using *_ro command.",
                    ));
                }
            }
            if core.rules.is_too_stale() && !flags.contains(ScriptFlags::ALLOW_STALE) {
                return Err(PRIMARY_DOWN);
            }
        }
        let settings = core.rules.settings();
        let tags = (settings.script_key_scope == KeyScope::Declared && !client.caller.replays)
            .then(|| sorted_tags(request.keys));
        let scope = tags.as_deref().map(|tags| Scope { tags });
        let Request { keys, args, .. } = request;
        let invocation =
            Invocation { entry, name, keys, args, max_memory: settings.script_max_memory };
        let client_limit = Some(match settings.script_max_memory {
            0 => client.reply.set_limit(ReplyLimit::default()),
            bytes => client.reply.limit_to(Allowance::new(bytes)),
        });
        core.atomically(client, |core, client| {
            let db = client.db;
            let mut host = ScriptHost {
                mark: client.reply.mark(),
                core,
                client,
                hold,
                request,
                client_limit,
                scope,
                read_only: read_only || request.read_only,
                lacks_memory,
                wrote: false,
                replicated: true,
                calls: 0,
                timer: None,
                slow: None,
            };
            let result = run(&invocation, &mut host);
            host.restore_client_limit();
            if let Some(slow) = host.slow {
                host.core.end_busy(host.hold, &slow);
            }
            core.meter.reply_is_counted = true;
            client.db = db;
            result
        })
    }

    /// The checks of [`Core::admit`] that can come out differently than they did for the script.
    fn admit(&self, command: &Command, args: &[&[u8]]) -> Result<()> {
        let core = &*self.core;
        if !command.accepts_count(args.len()) {
            return Err(Error::new("ERR Wrong number of args calling Redis command from script"));
        }
        if command.is(F::NOSCRIPT) {
            return Err(Error::new("ERR This Redis command is not allowed from script"));
        }
        if self.client.caller.replays {
            return Ok(());
        }
        if core.rules.is_too_stale() && !command.is(F::STALE) {
            return Err(Error::new("ERR Can not execute the command on a stale replica"));
        }
        core.enforce_access(self.client, command, args, Origin::Script)?;
        if self.read_only && command.is(F::WRITE | F::MAY_REPLICATE) {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        // After the first write, a refusal would cut the script in half.
        if !self.wrote {
            if command.is(F::WRITE) {
                accept_write(core)?;
            }
            if self.lacks_memory && command.is(F::DENYOOM) {
                return Err(OUT_OF_MEMORY);
            }
        }
        self.scope.map_or(Ok(()), |scope| scope.check(core, command, args))
    }

    fn restore_client_limit(&mut self) {
        if let Some(limit) = self.client_limit.take() {
            self.client.reply.set_limit(limit);
        }
    }

    /// Answers a call that does not run.
    #[cold]
    fn refuse(&mut self, command: Option<&Command>, error: Error) -> &[u8] {
        self.core.count_refusal(command, &error);
        self.client.reply.error(error);
        self.client.reply.since(self.mark)
    }

    fn find(&self, args: &[&[u8]]) -> Option<&'static Command> {
        self.core.shared.commands.table.find(args[0], args.get(1).copied())
    }
}

impl Host for ScriptHost<'_> {
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> Result<&[u8]> {
        self.client.reply.rewind(self.mark);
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
        if command.is(F::WRITE) && !self.wrote {
            self.slow.as_deref().map_or(Ok(()), SlowScript::begin_writing)?;
            self.wrote = true;
        }
        if !self.replicated {
            self.hold.effects.mute();
        }
        let protocol = std::mem::replace(&mut self.client.reply.protocol, protocol);
        self.core.execute(self.client, self.hold, command, args, None, None);
        self.client.reply.protocol = protocol;
        self.hold.effects.unmute();
        if self.client.reply.is_truncated() {
            self.client.reply.rewind(self.mark);
            self.client
                .reply
                .limit_to(Allowance::new(self.core.rules.settings().script_max_memory));
            return Err(script::OUT_OF_MEMORY);
        }
        Ok(self.client.reply.since(self.mark))
    }

    fn permits(&mut self, args: &[&[u8]]) -> Result<bool> {
        let command = self
            .find(args)
            .ok_or(Error::new("ERR Invalid command passed to redis.acl_check_cmd()"))?;
        if !command.accepts_count(args.len()) {
            return Err(Error::new("ERR Wrong number of args for redis.acl_check_cmd()"));
        }
        Ok(self.core.check_access(self.client, command, args).is_ok())
    }

    fn set_replicated(&mut self, replicated: bool) {
        self.replicated = replicated;
    }

    fn tick(&mut self) -> Result<()> {
        let threshold = Duration::from_millis(self.core.rules.settings().busy_reply_threshold);
        if threshold.is_zero() {
            return Ok(());
        }
        let now = Instant::now();
        let timer = self.timer.get_or_insert(Timer { started: now, due_after: threshold });
        if now - timer.started >= timer.due_after {
            timer.due_after = now - timer.started + SERVING_INTERVAL;
            if self.slow.is_none() {
                // One from a replication stream must run to its end, as it did upstream.
                let unkillable = self.wrote || self.client.caller.replays;
                let slow = SlowScript::new(
                    self.request.kind,
                    self.request.whole,
                    timer.started,
                    unkillable,
                );
                self.core.begin_busy(self.hold, self.slow.insert(Arc::new(slow)));
            }
            self.core.serve_while_busy();
        }
        self.slow.as_deref().map_or(Ok(()), SlowScript::check_alive)
    }

    fn count_error(&mut self, text: &[u8]) {
        self.core.own_stats().count_error(text);
    }

    fn reply(&mut self) -> &mut Reply {
        self.client.reply.rewind(self.mark);
        self.restore_client_limit();
        &mut self.client.reply
    }
}
