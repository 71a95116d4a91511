//! One core's event loop.

mod parts;
mod start;

pub use start::{export_aof, serve};

use self::parts::Parts;
use super::admin::Admin;
use super::conn::Listeners;
use super::exec::{self, Executor, TICK_MILLIS};
use super::persist::Persistence;
use super::repl;
use crate::net::Ring;
use crate::store::ShardId;

const TICKS_PER_SECOND: u64 = 1000 / TICK_MILLIS as u64;

/// How often a turn goes back for more work from other cores before it sends and receives again.
const PASSES_PER_TURN: usize = 4;

/// The parts of which there is one for all cores.
#[derive(Clone, Copy)]
struct Shared {
    cores: &'static exec::Shared,
    persist: &'static Persistence,
    repl: &'static repl::Shared,
    admin: &'static Admin,
}

struct Core {
    exec: Executor,
    parts: Parts,
    /// Unix milliseconds.
    last_tick: i64,
    ticks: u64,
}

impl Core {
    fn new(id: ShardId, shared: Shared, ring: Ring, listeners: Listeners) -> Self {
        let mut exec = Executor::new(id, shared.cores, ring);
        exec.conns.start_listening(listeners);
        Self { last_tick: exec.now(), ticks: 0, parts: Parts::new(shared), exec }
    }

    fn turn(&mut self) {
        let until_tick = (self.last_tick + TICK_MILLIS - self.exec.now()).min(TICK_MILLIS);
        let longest_sleep = if self.parts.repl.polls_for_ack(&self.exec) { 0 } else { until_tick };
        self.exec.poll(&self.parts, longest_sleep);
        self.parts.take_in(&mut self.exec);
        self.keep_time();
        for _ in 0..PASSES_PER_TURN {
            if !self.exec.work(&mut self.parts) {
                break;
            }
        }
        self.parts.walker.turn(&mut self.exec);
        self.exec.end_turn();
        self.replicate();
        self.exec.conns.flush();
        self.exec.pass_on_events(&mut self.parts);
    }

    fn replicate(&mut self) {
        let Self { exec, parts, .. } = self;
        if exec.is_first() {
            parts.repl.follow_upstream(exec);
        }
        // Each job runs at once if it can, so that what it adds leaves with this turn's writes.
        if parts.repl.count_new_acks(exec) {
            exec.work_leases(parts);
        }
        if parts.repl.serve_waiters(exec) {
            exec.work_leases(parts);
            // Clients may have shared that lease, and begun to wait.
            if exec.conns.has_fresh_waiters() {
                exec.conns.stay_awake();
            }
        }
        parts.repl.feed(exec);
    }

    fn keep_time(&mut self) {
        self.exec.keep_time();
        // A wall clock that is set back must not put off the next tick.
        if (0..TICK_MILLIS).contains(&(self.exec.now() - self.last_tick)) {
            return;
        }
        self.last_tick = self.exec.now();
        self.ticks += 1;
        self.exec.tick();
        self.parts.tick(&mut self.exec);
        if self.ticks.is_multiple_of(TICKS_PER_SECOND) {
            self.exec.second(self.ticks / TICKS_PER_SECOND);
        }
    }
}
