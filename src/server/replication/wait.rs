//! `WAIT`, `WAITAOF` and `MINREPLICAS`: replies that wait for copies of a client's writes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::hub;
use crate::command::{Command, Error, Flags as F, Result, Spec, arg};
use crate::log::Offset;
use crate::replication::{Need, Tally};
use crate::resp::{Mark, Reply, Request, parse_float, parse_int};
use crate::server::Core;
use crate::server::client::{Client, Wait};
use crate::server::commands::{Run, ServerCommand};
use crate::server::rules::Role;

pub const COMMANDS: &[ServerCommand] = &[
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
        Run::Local(minreplicas),
    ),
];

pub(super) const NO_OWN_DISK: &str =
    "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

/// A number in a reply that is known only once enough copies exist or the time is up.
#[derive(Debug)]
pub struct Slot {
    figure: Figure,
    need: Need,
    /// Unix milliseconds.
    deadline: Option<i64>,
    /// Where it goes in the reply.
    position: Mark,
}

#[derive(Clone, Copy, Debug)]
enum Figure {
    Replicas,
    Disks,
    /// The primary's included.
    Copies,
}

/// A reply with gaps, which are filled from the first on.
#[derive(Debug)]
pub struct AckWait {
    reply: Reply,
    slots: VecDeque<Slot>,
    /// What has been inserted so far, which has moved the later gaps.
    inserted: usize,
    /// Set once the client is among the waiters.
    offset: Option<Offset>,
    /// Whether `reply` is a transaction's, and so shows data.
    is_transaction: bool,
    /// The last write that the transaction can have seen, once its own are in the log.
    reveals: Option<Offset>,
}

impl Figure {
    fn write(self, tally: &Tally, offset: Offset, reply: &mut Reply) {
        match self {
            Self::Replicas => reply.count(tally.replicas_with(offset)),
            Self::Copies => reply.count(tally.replicas_with(offset) + 1),
            Self::Disks => {
                reply.array(2);
                reply.count(usize::from(tally.own_disk >= Some(offset)));
                reply.count(tally.disks_with(offset));
            }
        }
    }
}

fn deadline(core: &Core, millis: &[u8]) -> Result<Option<i64>> {
    match parse_int(millis).ok_or(Error::new("ERR timeout is not an integer or out of range"))? {
        ..0 => Err(Error::new("ERR timeout is negative")),
        0 => Ok(None),
        millis => {
            core.now.checked_add(millis).map(Some).ok_or(Error::new("ERR timeout is out of range"))
        }
    }
}

fn wait(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    if core.is_replica() {
        return Err(Error::new(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are just \
             local and are not propagated.",
        ));
    }
    let need = Need::replicas(arg::int(args[1])?.max(0) as usize);
    let deadline = deadline(core, args[2])?;
    begin(
        core,
        client,
        Slot { figure: Figure::Replicas, need, deadline, position: Mark::default() },
    );
    Ok(())
}

fn waitaof(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let on_own_disk = match arg::int(args[1])? {
        count @ (0 | 1) => count == 1,
        _ => return Err(Error::new("ERR value is out of range, value must between 0 and 1")),
    };
    let need = Need { replicas: arg::count(args[2])?, on_their_disks: true, on_own_disk };
    let deadline = deadline(core, args[3])?;
    if core.is_replica() {
        return Err(Error::new(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas \
             are just local and are not propagated.",
        ));
    }
    if on_own_disk && !core.rules.settings().appendonly {
        return Err(Error::new(NO_OWN_DISK));
    }
    begin(core, client, Slot { figure: Figure::Disks, need, deadline, position: Mark::default() });
    Ok(())
}

fn begin(core: &mut Core, client: &mut Client, slot: Slot) {
    if core.in_atomic {
        let offset = core.replication.acks.earlier_writes;
        return slot.figure.write(&core.shared.replication.acks.tally(), offset, &mut client.reply);
    }
    defer(core, client, Reply::new(client.reply.protocol), [slot].into());
}

fn defer(core: &mut Core, client: &mut Client, reply: Reply, slots: VecDeque<Slot>) {
    client.wait = Some(Wait::Acks(Box::new(AckWait {
        is_transaction: !reply.is_empty(),
        reply,
        slots,
        inserted: 0,
        offset: None,
        reveals: None,
    })));
    core.replication.acks.fresh.push(client.socket);
}

/// Makes a fresh waiter wait for its offset. Returns that, if replicas should be asked for it.
pub(super) fn enlist(core: &mut Core, client: &mut Client) -> Option<Offset> {
    let Some(Wait::Acks(wait)) = &mut client.wait else { return None };
    let desk = &mut core.replication.acks;
    if client.unsettled != Default::default() {
        // The hold that it ran under has yet to retire.
        desk.fresh.push(client.socket);
        return None;
    }
    let (slot, offset) = (wait.slots.front()?, client.last_write);
    let (need, deadline) = (slot.need, slot.deadline);
    wait.offset = Some(offset);
    wait.reveals.get_or_insert_with(|| core.shared.replication.marks.data.get());
    if desk.tally.reach(need) >= Some(offset) {
        conclude(core, client);
        return None;
    }
    desk.waiters.add(need, offset, client.socket);
    core.set_deadline(client, deadline);
    if need.on_own_disk {
        hub(core).log.request_sync();
    }
    (need.replicas > 0).then_some(offset)
}

