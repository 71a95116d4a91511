//! A safe face on the io_uring instance.
//!
//! Only sends point into memory of the caller's, and they are over when [`Uring::turn`] returns.
//! Every other operation holds just a descriptor, or fills the pool that is owned here.

use std::os::fd::{FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::time::Duration;
use std::{io, mem, thread};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::pool::{self, Layout, Lease, Pool};
use super::{SetupError, SocketId};

/// Both queues count toward the memlock limit. Neither bounds anything: a full submission queue is
/// flushed, and the kernel keeps the completions that do not fit.
const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
/// The most that one send is offered.
const MAX_SLICES: usize = 256;
const MAX_SEND: usize = 8 << 20;
/// A send ends at once, and counts as failed unless it took everything.
const SEND_FLAGS: i32 = libc::MSG_DONTWAIT | libc::MSG_WAITALL | libc::MSG_NOSIGNAL;

/// A kind of operation. With a socket's id it makes the operation's `user_data`.
#[derive(Clone, Copy)]
pub(super) enum Op {
    Accept,
    Receive,
    Writable,
    Send,
    Wake,
    /// Cancelling and closing, whose outcome changes nothing.
    Tidy,
}

impl Op {
    const ALL: [Self; 6] =
        [Self::Accept, Self::Receive, Self::Writable, Self::Send, Self::Wake, Self::Tidy];
    const BITS: u32 = 3;

    fn tag(self, subject: u64) -> u64 {
        subject << Self::BITS | self as u64
    }
}

/// What the kernel reported. `more` says that a multishot operation is still armed.
pub(super) enum Completion {
    Accepted {
        id: SocketId,
        result: io::Result<OwnedFd>,
        more: bool,
    },
    /// `Ok(None)` is the end of the input.
    Received {
        id: SocketId,
        result: io::Result<Option<Lease>>,
        more: bool,
    },
    /// The result holds `poll` events.
    Writable {
        id: SocketId,
        result: io::Result<u32>,
    },
    /// A send took only so many bytes, or failed. One that took all reports nothing.
    FellShort {
        id: SocketId,
        result: io::Result<u32>,
    },
}

/// One send of a turn.
pub(super) struct Attempt {
    pub id: SocketId,
    pub len: usize,
    fd: RawFd,
    slices: usize,
}

pub(super) struct Uring {
    ring: IoUring,
    pool: Pool,
    wait_flags: EnterFlags,
    iovecs: Vec<libc::iovec>,
    headers: Vec<libc::msghdr>,
}

impl Uring {
    pub(super) fn new(layouts: &[Layout]) -> Result<Self, SetupError> {
        let ring: IoUring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)
            .map_err(SetupError::diagnose)?;
        let mut pool = Err(io::Error::from_raw_os_error(libc::EINVAL));
        for &layout in layouts {
            // SAFETY: `drop` unregisters the pool, and entering the ring takes `&mut self`.
            pool = pool.or_else(|_| unsafe { Pool::register(&ring.submitter(), layout) });
        }
        let pool = pool.map_err(SetupError::diagnose)?;
        // Waiting for clients is idleness, and should not show as iowait.
        let mut wait_flags = EnterFlags::empty();
        wait_flags.set(EnterFlags::NO_IOWAIT, ring.params().is_feature_no_iowait());
        Ok(Self { ring, pool, wait_flags, iovecs: Vec::new(), headers: Vec::new() })
    }

    pub(super) fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(super) fn release(&mut self, lease: Lease) {
        self.pool.release(lease);
    }

    pub(super) fn accept(&mut self, id: SocketId, fd: RawFd) {
        let accept = opcode::AcceptMulti::new(Fd(fd)).flags(libc::SOCK_CLOEXEC);
        self.push(accept.build(), Op::Accept.tag(id.to_bits()));
    }

    pub(super) fn receive(&mut self, id: SocketId, fd: RawFd) {
        self.push(
            opcode::RecvMulti::new(Fd(fd), pool::GROUP).build(),
            Op::Receive.tag(id.to_bits()),
        );
    }

    pub(crate) fn poll_writable(&mut self, id: SocketId, fd: RawFd) {
        let poll = opcode::PollAdd::new(Fd(fd), libc::POLLOUT as u32);
        self.push(poll.build(), Op::Writable.tag(id.to_bits()));
    }

    /// Makes each write to `eventfd`, which must stay open, end a wait.
    pub(super) fn watch(&mut self, eventfd: RawFd) {
        let poll = opcode::PollAdd::new(Fd(eventfd), libc::POLLIN as u32).multi(true);
        self.push(poll.build(), Op::Wake.tag(eventfd as u64));
    }

    pub(crate) fn cancel(&mut self, op: Op, id: SocketId) {
        let cancel = opcode::AsyncCancel::new(op.tag(id.to_bits())).build();
        self.push(cancel.flags(squeue::Flags::SKIP_SUCCESS), Op::Tidy.tag(0));
    }

    /// Closes in queue order, so that no operation queued earlier meets the number's next owner.
    pub(super) fn close(&mut self, fd: OwnedFd) {
        let close = opcode::Close::new(Fd(fd.into_raw_fd())).build();
        self.push(close.flags(squeue::Flags::SKIP_SUCCESS), Op::Tidy.tag(0));
    }

    /// Submits what is queued and `sends`, waits up to `wait` for a completion, and gathers all
    /// that there are. Each send is recorded in `attempts`, and is over on return. There is no
    /// wait if a send could not be offered whole.
    pub(super) fn turn<'a>(
        &mut self,
        sends: impl Iterator<Item = (SocketId, RawFd, impl Iterator<Item = &'a [u8]>)>,
        mut wait: Option<Duration>,
        attempts: &mut Vec<Attempt>,
        completions: &mut Vec<Completion>,
    ) {
        attempts.clear();
        self.iovecs.clear();
        for (id, fd, slices) in sends {
            let mut attempt = Attempt { id, fd, len: 0, slices: 0 };
            for slice in slices {
                let len = slice.len().min(MAX_SEND - attempt.len);
                self.iovecs
                    .push(libc::iovec { iov_base: slice.as_ptr().cast_mut().cast(), iov_len: len });
                attempt.len += len;
                attempt.slices += 1;
                if attempt.len == MAX_SEND || attempt.slices == MAX_SLICES {
                    wait = None;
                    break;
                }
            }
            if attempt.len > 0 {
                attempts.push(attempt);
            }
        }
        self.push_sends(attempts);
        self.enter(wait);
        loop {
            self.gather(completions);
            // A send's silence means success only once nothing is left to submit or to report.
            let queue = self.ring.submission();
            if queue.is_empty() && !queue.cq_overflow() {
                return;
            }
            drop(queue);
            self.enter(None);
        }
    }

    fn push_sends(&mut self, attempts: &[Attempt]) {
        // The kernel gets pointers into `headers`, so it must not move while it fills.
        self.headers.clear();
        self.headers.reserve(attempts.len());
        let mut first = 0;
        for attempt in attempts {
            let send = if attempt.slices == 1 {
                let bytes = self.iovecs[first].iov_base.cast_const().cast();
                opcode::Send::new(Fd(attempt.fd), bytes, attempt.len as u32)
                    .flags(SEND_FLAGS)
                    .build()
            } else {
                // SAFETY: all zeroes is a header without address, data or control messages.
                let mut header: libc::msghdr = unsafe { mem::zeroed() };
                header.msg_iov = self.iovecs.as_mut_ptr().wrapping_add(first);
                header.msg_iovlen = attempt.slices as _;
                let place = self.headers.as_ptr().wrapping_add(self.headers.len());
                self.headers.push(header);
                opcode::SendMsg::new(Fd(attempt.fd), place).flags(SEND_FLAGS as u32).build()
            };
            first += attempt.slices;
            self.push(send.flags(squeue::Flags::SKIP_SUCCESS), Op::Send.tag(attempt.id.to_bits()));
        }
    }

    fn push(&mut self, entry: squeue::Entry, tag: u64) {
        let entry = entry.user_data(tag);
        // SAFETY: only sends carry pointers. `MSG_DONTWAIT` ends them during submission, and `turn`
        // submits them all while it still borrows their bytes.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            Self::check(self.ring.submit());
        }
    }

    fn enter(&mut self, wait: Option<Duration>) {
        let queued = self.ring.submission().len() as u32;
        let submitter = self.ring.submitter();
        Self::check(match wait {
            Some(wait) => {
                // The kernel adds the time to its clock, in signed nanoseconds.
                let timeout = Timespec::from(wait.min(Duration::from_secs(u32::MAX.into())));
                let args = SubmitArgs::new().timespec(&timeout);
                submitter.submit_with_args_and_flags(1, &args, self.wait_flags)
            }
            // SAFETY: no argument is passed. The flag runs the deferred receives.
            None => unsafe {
                submitter.enter::<libc::sigset_t>(queued, 0, EnterFlags::GETEVENTS.bits(), None)
            },
        });
    }

    fn check(entered: io::Result<usize>) {
        let Err(error) = entered else { return };
        match error.raw_os_error() {
            Some(libc::ETIME | libc::EINTR) => {}
            // The kernel is short of memory. What it did not take is still queued.
            Some(libc::EAGAIN | libc::EBUSY | libc::ENOMEM) => {
                thread::sleep(Duration::from_millis(1))
            }
            _ => panic!("io_uring_enter failed: {error}"),
        }
    }

    fn gather(&mut self, completions: &mut Vec<Completion>) {
        let mut lapsed_wakers = Vec::new();
        for entry in self.ring.completion() {
            let subject = entry.user_data() >> Op::BITS;
            let id = SocketId::from_bits(subject);
            let more = cqueue::more(entry.flags());
            let result = u32::try_from(entry.result())
                .map_err(|_| io::Error::from_raw_os_error(-entry.result()));
            completions.push(match Op::ALL[(entry.user_data() % (1 << Op::BITS)) as usize] {
                Op::Receive => {
                    let lease =
                        |len| if len == 0 { None } else { self.pool.lease(len, entry.flags()) };
                    Completion::Received { id, result: result.map(lease), more }
                }
                Op::Accept => {
                    // SAFETY: the kernel made this descriptor for us, and reports it once.
                    let result = result.map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) });
                    Completion::Accepted { id, result, more }
                }
                Op::Writable => Completion::Writable { id, result },
                Op::Send => Completion::FellShort { id, result },
                Op::Wake if !more => {
                    lapsed_wakers.push(subject as RawFd);
                    continue;
                }
                Op::Wake | Op::Tidy => continue,
            });
        }
        for eventfd in lapsed_wakers {
            self.watch(eventfd);
        }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        // Run the queued closes and cancellations now. The kernel would get to them later, and a
        // port would stay taken until then.
        let mut completions = Vec::new();
        loop {
            self.enter(None);
            self.gather(&mut completions);
            if completions.is_empty() {
                break;
            }
            completions.clear();
        }
        let _ = self.ring.submitter().unregister_buf_ring(pool::GROUP);
    }
}
