//! How one thread hands something to a core, and wakes it only if it sleeps.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::sync::{AtomicBool, SegQueue, fence};

/// Interrupts a core's sleep, or its next one.
pub type Wake = Box<dyn Fn() + Send + Sync>;

pub(super) struct Mailbox<T> {
    queue: SegQueue<T>,
    /// There is something to look at that is not mail: a ticket, or more of the log.
    nudged: AtomicBool,
    asleep: AtomicBool,
    wake: Wake,
}

impl<T> Mailbox<T> {
    pub(super) fn new(wake: Wake) -> Self {
        Self { queue: SegQueue::new(), nudged: false.into(), asleep: false.into(), wake }
    }

    pub(crate) fn post(&self, mail: T) {
        self.queue.push(mail);
        self.rouse();
    }

    pub(crate) fn nudge(&self) {
        // A swap, so that the core also sees what those did who nudged it before.
        self.nudged.swap(true, SeqCst);
        self.rouse();
    }

    /// Wakes the core for something that it checks by itself before it sleeps. Returns whether
    /// it slept.
    pub(crate) fn rouse(&self) -> bool {
        // Pairs with the fence in `lie_down`: we see it asleep, or it sees what we did.
        fence(SeqCst);
        let slept = self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed);
        if slept {
            (self.wake)();
        }
        slept
    }

    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn take(&self) -> Option<T> {
        self.queue.pop()
    }

    /// Announces a sleep. Returns false if there is reason to stay up.
    pub(crate) fn lie_down(&self) -> bool {
        // A store would do, but loom would not order it after an earlier `rouse`.
        self.asleep.swap(true, Relaxed);
        fence(SeqCst);
        self.queue.is_empty() && !self.nudged.load(SeqCst)
    }

    pub(crate) fn get_up(&self) {
        self.asleep.store(false, Relaxed);
        if self.nudged.load(Relaxed) {
            self.nudged.swap(false, SeqCst);
        }
    }
}