/// Fills the first gap with what there is now. The client is no longer among the waiters.
pub(super) fn conclude(core: &mut Core, client: &mut Client) {
    core.clear_deadline(client);
    let Some(Wait::Acks(wait)) = &mut client.wait else { return };
    let (desk, offset) =
        (&mut core.replication.acks, wait.offset.take().unwrap_or(Offset(u64::MAX)));
    wait.fill(|figure, reply| figure.write(&desk.tally, offset, reply));
    if wait.slots.is_empty() {
        answer(core, client);
    } else {
        desk.fresh.push(client.socket);
        core.stay_awake();
    }
}

fn answer(core: &mut Core, client: &mut Client) {
    if let Some(Wait::Acks(wait)) = client.wait.take() {
        client.answer(|reply| reply.append(&wait.reply));
        if wait.is_transaction {
            let reveals = wait.reveals.unwrap_or(core.shared.replication.marks.data.get());
            client.reveals = client.reveals.max(Some(reveals));
        }
    }
    core.wake(client);
}

impl AckWait {
    fn fill(&mut self, write: impl FnOnce(Figure, &mut Reply)) {
        let Some(slot) = self.slots.pop_front() else { return };
        let gap = slot.position.skip(self.inserted);
        self.inserted += self.reply.insert(gap, |reply| write(slot.figure, reply));
    }
}

/// Takes the client out of the waiters.
pub fn withdraw(core: &mut Core, client: &Client) {
    let desk = &mut core.replication.acks;
    let Some(Wait::Acks(wait)) = &client.wait else { return };
    match (wait.offset, wait.slots.front()) {
        (Some(offset), Some(slot)) => desk.waiters.remove(slot.need, offset, &client.socket),
        _ => desk.fresh.retain(|socket| *socket != client.socket),
    }
}

/// Ends the current wait as its time-out does.
pub fn time_out(core: &mut Core, client: &mut Client) {
    withdraw(core, client);
    conclude(core, client);
}

/// Fills every gap with an error.
pub fn fail(core: &mut Core, client: &mut Client, error: &str) {
    withdraw(core, client);
    core.clear_deadline(client);
    if let Some(Wait::Acks(wait)) = &mut client.wait {
        (0..wait.slots.len()).for_each(|_| wait.fill(|_, reply| reply.error(error)));
        answer(core, client);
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
pub fn check_queued(command: &Command, request: Request<'_>) -> Result<()> {
    if command.is(F::DEMANDS_COPIES) { demand(&request.args()).map(drop) } else { Ok(()) }
}

/// Before a command that may be a transaction or a script: notes what a `WAIT` in it is about.
pub fn note_earlier_writes(core: &mut Core, client: &Client) {
    // Writes that are not in the log yet are nowhere else either.
    core.replication.acks.earlier_writes =
        if client.unsettled.wrote { Offset(u64::MAX) } else { client.last_write };
}

/// Before a transaction runs: checks its preconditions.
pub fn before_exec<'a>(
    core: &Core,
    commands: impl Iterator<Item = (&'static Command, Request<'a>)>,
) -> Result<()> {
    for (_, request) in commands.filter(|(command, _)| command.is(F::DEMANDS_COPIES)) {
        let Demand { replicas, time, is_precondition } = demand(&request.args())?;
        if core.rules.role == Role::Replica {
            return Err(Error::new(
                "EXECABORT Transaction discarded because of: MINREPLICAS cannot be used with replica instances.",
            ));
        }
        let in_touch = hub(core).in_touch(time, Instant::now());
        if is_precondition && in_touch < replicas {
            let (found, wanted) = (in_touch + 1, replicas + 1);
            return Err(Error::owned(format!(
                "NOREPLICAS Not enough good replicas to write: {found} of {wanted} copies are in touch."
            )));
        }
    }
    Ok(())
}

fn minreplicas(core: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    if !core.in_atomic {
        return Err(Error::new("ERR MINREPLICAS is only valid inside MULTI"));
    }
    let Demand { replicas, time, is_precondition } = demand(args)?;
    if is_precondition {
        client.reply.count(hub(core).in_touch(time, Instant::now()) + 1);
    } else {
        let deadline = (!time.is_zero()).then(|| core.now + time.as_millis() as i64);
        let (need, position) = (Need::replicas(replicas), client.reply.mark());
        core.replication.acks.slots.push(Slot { figure: Figure::Copies, need, deadline, position });
    }
    Ok(())
}

/// After a transaction whose reply begins at `start`: holds it back if it has gaps.
#[inline]
pub fn after_exec(core: &mut Core, client: &mut Client, start: Mark) {
    if !core.replication.acks.slots.is_empty() {
        let slots = core
            .replication
            .acks
            .slots
            .drain(..)
            .map(|slot| Slot { position: slot.position.relative_to(start), ..slot })
            .collect();
        let reply = client.reply.split_off(start);
        defer(core, client, reply, slots);
    }
}
