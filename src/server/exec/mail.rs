//! What comes to a core from others and from its own connections, and changing the rules.

use std::rc::Rc;
use std::sync::Arc;

use super::upkeep::Job;
use super::{Event, Executor, Services, Shared, defrag};
use crate::command::{Delivery, Parcel};
use crate::engine::{self, Barrier};
use crate::log::Offset;
use crate::memory::TransitVec;
use crate::net;
use crate::server::conn::{self, Client, Connections, Newcomer};
use crate::server::policy::{Peer, Rules};
use crate::server::process::logging;
use crate::store::{ShardId, memory};

pub(super) enum Mail {
    Newcomer(Box<Newcomer>),
    /// It is called once, and dropped when all that follows from it has been done.
    ForConnections(Box<dyn FnMut(&mut Connections) + Send>),
    /// A script that has only some shards has become busy, or has ended.
    BusyChanged,
    Defragment(Arc<defrag::Pass>),
    PurgeHeap,
}

impl Shared {
    /// Has a core do something with its connections. Any thread may call this.
    pub(crate) fn with_connections(
        &self,
        core: ShardId,
        work: impl FnOnce(&mut Connections) + Send + 'static,
    ) {
        let mut work = Some(work);
        let once = move |conns: &mut Connections| {
            if let Some(work) = work.take() {
                work(conns);
            }
        };
        self.engine.post(core, Mail::ForConnections(Box::new(once)));
    }

    /// Each thread has a heap of its own.
    pub(crate) fn purge_heaps(&self) {
        self.post_to_all(|| Mail::PurgeHeap);
    }

    pub(super) fn post_to_all(&self, mail: impl Fn() -> Mail) {
        for core in ShardId::all(self.core_count()) {
            self.engine.post(core, mail());
        }
    }
}

impl Executor {
    /// Returns the event if it is not about a client.
    #[inline]
    pub(crate) fn take_socket_event(&mut self, event: net::Event) -> Option<net::Event> {
        let net::Event::Accepted(listener, accepted) = event else {
            return (!self.conns.take_socket_event(&event)).then_some(event);
        };
        let rules = self.worker.rules().1.clone();
        let newcomer = self.conns.accept(listener, accepted, rules)?;
        let core = newcomer.id.core(self.core_count());
        self.shared.engine.post(core, Mail::Newcomer(Box::new(newcomer)));
        None
    }

    /// Takes over the newest rules, and reads the mail.
    pub(crate) fn read_mail(&mut self, services: &mut dyn Services) {
        loop {
            let (epoch, rules) = self.worker.rules();
            let have_changed = std::mem::replace(&mut self.epoch, epoch) != epoch;
            if have_changed {
                let rules = Rules::clone(rules);
                self.install_rules(rules);
            }
            // Counted after the rules were read: every round from before their change is then in
            // the mail. What comes meanwhile waits, since other cores can send without a pause.
            for _ in 0..self.worker.mail_count() {
                match self.worker.next_mail() {
                    Some(engine::Mail::Retired(round)) => self.retire(round),
                    Some(engine::Mail::Deliveries(all, end)) => self.deliver(all, end, None),
                    Some(engine::Mail::Other(mail)) => self.take_mail(services, mail),
                    None => break,
                }
            }
            if have_changed {
                self.follow_rules();
            }
            self.pass_on_events(services);
            // The mail may have come from rounds under yet newer rules, whose gate its replies need.
            if self.worker.rules().0 == self.epoch {
                return;
            }
        }
    }

    fn take_mail(&mut self, services: &mut dyn Services, mail: Mail) {
        match mail {
            Mail::Newcomer(newcomer) => self.conns.adopt(*newcomer),
            Mail::ForConnections(mut work) => {
                work(&mut self.conns);
                self.pass_on_events(services);
            }
            Mail::BusyChanged => self.amend_busy(),
            Mail::Defragment(pass) => self.defrag.join(pass, self.conns.now()),
            Mail::PurgeHeap => memory::purge(),
        }
    }

