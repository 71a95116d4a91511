//! `WAIT`, `WAITAOF` and `MINREPLICAS`: replies that wait for copies of a client's writes.

use std::time::Duration;

use super::Executor;
use super::registry::{Call, OwnCommand, Run};
use crate::command::{Command, Error, Flags as F, Result, Spec, arg};
use crate::gate::{AckWait, Figure, Gap};
use crate::replication::Need;
use crate::resp::{Mark, Reply, Request, parse_float, parse_int};
use crate::server::conn::{Client, Connections};
use crate::server::policy::Role;
use crate::store::ShardSet;

pub(super) const COMMANDS: &[OwnCommand] = &[
    (
        Spec::server("wait", 3).doc(
            "3.0.0",
            "numreplicas timeout",
            "Waits until replicas have this client's writes.",
        ),
        Run::Local(wait),
    ),
    (
        Spec::server("waitaof", 4).flags(&[F::NOSCRIPT]).doc(
            "7.2.0",
            "numlocal numreplicas timeout",
            "Waits until this client's writes are synced to disks.",
        ),
        Run::Local(waitaof),
    ),
    (
        Spec::server("minreplicas", -3).flags(&[F::NOSCRIPT, F::DEMANDS_COPIES]).doc(
            "7.2.0",
            "copies [MAXLAG] seconds",
            "In a transaction: waits for copies of it, or runs it only if they are in touch.",
        ),
        Run::Leased(|_, _, _, _| ShardSet::default(), minreplicas),
    ),
];

fn deadline(exec: &Executor, millis: &[u8]) -> Result<Option<i64>> {
    match parse_int(millis).ok_or(Error::new("ERR timeout is not an integer or out of range"))? {
        ..0 => Err(Error::new("ERR timeout is negative")),
        0 => Ok(None),
        millis => exec
            .now()
            .checked_add(millis)
            .map(Some)
            .ok_or(Error::new("ERR timeout is out of range")),
    }
}

fn wait(exec: &mut Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    if exec.rules.is_replica() {
        return Err(Error::new(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are just \
             local and are not propagated.",
        ));
    }
    let need = Need::replicas(arg::int(args[1])?.max(0) as usize);
    let deadline = deadline(exec, args[2])?;
    begin(exec, client, Figure::Replicas, need, deadline);
    Ok(())
}

fn waitaof(exec: &mut Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let on_own_disk = match arg::int(args[1])? {
        count @ (0 | 1) => count == 1,
        _ => return Err(Error::new("ERR value is out of range, value must between 0 and 1")),
    };
    let need = Need { replicas: arg::count(args[2])?, on_their_disks: true, on_own_disk };
    let deadline = deadline(exec, args[3])?;
    if exec.rules.is_replica() {
        return Err(Error::new(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas \
             are just local and are not propagated.",
        ));
    }
    if on_own_disk && !exec.rules.settings().appendonly {
        return Err(Error::new(Connections::NO_OWN_DISK));
    }
    begin(exec, client, Figure::Disks, need, deadline);
    Ok(())
}

fn begin(
    exec: &mut Executor,
    client: &mut Client,
    figure: Figure,
    need: Need,
    deadline: Option<i64>,
) {
    if exec.is_atomic() {
        let offset = exec.unit.earlier_writes;
        exec.conns.shared().acks.answer_at_once(figure, offset, &mut client.reply);
    } else {
        let gap = Gap { figure, need, deadline, position: Mark::default() };
        exec.conns.await_acks(client, AckWait::new(Reply::new(client.reply.protocol), [gap]));
    }
}

/// What `MINREPLICAS` asks for.
struct Demand {
    replicas: usize,
    time: Duration,
    is_precondition: bool,
}

fn demand(args: &[&[u8]]) -> Result<Demand> {
    let (copies, is_precondition, seconds) = match args {
        [_, copies, seconds] if !arg::is(seconds, "maxlag") => (copies, false, seconds),
        [_, copies, word, seconds] if arg::is(word, "maxlag") => (copies, true, seconds),
        _ => return Err(Error::SYNTAX),
    };
    let copies = parse_int(copies).filter(|copies| *copies > 0);
    let copies = copies
        .ok_or(Error::new("ERR copies must be a positive integer, which counts the primary"))?;
    // Rounded up, or a very short wait would become an endless one.
    let time = parse_float(seconds).filter(|it| (0.0..1e12).contains(it));
    let time = time.map(|seconds| Duration::from_millis((seconds * 1000.0).ceil() as u64));
    let time = time.ok_or(Error::new("ERR seconds must be a number, and not negative"))?;
    Ok(Demand { replicas: copies as usize - 1, time, is_precondition })
}

/// Before a command is queued: bad arguments must stop the transaction, which would else run
/// without the safety that was asked for.
pub(super) fn check_queued(command: &Command, request: Request<'_>) -> Result<()> {
    if command.is(F::DEMANDS_COPIES) { demand(&request.args()).map(drop) } else { Ok(()) }
}

/// Before a transaction runs.
pub(super) fn check_preconditions<'a>(
    call: &Call,
    commands: impl Iterator<Item = (&'static Command, Request<'a>)>,
) -> Result<()> {
    for (_, request) in commands.filter(|(command, _)| command.is(F::DEMANDS_COPIES)) {
        let Demand { replicas, time, is_precondition } = demand(&request.args())?;
        if call.exec.rules.role == Role::Replica {
            return Err(Error::new(
                "EXECABORT Transaction discarded because of: MINREPLICAS cannot be used with replica instances.",
            ));
        }
        let in_touch = call.services.replicas_within(time);
        if is_precondition && in_touch < replicas {
            return Err(Error::owned(format!(
                "NOREPLICAS Not enough good replicas to write: {} of {} copies are in touch.",
                in_touch + 1,
                replicas + 1
            )));
        }
    }
    Ok(())
}

fn minreplicas(call: &mut Call, args: &[&[u8]]) -> Result<()> {
    if !call.exec.is_atomic() {
        return Err(Error::new("ERR MINREPLICAS is only valid inside MULTI"));
    }
    let Demand { replicas, time, is_precondition } = demand(args)?;
    if is_precondition {
        call.client.reply.count(call.services.replicas_within(time) + 1);
    } else {
        call.exec.unit.gaps.push(Gap {
            figure: Figure::Copies,
            need: Need::replicas(replicas),
            deadline: (!time.is_zero()).then(|| call.exec.now() + time.as_millis() as i64),
            position: call.client.reply.mark(),
        });
    }
    Ok(())
}

/// After a transaction whose reply begins at `start`: holds that back if it has gaps.
#[inline]
pub(super) fn await_copies(call: &mut Call, start: Mark) {
    if !call.exec.unit.gaps.is_empty() {
        let gaps = call.exec.unit.gaps.drain(..);
        let gaps = gaps.map(|gap| Gap { position: gap.position.relative_to(start), ..gap });
        let wait = AckWait::new(call.client.reply.split_off(start), gaps);
        call.exec.conns.await_acks(call.client, wait);
    }
}
