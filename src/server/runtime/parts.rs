//! The parts that come after the executor, and the events that pass between them.

use std::time::Duration;

use super::Shared;
use crate::command::{Command, Result};
use crate::engine::{Barrier, ShardLease};
use crate::server::admin::{Admin, Server};
use crate::server::conn::Client;
use crate::server::exec::{self, Executor, Services};
use crate::server::persist::{self, Persistence, Restored, Walker};
use crate::server::process::supervisor;
use crate::server::repl::Replication;
use crate::store::ShardSet;

pub(super) struct Parts {
    persist: &'static Persistence,
    admin: &'static Admin,
    pub walker: Walker,
    pub repl: Replication,
}

impl Parts {
    pub(super) fn new(Shared { persist, repl, admin, .. }: Shared) -> Self {
        Self { persist, admin, walker: Walker::new(persist), repl: Replication::new(repl, persist) }
    }

    /// Hands out what the sockets and other threads have brought.
    #[inline]
    pub(crate) fn take_in(&mut self, exec: &mut Executor) {
        while let Some(event) = exec.conns.ring().next_event() {
            let left = if self.repl.intercepts(&event) {
                Some(event)
            } else {
                exec.take_socket_event(event)
            };
            if let Some(event) = left {
                self.repl.take_socket_event(exec, &event);
            }
        }
        exec.read_mail(self);
        self.repl.read_messages(exec);
    }

    /// Ten times a second.
    pub(super) fn tick(&mut self, exec: &mut Executor) {
        self.repl.tick(exec);
        if exec.is_first() {
            self.persist.tick(exec);
            self.admin.tick(exec);
        }
    }

    fn server<'a>(&'a mut self, exec: &'a mut Executor) -> Server<'a> {
        Server { exec, persist: self.persist, repl: &mut self.repl, admin: self.admin }
    }

    #[inline]
    fn has_jobs(&self, exec: &Executor) -> bool {
        self.repl.jobs().has_any(exec)
            || self.persist.jobs().has_any(exec)
            || self.admin.jobs().has_any(exec)
    }

    fn run_persistence_job(
        &mut self,
        exec: &mut Executor,
        barrier: &mut Barrier,
        job: persist::Job,
    ) {
        match self.persist.run_job(exec, self, barrier, job) {
            Some(persist::Event::Restored(restored)) => self.begin_serving(exec, barrier, restored),
            Some(persist::Event::SnapshotForReplicasEnded) => self.repl.start_transfer_if_due(exec),
            None => {}
        }
    }

    fn begin_serving(&mut self, exec: &mut Executor, barrier: &mut Barrier, restored: Restored) {
        if let Some(start) = restored.stream {
            self.repl.continue_stream(exec, barrier, start);
        }
        self.persist.end_loading(exec, barrier);
        self.repl.start(exec, barrier, restored.history);
        self.persist.finish_start(exec, barrier, restored.source);
        supervisor::announce_ready(exec.rules().settings());
    }
}

impl Services for Parts {
    fn run_local(
        &mut self,
        exec: &mut Executor,
        client: &mut Client,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<()> {
        self.server(exec).run_local(client, command, args)
    }

    fn run_at_barrier(
        &mut self,
        exec: &mut Executor,
        client: &mut Client,
        barrier: &mut Barrier,
        command: &Command,
        args: &[&[u8]],
    ) -> Result<()> {
        self.server(exec).run_at_barrier(client, barrier, command, args)
    }

    fn wanted_shards(&self, exec: &Executor) -> Option<ShardSet> {
        if self.has_jobs(exec) {
            return Some(exec.all_shards());
        }
        (self.walker.wants_lease() || self.repl.wants_lease())
            .then(|| [exec.id()].into_iter().collect())
    }

    fn run_jobs(&mut self, exec: &mut Executor, lease: &mut ShardLease) {
        self.walker.use_lease(exec, lease);
        if self.repl.wants_lease() {
            self.repl.use_lease(exec, lease);
            exec.finish_job(self, lease);
        }
        let Some(mut barrier) = lease.barrier().filter(|_| self.has_jobs(exec)) else { return };
        for job in self.repl.jobs().take(exec.id()) {
            self.repl.run_job(exec, &mut barrier, job);
            exec.finish_job(self, &mut barrier);
        }
        for job in self.persist.jobs().take(exec.id()) {
            self.run_persistence_job(exec, &mut barrier, job);
            exec.finish_job(self, &mut barrier);
        }
        for job in self.admin.jobs().take(exec.id()) {
            self.server(exec).run_job(&mut barrier, job);
            exec.finish_job(self, &mut barrier);
        }
    }

    fn has_job_after_commit(&self) -> bool {
        self.repl.jobs().has_any_after_commit() || self.persist.jobs().has_any_after_commit()
    }

    fn run_job_after_commit(&mut self, exec: &mut Executor, barrier: &mut Barrier) {
        // The node changes first, so that a snapshot records the history that it has then.
        if let Some(job) = self.repl.jobs().next_after_commit(barrier) {
            self.repl.run_job(exec, barrier, job);
        } else if let Some(job) = self.persist.jobs().next_after_commit(barrier) {
            self.run_persistence_job(exec, barrier, job);
        }
    }

    fn notify(&mut self, exec: &mut Executor, event: exec::Event) {
        match event {
            exec::Event::ReplicaClosed(replica) => self.repl.replica_closed(replica),
            exec::Event::Flushed { is_replayed } => self.persist.flushed(exec, is_replayed),
        }
    }

    fn replicas_within(&self, lag: Duration) -> usize {
        self.repl.replicas_within(lag)
    }

    fn poll_while_busy(&mut self, exec: &mut Executor) {
        exec.poll_at_once();
        self.take_in(exec);
    }
}