    /// Does what follows from what has happened to clients.
    #[inline]
    pub(crate) fn pass_on_events(&mut self, services: &mut dyn Services) {
        while let Some(event) = self.conns.next_event() {
            match event {
                conn::Event::Closed(id, Peer::Replica) => {
                    services.notify(self, Event::ReplicaClosed(id));
                }
                conn::Event::Closed(id, Peer::Upstream) => self.upstream_closed(id),
                conn::Event::Closed(_, Peer::Normal) => {}
                conn::Event::StoppedMonitoring(id) => self.upkeep.add(Job::RemoveMonitor(id)),
                conn::Event::NobodyTracks => self.upkeep.add(Job::StopTracking),
                conn::Event::TooMuchMemory => self.upkeep.add(Job::EvictClients),
            }
        }
    }

    pub(super) fn deliver(
        &mut self,
        mut deliveries: TransitVec<Delivery>,
        end: Offset,
        mut running: Option<&mut Client>,
    ) {
        for Delivery { to, parcel } in deliveries.drain(..) {
            if let Parcel::OutOfReach(db, key) = parcel {
                self.upkeep.add(Job::ServeWaiters(db, key));
            } else if let Some(client) = running.as_deref_mut().filter(|client| client.id() == to) {
                self.conns.hand_over(client, parcel, end);
            } else {
                self.conns.with_client(to, |conns, client| conns.hand_over(client, parcel, end));
            }
        }
    }

    /// Asks `question` of every core's connections, and waits for the answers. The running client
    /// is not among this core's meanwhile.
    ///
    /// The barrier makes the wait short and free of deadlock: no other core can be running a
    /// script, or asking too. Each has by then dealt with all the rounds before the barrier.
    pub(crate) fn ask_all<T: Send + 'static>(
        &mut self,
        _: &Barrier,
        question: impl Fn(&mut Connections) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        let (answer, answers) = crossbeam::channel::bounded(self.core_count());
        for other in self.all_shards().iter().filter(|other| *other != self.id) {
            let answer = answer.clone();
            let question = question.clone();
            let ask = move |conns: &mut Connections| _ = answer.send(question(conns));
            self.shared.engine.post(other, Mail::ForConnections(Box::new(ask)));
        }
        drop(answer);
        std::iter::once(question(&mut self.conns)).chain(answers).collect()
    }

    /// Changes the rules for every core, at this exact place in the order.
    pub(crate) fn change_rules(&mut self, barrier: &Barrier, change: impl FnOnce(&mut Rules)) {
        let mut rules = Rules::clone(&self.rules);
        change(&mut rules);
        rules.derive();
        if self.unit.is_atomic && self.rules.env.expires && !rules.env.expires {
            // The rest of the transaction still writes, so it must still delete what has expired.
            rules.env.expires = true;
            self.unit.has_provisional_rules = true;
        }
        self.worker.set_rules(barrier, Arc::new(rules.clone()));
        self.install_rules(rules);
    }

    /// Keeps the rounds that wait behind the barrier from running. Their clients are admitted again,
    /// unless they have been closed meanwhile.
    pub(crate) fn bounce_rounds(&mut self, barrier: &Barrier) {
        if !self.worker.is_alone() {
            self.change_rules(barrier, |_| {});
        }
    }

    pub(super) fn install_rules(&mut self, rules: Rules) {
        self.rules = Rc::new(rules);
        self.conns.set_rules(self.rules.clone());
    }

    fn follow_rules(&mut self) {
        self.conns.follow_rules();
        if self.rules.busy.is_some() {
            // Their rounds will bounce, and they can be told of the script meanwhile.
            self.recall_lease_waiters();
            self.recall_round_members();
        }
        logging::follow(self.rules.settings());
        self.evict_soon();
    }
}
