//! A script that runs past `busy-reply-threshold`: others are told so, and may kill it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Instant;

use crate::command::observe::Ticks;
use crate::command::script::Libraries;
use crate::command::{Command, Error, Result, WhileBusy, arg};
use crate::engine::ShardLease;
use crate::resp::Reply;
use crate::server::conn::Client;
use crate::server::exec::mail::Mail;
use crate::server::exec::{Executor, Services};
use crate::server::policy::Rules;
use crate::server::process::lock;

pub(crate) const NOT_BUSY: Error = Error::new("NOTBUSY No scripts in execution right now.");
const KILLED: Error = Error::new("ERR Script killed by user with SCRIPT KILL...");
const UNKILLABLE: Error = Error::new(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Script,
    Function,
}

impl Kind {
    fn busy(self) -> Error {
        Error::new(match self {
            Self::Script => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

/// A kill and a first write race from different cores, and only one of them may happen.
#[derive(Clone, Copy)]
enum Fate {
    Open,
    Wrote,
    Killed,
}

pub(crate) struct SlowScript {
    kind: Kind,
    /// The `EVAL` or `FCALL` with its arguments.
    pub request: Vec<Vec<u8>>,
    pub started: Instant,
    fate: AtomicU8,
}

impl SlowScript {
    pub(super) fn new(kind: Kind, request: &[&[u8]], started: Instant, wrote: bool) -> Self {
        let request = request.iter().map(|arg| arg.to_vec()).collect();
        let fate = if wrote { Fate::Wrote } else { Fate::Open };
        Self { kind, request, started, fate: AtomicU8::new(fate as u8) }
    }

    /// Returns whether that is its fate now.
    fn decide(&self, fate: Fate) -> bool {
        let before = self.fate.compare_exchange(Fate::Open as u8, fate as u8, SeqCst, SeqCst);
        before.is_ok() || before == Err(fate as u8)
    }

    pub(super) fn begin_writing(&self) -> Result<()> {
        if self.decide(Fate::Wrote) { Ok(()) } else { Err(KILLED) }
    }

    pub(super) fn check_alive(&self) -> Result<()> {
        if self.fate.load(SeqCst) == Fate::Killed as u8 { Err(KILLED) } else { Ok(()) }
    }
}

impl Executor {
    pub(super) fn begin_busy(&mut self, lease: &mut ShardLease, script: &Arc<SlowScript>) {
        let millis = script.started.elapsed().as_millis();
        tracing::warn!("Slow script detected: still in execution after {millis} milliseconds");
        lock(&self.shared.scripts.slow).push(script.clone());
        self.announce_busy(lease);
    }

    pub(super) fn end_busy(&mut self, lease: &mut ShardLease, script: &Arc<SlowScript>) {
        lock(&self.shared.scripts.slow).retain(|other| !Arc::ptr_eq(other, script));
        self.announce_busy(lease);
    }

    fn announce_busy(&mut self, lease: &mut ShardLease) {
        if let Some(barrier) = lease.barrier() {
            let busy = self.busy_reply();
            return self.change_rules(&barrier, |rules| rules.busy = busy);
        }
        // The rules cannot change without all shards, so each core amends its own copy. Rounds
        // that are under way do not bounce, and their clients wait for the script to end.
        self.amend_busy();
        self.shared.post_to_all(|| Mail::BusyChanged);
    }

    pub(in crate::server::exec) fn amend_busy(&mut self) {
        self.install_rules(Rules { busy: self.busy_reply(), ..Rules::clone(&self.rules) });
        if self.rules.busy.is_some() {
            self.recall_lease_waiters();
        }
    }

    /// Keeps this core's other clients informed. They are refused, except for the commands that end
    /// the script.
    pub(super) fn serve_while_busy(&mut self, services: &mut dyn Services) {
        services.poll_while_busy(self);
        self.dispatch_without_shards(services);
        self.conns.flush_now();
    }

    fn busy_reply(&self) -> Option<Error> {
        lock(&self.shared.scripts.slow).first().map(|script| script.kind.busy())
    }

    /// The commands that concern a busy script cannot wait for its shards. Returns false for any
    /// other command.
    #[cold]
    pub(in crate::server::exec) fn run_while_busy(
        &mut self,
        client: &mut Client,
        command: &Command,
        args: &[&[u8]],
    ) -> bool {
        let slow = lock(&self.shared.scripts.slow).clone();
        let Some(first) = slow.first() else { return false };
        let Some(action) = command.while_busy else { return false };
        let mark = client.reply.mark();
        let start = Ticks::now();
        let result = match action {
            WhileBusy::KillScript => kill(&slow, Kind::Script).map(|()| client.reply.ok()),
            WhileBusy::KillFunction => kill(&slow, Kind::Function).map(|()| client.reply.ok()),
            WhileBusy::ShowFunction if first.kind == Kind::Function => {
                write_stats(
                    &self.rules.libraries,
                    Some((&first.request, first.started)),
                    &mut client.reply,
                );
                Ok(())
            }
            WhileBusy::Shutdown if args[1..].iter().any(|option| arg::is(option, "nosave")) => {
                tracing::warn!("User requested shutdown while a script is busy...");
                self.exit()
            }
            WhileBusy::ShowFunction | WhileBusy::Shutdown => Err(first.kind.busy()),
        };
        if let Err(error) = result {
            client.reply.error(error);
        }
        self.count_call(client, command, args, mark, start);
        true
    }
}

/// Kills each script of this kind that has not written.
fn kill(slow: &[Arc<SlowScript>], kind: Kind) -> Result<()> {
    let killed = slow.iter().filter(|it| it.kind == kind && it.decide(Fate::Killed)).count();
    match slow.iter().find(|it| it.fate.load(SeqCst) != Fate::Wrote as u8) {
        _ if killed > 0 => Ok(()),
        Some(other) => Err(other.kind.busy()),
        None => Err(UNKILLABLE),
    }
}

/// `running` is the request of a busy function, and when it began.
pub(crate) fn write_stats(
    libraries: &Libraries,
    running: Option<(&[Vec<u8>], Instant)>,
    reply: &mut Reply,
) {
    reply.map(2);
    reply.bulk("running_script");
    match running {
        Some((request, started)) => {
            reply.map(3);
            reply.bulk("name");
            reply.bulk(&request[1]);
            reply.bulk("command");
            reply.bulks(request);
            reply.bulk("duration_ms");
            reply.count(started.elapsed().as_millis() as usize);
        }
        None => reply.null(),
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(libraries.iter().len());
    reply.bulk("functions_count");
    reply.count(libraries.function_count());
}
