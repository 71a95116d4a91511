//! Acknowledgements: asking for them, and counting them.
//!
//! Whoever hears of a replica, from `WAIT` or `INFO`, must find that it counts for the next write.
//! So an acknowledgement takes effect in two steps: it arrives, and is counted later, together with
//! any change in the number of good replicas.

use std::time::{Duration, Instant};

use super::{Link, LinkAction, Links};
use crate::command::ClientId;
use crate::log::Offset;
use crate::replication::{Ack, Need, Tally};

/// What the server's rules say about replicas. It is kept with the links, since a core's own copy of
/// the rules may be behind when it counts them.
#[derive(Default)]
pub(super) struct Quorum {
    /// A replica that has been silent for longer is not a good one.
    lag: Duration,
    good_replicas: usize,
    /// How many replicas make a write safe to reveal; 0 if no reply waits for that.
    sync_replicas: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckReceipt {
    /// The client is not a link.
    Ignored,
    /// It waits for [`Links::count_acks`].
    Noted,
    /// The same, and a primary is to add a `PING` if its stream still ends here. The link is doubted,
    /// and can prove that it is alive only by acknowledging more. Writes may be refused until it has.
    NeedsPing(Offset),
}

impl<S: Copy> Links<S> {
    /// Takes a replica's `REPLCONF ACK`. Nobody sees it until it is counted.
    pub fn receive_ack(&mut self, client: ClientId, ack: Ack) -> AckReceipt {
        let Some(index) = self.index_of(client) else { return AckReceipt::Ignored };
        let link = &mut self.links[index];
        link.arrived = Some(ack);
        match link.doubted_since {
            Some(since) if since == self.log.end() => AckReceipt::NeedsPing(since),
            _ => AckReceipt::Noted,
        }
    }

    /// Whether counting now might find another number of good replicas than the rules have. If so,
    /// [`Links::set_quorum`] must follow the count before any client runs.
    pub fn quorum_may_change(&self, now: Instant) -> bool {
        let Quorum { lag, good_replicas, .. } = self.quorum;
        self.in_touch(lag, now) != good_replicas
            || self.links.iter().any(|link| link.arrived.is_some() && !is_in_touch(link, lag, now))
    }

    /// Lets the acknowledgements that have arrived take effect.
    pub fn count_acks(&mut self, now: Instant) {
        let end = self.log.end();
        for link in &mut self.links {
            let is_first = link.machine.acknowledged().is_none();
            if let Some(ack) = link.arrived.take()
                && link.machine.acknowledge(ack, end, now)
                && is_first
            {
                tracing::info!("Synchronization with replica {} succeeded", link.endpoint());
            }
        }
    }

    /// Takes `min-replicas-max-lag`, and how many replicas a reply waits for. Returns the number of
    /// good replicas, which the rules must have from here on.
    pub fn set_quorum(
        &mut self,
        max_lag_seconds: u64,
        sync_replicas: usize,
        now: Instant,
    ) -> usize {
        // As in Redis, a lag is counted in whole seconds.
        let lag = match max_lag_seconds {
            0 => Duration::MAX,
            seconds => Duration::from_secs(seconds + 1),
        };
        let good_replicas = self.in_touch(lag, now);
        self.quorum = Quorum { lag, good_replicas, sync_replicas };
        good_replicas
    }

    /// Puts the counted acknowledgements into `tally`. Returns the offset that `sync-replicas`
    /// replicas have, if replies wait for that.
    pub fn fill_tally(&self, tally: &mut Tally) -> Option<Offset> {
        tally.recount(self.links.iter().filter_map(Link::ack));
        let needed = self.quorum.sync_replicas;
        tally.reach(Need::replicas(needed)).filter(|_| needed > 0)
    }

    /// How many replicas hold the data and have been heard from within `lag`.
    pub(crate) fn in_touch(&self, lag: Duration, now: Instant) -> usize {
        self.links.iter().filter(|link| is_in_touch(link, lag, now)).count()
    }

    /// Has the replicas acknowledge `offset` as soon as they have it. Returns true if that takes a
    /// `GETACK`, which the caller is to add after all writes that have their place in the log.
    pub fn hurry(&mut self, offset: Offset, now: Instant) -> bool {
        let asks = self.want_prompt_acks(now) && self.asked_at < Some(offset);
        if asks {
            self.asked_at = Some(self.log.end().max(self.marks.data.get()));
        }
        asks
    }

    /// Whether every replica that is online has acknowledged the whole stream. Those that can be
    /// asked to hurry without a `GETACK`, which would move the stream's end, are.
    pub(crate) fn have_all(&mut self, now: Instant) -> bool {
        self.want_prompt_acks(now);
        let mut online = self.links.iter().filter(|link| link.machine.is_online());
        online
            .all(|link| link.machine.acknowledged().is_some_and(|it| it.applied == self.log.end()))
    }

    /// Returns whether some replica needs a `GETACK` in the stream for that.
    pub(in crate::replication) fn want_prompt_acks(&mut self, now: Instant) -> bool {
        let mut needs_getack = false;
        for link in &mut self.links {
            let was_patient = link.can_wait_until(now).is_some();
            link.pace.hurry(now);
            needs_getack |= link.machine.want_prompt_acks(now);
            if was_patient || link.machine.has_output() {
                self.actions.push_back(LinkAction::Wake(link.connection.core));
            }
        }
        needs_getack
    }
}

fn is_in_touch<S: Copy>(link: &Link<S>, lag: Duration, now: Instant) -> bool {
    link.machine.is_online()
        && link.ack().is_some()
        && now.saturating_duration_since(link.machine.last_heard()) <= lag
}
