//! `MULTI`, `EXEC` and `WATCH`, for transactions that do not join a round as a whole.

use super::place::Place;
use super::registry::{Call, OwnCommand, Run};
use super::{Executor, wait};
use crate::command::{Access, Command, Error, Flags as F, Keys, Result, Spec};
use crate::resp::{Args, Request};
use crate::server::conn::Client;
use crate::server::policy::{self, Demands, Within};
use crate::store::{Key, ShardSet};

const CONTROL: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::ALLOW_BUSY];

pub(super) const COMMANDS: &[OwnCommand] = &[
    (
        Spec::server("multi", 1).flags(CONTROL).flags(&[F::NO_QUEUE]).doc(
            "1.2.0",
            "",
            "Starts a transaction.",
        ),
        Run::Local(multi),
    ),
    (
        Spec::server("discard", 1).flags(CONTROL).flags(&[F::NO_QUEUE]).doc(
            "2.0.0",
            "",
            "Drops the transaction.",
        ),
        Run::Local(discard),
    ),
    (
        Spec::server("exec", 1)
            .flags(&[F::NOSCRIPT, F::LOADING, F::STALE, F::SKIP_SLOWLOG, F::NO_QUEUE])
            .doc("1.2.0", "", "Runs the transaction's commands, all at once."),
        Run::Leased(reach_of_exec, exec),
    ),
    (
        Spec::server("watch", -2)
            .flags(CONTROL)
            .flags(&[F::NO_QUEUE])
            .keys(&[Keys::range(1, -1, 1, Access::empty())])
            .doc(
                "2.2.0",
                "key [key ...]",
                "Makes the next EXEC fail if one of the keys changes first.",
            ),
        Run::Leased(|exec, _, command, args| exec.shards_for(command, args), watch),
    ),
    (
        Spec::server("unwatch", 1).flags(CONTROL).doc("2.2.0", "", "Forgets all watched keys."),
        Run::Local(unwatch),
    ),
];

impl Executor {
    /// Queues a command in the client's transaction. Returns false for one that runs at once.
    pub(super) fn enqueue(
        &mut self,
        client: &mut Client,
        command: &'static Command,
        request: Request<'_>,
    ) -> bool {
        let Some(transaction) = &mut client.session.transaction else { return false };
        if command.is(F::NO_QUEUE) {
            return false;
        }
        if transaction.size() + request.wire.len() > self.rules.settings().client_query_buffer_limit
        {
            let error = Error::new("ERR transaction is larger than client-query-buffer-limit");
            self.refuse(client, Some(command), error);
        } else if let Err(error) = wait::check_queued(command, request) {
            self.refuse(client, Some(command), error);
        } else {
            transaction.push(command, request);
            client.reply.formality("QUEUED");
        }
        true
    }
}

fn multi(_: &mut Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    if client.session.transaction.is_some() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    client.session.transaction = Some(Box::default());
    client.reply.formality("OK");
    Ok(())
}

fn discard(_: &mut Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.session.transaction.as_ref().ok_or(Error::new("ERR DISCARD without MULTI"))?;
    client.session.end_transaction();
    client.reply.ok();
    Ok(())
}

fn reach_of_exec(exec: &Executor, client: &Client, _: &Command, _: &[&[u8]]) -> ShardSet {
    let watches = client.session.watches.iter();
    let mut shards: ShardSet =
        watches.map(|it| Key::new(&it.key).shard(exec.core_count())).collect();
    for (command, request) in client.session.transaction.iter().flat_map(|it| it.commands()) {
        if let Place::Lease(needed) = exec.place(client, command, &request.args(), None) {
            shards = shards.union(needed);
        }
    }
    shards
}

fn exec(call: &mut Call, _: &[&[u8]]) -> Result<()> {
    let session = &mut call.client.session;
    let transaction = session.transaction.take().ok_or(Error::new("ERR EXEC without MULTI"))?;
    let watches = std::mem::take(&mut session.watches);
    if transaction.is_doomed() {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    wait::check_preconditions(call, transaction.commands())?;
    let cx = call.lease.context(&call.exec.rules.env);
    if watches.iter().any(|watch| cx.is_broken(watch)) {
        call.client.unsettled.saw_data = true;
        call.client.reply.null_array();
        return Ok(());
    }
    let start = call.client.reply.mark();
    call.client.reply.array(transaction.commands().len());
    // Its scripts must not be refused for the memory that it takes itself.
    call.exec.unit.lacks_memory = call.exec.is_out_of_memory();
    call.atomically(|call| {
        let mut args = Args::new();
        for (command, request) in transaction.commands() {
            request.args_into(&mut args);
            run_queued(call, command, &args, request.wire);
        }
    });
    wait::await_copies(call, start);
    Ok(())
}

fn run_queued(call: &mut Call, command: &'static Command, args: &[&[u8]], wire: &[u8]) {
    let request = policy::Request { command, args, demands: Demands::of(command) };
    match policy::admit(&call.exec.rules, call.client.applicant(), Within::Transaction, request) {
        Ok(()) => call.run(command, args, Some(wire)),
        Err(denial) => {
            let error = call.exec.refusal(call.client, command, args, denial);
            call.exec.count_refusal(Some(command), &error);
            call.client.reply.error(error);
        }
    }
}

fn watch(call: &mut Call, args: &[&[u8]]) -> Result<()> {
    let session = &mut call.client.session;
    if session.transaction.is_some() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    let mut cx = call.lease.context(&call.exec.rules.env);
    cx.caller = session.caller;
    cx.db = session.db;
    for key in &args[1..] {
        session.watches.add(cx.watch(key));
    }
    call.client.reply.ok();
    Ok(())
}

fn unwatch(_: &mut Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.session.watches.clear();
    client.reply.ok();
    Ok(())
}
