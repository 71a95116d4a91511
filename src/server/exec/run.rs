//! Running one admitted command on this core: a client's own, or one of its transaction or script.

use std::time::SystemTime;

use bytes::Bytes;

use super::registry::{Call, Requires, Run};
use super::{Event, Executor, Services};
use crate::command::observe::{Ticks, without_secrets};
use crate::command::{Atomic, Command, Error, Flags, Outcome, Parcel, Result};
use crate::config::{escape_controls, quote};
use crate::engine::ShardLease;
use crate::gate::Gap;
use crate::log::Offset;
use crate::memory::TransitVec;
use crate::net::Address;
use crate::resp::Mark;
use crate::server::conn::Client;
use crate::store::{Key, KeyHash};

/// A request's encoding and the hash of its first key, as far as they are at hand.
pub(super) type Known<'a> = (Option<&'a [u8]>, Option<KeyHash>);

/// The state of the command, transaction or script that is running.
#[derive(Default)]
pub(super) struct Unit {
    /// Whether it is a transaction or a script.
    pub is_atomic: bool,
    /// It has changed the rules, which must be derived again at its end.
    pub has_provisional_rules: bool,
    /// Whether it may have left work for when it is in the log.
    may_have_jobs: bool,
    /// Whether memory had run out when the transaction began.
    pub lacks_memory: bool,
    /// Where its client's earlier writes end, which is what a `WAIT` in it is about.
    pub earlier_writes: Offset,
    /// Those of the transaction's `MINREPLICAS`.
    pub gaps: Vec<Gap>,
    /// Set by a script as it ends: it has counted the errors in its reply, since only it knows which
    /// of them its calls have counted before.
    pub has_counted_errors: bool,
}

impl Call<'_> {
    /// Runs `work`, which is a transaction or a script: nothing in it blocks or commits.
    #[inline]
    pub(crate) fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let may_block = std::mem::replace(&mut self.client.session.caller.may_block, false);
        let was_atomic = std::mem::replace(&mut self.exec.unit.is_atomic, true);
        let result = work(self);
        self.client.session.caller.may_block = may_block;
        self.exec.unit.is_atomic = was_atomic;
        result
    }

    #[inline]
    pub(super) fn run(&mut self, command: &'static Command, args: &[&[u8]], wire: Option<&[u8]>) {
        self.exec.run(self.services, self.client, self.lease, command, args, (wire, None));
    }
}

impl Executor {
    /// Whether a transaction or a script is running.
    pub(crate) fn is_atomic(&self) -> bool {
        self.unit.is_atomic
    }

    #[inline(always)]
    pub(super) fn run(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        lease: &mut ShardLease,
        command: &'static Command,
        args: &[&[u8]],
        known: Known<'_>,
    ) -> Outcome {
        if self.rules.monitors.is_empty() {
            self.run_unseen(services, client, lease, command, args, known)
        } else {
            self.run_and_show(services, client, lease, command, args, known)
        }
    }

    #[cold]
    fn run_and_show(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        lease: &mut ShardLease,
        command: &'static Command,
        args: &[&[u8]],
        known: Known<'_>,
    ) -> Outcome {
        // A script is shown before the calls that it makes, and others afterwards.
        let is_script = command.is(Flags::RUNS_SCRIPT);
        let was_in_script = client.session.modes.in_script;
        if is_script {
            self.show(client, lease, command, args);
            client.session.modes.in_script = true;
        }
        let outcome = self.run_unseen(services, client, lease, command, args, known);
        client.session.modes.in_script = was_in_script;
        if !command.is(Flags::ADMIN | Flags::SKIP_MONITOR) {
            self.show(client, lease, command, args);
        }
        outcome
    }

    #[inline(always)]
    fn run_unseen(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        lease: &mut ShardLease,
        command: &'static Command,
        args: &[&[u8]],
        (wire, hash): Known<'_>,
    ) -> Outcome {
        if command.handler.is_none() {
            return self.run_server_command(services, client, Some(lease), command, args);
        }
        client.unsettled.note(command);
        if command.id == self.shared.commands.ping && client.only_listens() && args.len() <= 2 {
            client.reply.bulks([b"pong", args.get(1).copied().unwrap_or_default()]);
            return Outcome::Done;
        }
        let mut cx = lease.context(&self.rules.env);
        cx.caller = client.session.caller;
        cx.db = client.session.db;
        if let (Some(first), Some(hash)) = (command.first_key, hash) {
            cx.remember_hash(Key { bytes: args[first], hash });
        }
        let outcome = cx.run(command, args, wire, &mut client.reply);
        // A script does work of its own between two calls.
        if wire.is_none() && self.unit.is_atomic {
            cx.stop_timing();
        }
        client.session.db = cx.db;
        if command.id == self.shared.commands.flushall && matches!(outcome, Outcome::Done) {
            self.unit.may_have_jobs = true;
            services.notify(self, Event::Flushed { is_replayed: client.session.caller.replays });
        }
        outcome
    }

    /// Before a command that needs all earlier ones to be in the log.
    pub(super) fn commit_if_required(
        &mut self,
        client: &mut Client,
        lease: &mut ShardLease,
        command: &Command,
    ) {
        let run = self.shared.commands.run(command);
        if matches!(run, Some(Run::Barrier(_) | Run::Service(Requires::Barrier)))
            && let Some(mut barrier) = lease.barrier()
        {
            self.commit_for(client, &mut barrier);
        }
    }

