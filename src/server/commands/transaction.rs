//! `MULTI`, `EXEC` and `WATCH`, for transactions that do not join a round as a whole.

use std::ops::Range;

use super::{Run, ServerCommand};
use crate::command::{Access, Command, Error, Flags as F, Keys, Result, Spec};
use crate::engine::Hold;
use crate::memory::TransitVec;
use crate::resp::{Args, Request, Span};
use crate::server::Core;
use crate::server::access::Origin;
use crate::server::admission::Demands;
use crate::server::client::Client;
use crate::server::replication::wait;
use crate::store::{Key, ShardSet};

const CONTROL: &[F] = &[F::NOSCRIPT, F::LOADING, F::STALE, F::FAST, F::ALLOW_BUSY];

pub const COMMANDS: &[ServerCommand] = &[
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
        Run::Reaching(reach_of_exec, exec),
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
        Run::Reaching(|core, _, command, args| core.shards_for(command, args), watch),
    ),
    (
        Spec::server("unwatch", 1).flags(CONTROL).doc("2.2.0", "", "Forgets all watched keys."),
        Run::Local(unwatch),
    ),
];

#[derive(Debug, Default)]
pub struct Transaction {
    wire: TransitVec,
    spans: TransitVec<Span>,
    queued: TransitVec<(&'static Command, Range<usize>, Range<usize>)>,
    /// A command was refused, so `EXEC` will be.
    doomed: bool,
}

impl Transaction {
    pub fn commands(&self) -> impl ExactSizeIterator<Item = (&'static Command, Request<'_>)> {
        self.queued.iter().map(|(command, wire, spans)| {
            (
                *command,
                Request { wire: &self.wire[wire.clone()], spans: &self.spans[spans.clone()] },
            )
        })
    }

    pub fn demands(&self, core: &Core) -> Option<Demands> {
        let each =
            self.commands().map(|(command, request)| core.demands(command, || request.args()));
        each.reduce(Demands::and)
    }

    /// The bytes that are queued.
    pub fn size(&self) -> usize {
        self.wire.len()
    }

    pub fn doom(&mut self) {
        *self = Self { doomed: true, ..Self::default() };
    }

    fn push(&mut self, command: &'static Command, request: Request<'_>) {
        let (wire, spans) = (self.wire.len(), self.spans.len());
        self.wire.extend_from_slice(request.wire);
        self.spans.extend_from_slice(request.spans);
        self.queued.push((command, wire..self.wire.len(), spans..self.spans.len()));
    }
}

impl Client {
    pub fn end_transaction(&mut self) {
        self.transaction = None;
        self.watches.clear();
    }
}

impl Core {
    /// Queues a command in the client's transaction. Returns false for one that runs at once.
    pub(in crate::server) fn enqueue(
        &self,
        client: &mut Client,
        command: &'static Command,
        request: Request<'_>,
    ) -> bool {
        let Some(transaction) = &mut client.transaction else { return false };
        if command.is(F::NO_QUEUE) {
            return false;
        }
        let limit = self.rules.settings().client_query_buffer_limit;
        let accepted = match transaction.size() + request.wire.len() > limit {
            true => Err(Error::new("ERR transaction is larger than client-query-buffer-limit")),
            false => wait::check_queued(command, request),
        };
        if let Err(error) = accepted {
            self.count_refusal(Some(command), &error);
            transaction.doom();
            client.reply.error(error);
            return true;
        }
        if !transaction.doomed {
            transaction.push(command, request);
        }
        client.reply.formality("QUEUED");
        true
    }
}

fn multi(_: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    if client.transaction.is_some() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    client.transaction = Some(Box::default());
    client.reply.formality("OK");
    Ok(())
}

fn discard(_: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.transaction.as_ref().ok_or(Error::new("ERR DISCARD without MULTI"))?;
    client.end_transaction();
    client.reply.ok();
    Ok(())
}

fn reach_of_exec(core: &Core, client: &Client, _: &Command, _: &[&[u8]]) -> ShardSet {
    let watched =
        client.watches.iter().map(|watch| Key::new(&watch.key).shard(core.shared.core_count()));
    let queued = client.transaction.iter().flat_map(|transaction| transaction.commands());
    let needs =
        queued.filter_map(|(command, request)| core.reach(client, command, &request.args()));
    needs.fold(watched.collect(), ShardSet::union)
}

fn exec(core: &mut Core, client: &mut Client, hold: &mut Hold, _: &[&[u8]]) -> Result<()> {
    let transaction = client.transaction.take().ok_or(Error::new("ERR EXEC without MULTI"))?;
    let watches = std::mem::take(&mut client.watches);
    if transaction.doomed {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    wait::before_exec(core, transaction.commands())?;
    let cx = hold.context(&core.rules.env);
    if watches.iter().any(|watch| cx.is_broken(watch)) {
        client.unsettled.saw_data = true;
        client.reply.null_array();
        return Ok(());
    }
    let start = client.reply.mark();
    client.reply.array(transaction.queued.len());
    core.note_memory_before_transaction();
    core.atomically(client, |core, client| {
        let mut args = Args::new();
        for (command, request) in transaction.commands() {
            request.args_into(&mut args);
            match core.enforce_access(client, command, &args, Origin::Transaction) {
                Ok(()) => _ = core.execute(client, hold, command, &args, Some(request.wire), None),
                Err(error) => {
                    core.count_refusal(Some(command), &error);
                    client.reply.error(error);
                }
            }
        }
    });
    wait::after_exec(core, client, start);
    Ok(())
}

fn watch(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    if client.transaction.is_some() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    let mut cx = hold.context(&core.rules.env);
    (cx.caller, cx.db) = (client.caller, client.db);
    let mut watched: hashbrown::HashSet<Box<[u8]>> =
        client.watches.iter().filter(|it| it.db == client.db).map(|it| it.key.clone()).collect();
    let new = args[1..].iter().filter(|key| watched.insert((**key).into()));
    client.watches.extend(new.map(|key| cx.watch(key)));
    client.reply.ok();
    Ok(())
}

fn unwatch(_: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    client.watches.clear();
    client.reply.ok();
    Ok(())
}