    pub(super) fn run_server_command(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        mut lease: Option<&mut ShardLease>,
        command: &'static Command,
        args: &[&[u8]],
    ) -> Outcome {
        if let Some(lease) = lease.as_deref_mut() {
            if !self.unit.is_atomic {
                self.unit.earlier_writes = client.writes_end();
            }
            client.unsettled.note(command);
            lease.context(&self.rules.env).stop_timing();
        }
        let mark = client.reply.mark();
        let start = Ticks::now();
        let outcome = match self.call_handler(services, client, lease.as_deref_mut(), command, args)
        {
            Ok(()) => Outcome::Done,
            Err(error) => {
                client.reply.rewind(mark);
                client.reply.error(&error);
                Outcome::Failed(error)
            }
        };
        if let Some(lease) = lease.as_deref_mut() {
            lease.context(&self.rules.env).stop_timing();
        }
        self.count_call(client, command, args, mark, start);
        self.pass_on_events(services);
        // It may have taken a while. The other shards agree to move on only at a barrier.
        if let Some(lease) = lease.filter(|lease| lease.is_barrier() && !self.unit.is_atomic) {
            self.conns.read_clock();
            lease.advance_clock(self.now());
        }
        outcome
    }

    fn call_handler(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        lease: Option<&mut ShardLease>,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<()> {
        const PLACED: &str = "a command runs with the lease that it was placed under";
        match self.shared.commands.run(command).expect("it is no data command") {
            Run::Local(run) => run(self, client, args),
            Run::Service(Requires::Nothing) => services.run_local(self, client, command, args),
            Run::Leased(_, run) => {
                let lease = lease.expect(PLACED);
                run(&mut Call { exec: self, services, client, lease, command }, args)
            }
            Run::Barrier(run) => {
                run(self, client, &mut lease.and_then(ShardLease::barrier).expect(PLACED), args)
            }
            Run::Service(Requires::Barrier) => {
                self.unit.may_have_jobs = true;
                let mut barrier = lease.and_then(ShardLease::barrier).expect(PLACED);
                services.run_at_barrier(self, client, &mut barrier, command, args)
            }
        }
    }

    /// What follows a whole command, transaction or script.
    #[inline(always)]
    pub(super) fn finish_unit(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        lease: &mut ShardLease,
        atomic: Atomic,
    ) {
        lease.context(&self.rules.env).serve_waiters();
        lease.effects.end_atomic(atomic);
        if self.unit.may_have_jobs | self.unit.has_provisional_rules {
            self.run_jobs_after_commit(services, client, lease);
        }
    }

    #[cold]
    fn run_jobs_after_commit(
        &mut self,
        services: &mut dyn Services,
        client: &mut Client,
        lease: &mut ShardLease,
    ) {
        self.unit.may_have_jobs = false;
        let Some(mut barrier) = lease.barrier() else { return };
        barrier.context(&self.rules.env).stop_timing();
        if std::mem::take(&mut self.unit.has_provisional_rules) {
            self.commit_for(client, &mut barrier);
            self.change_rules(&barrier, |_| {});
        }
        while services.has_job_after_commit() {
            self.commit_for(client, &mut barrier);
            services.run_job_after_commit(self, &mut barrier);
        }
    }

    /// Counts a server command that began at `start`, and whose reply begins at `mark`.
    pub(super) fn count_call(
        &mut self,
        client: &Client,
        command: &Command,
        args: &[&[u8]],
        mark: Mark,
        start: Ticks,
    ) {
        let nanos = Ticks::now().nanos_since(start);
        let is_counted = std::mem::take(&mut self.unit.has_counted_errors);
        let mut stats = self.conns.stats();
        stats.of(command).add(1, nanos, self.rules.settings().latency_tracking);
        if let Some(error) = client.reply.error_at(mark) {
            stats.of(command).failed += 1;
            if !is_counted {
                stats.count_error(error);
            }
        }
        drop(stats);
        self.rules.env.note_duration(command, args, client.id(), nanos, self.now());
    }

    pub(super) fn count_refusal(&self, command: Option<&Command>, error: &Error) {
        let mut stats = self.conns.stats();
        stats.count_error(error.text());
        if let Some(command) = command {
            stats.of(command).rejected += 1;
        }
    }

    /// Sends a line to each client in `MONITOR`.
    #[cold]
    fn show(&self, client: &Client, lease: &mut ShardLease, command: &Command, args: &[&[u8]]) {
        let session = &client.session;
        let source = match &session.address {
            _ if session.modes.in_script => "lua".into(),
            Address::Unix(path) => format!("unix:{}", escape_controls(&path.to_string_lossy())),
            address => address.to_string(),
        };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let time = format!("{}.{:06}", now.as_secs(), now.subsec_micros());
        let words = Vec::from_iter(without_secrets(command, args).into_iter().map(quote)).join(" ");
        let line = format!("+{time} [{} {source}] {words}\r\n", session.db);
        let line = Bytes::from(TransitVec::from(line.into_bytes()));
        let monitors = &self.rules.monitors;
        for (index, &to) in monitors.iter().enumerate() {
            if !monitors[..index].contains(&to) {
                lease.effects.deliveries.push(to, Parcel::Shown(line.clone()), &self.rules.env);
            }
        }
    }
}
