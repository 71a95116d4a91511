//! Sending prepared batches of requests as fast as they are answered.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::Result;

/// A connection sends its next batch while the server works on the last.
const BATCHES_IN_FLIGHT: usize = 2;
const PATIENCE: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

/// Batches of requests, in a file.
pub struct Batches {
    file: File,
    pub places: Vec<Range<u64>>,
}

impl Batches {
    pub fn prepare(count: usize, mut write: impl FnMut(&mut Vec<u8>)) -> Result<Self> {
        let mut batches = Self { file: tempfile::tempfile()?, places: Vec::new() };
        let mut bytes = Vec::new();
        for _ in 0..count {
            bytes.clear();
            write(&mut bytes);
            batches.file.write_all(&bytes)?;
            let start = batches.places.last().map_or(0, |last| last.end);
            batches.places.push(start..start + bytes.len() as u64);
        }
        // So that the disk does not work during the run.
        batches.file.sync_all()?;
        Ok(batches)
    }

    /// Sends some of `place`, and takes that off it.
    pub fn send(&self, stream: &TcpStream, place: &mut Range<u64>) -> io::Result<()> {
        let len = (place.end - place.start) as usize;
        rustix::fs::sendfile(stream, &self.file, Some(&mut place.start), len)?;
        Ok(())
    }
}

/// One connection's part in a flood.
pub struct Sender<'a> {
    stream: TcpStream,
    batches: &'a Batches,
    /// The length of the replies to any one batch.
    reply_len: usize,
    next: usize,
    unsent: Range<u64>,
    /// The bytes of replies that are still to come.
    due: usize,
}

impl<'a> Sender<'a> {
    /// It begins with batch number `first`.
    pub fn new(
        stream: TcpStream,
        batches: &'a Batches,
        first: usize,
        reply_len: usize,
    ) -> Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, batches, reply_len, next: first, unsent: 0..0, due: 0 })
    }

    /// Returns how many batches it has begun, which are none unless it `may_begin`.
    fn send(&mut self, may_begin: bool) -> Result<u64> {
        let mut begun = 0;
        loop {
            if self.unsent.is_empty() {
                if !may_begin || self.due > (BATCHES_IN_FLIGHT - 1) * self.reply_len {
                    return Ok(begun);
                }
                self.unsent = self.batches.places[self.next % self.batches.places.len()].clone();
                self.next += 1;
                self.due += self.reply_len;
                begun += 1;
            }
            match self.batches.send(&self.stream, &mut self.unsent) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(begun),
                result => result?,
            }
        }
    }

    fn discard_replies(&mut self) -> Result<()> {
        let socket = self.stream.as_raw_fd();
        // SAFETY: with `MSG_TRUNC`, TCP drops the bytes and writes nothing to the buffer.
        let len = unsafe { libc::recv(socket, std::ptr::null_mut(), 1 << 30, libc::MSG_TRUNC) };
        match usize::try_from(len).map_err(|_| io::Error::last_os_error())? {
            0 => Err("the server closed a connection".into()),
            len => {
                self.due =
                    self.due.checked_sub(len).ok_or("the replies are longer than expected")?;
                Ok(())
            }
        }
    }
}

/// Begins batches for `duration`, and waits for all their replies. Returns how many there were.
pub fn flood(senders: &mut [Sender], duration: Duration) -> Result<u64> {
    let end = Instant::now() + duration;
    let mut batches = 0;
    let mut events = vec![PollFlags::OUT; senders.len()];
    loop {
        let may_begin = Instant::now() < end;
        for (sender, events) in senders.iter_mut().zip(&events) {
            if events.intersects(!PollFlags::OUT) {
                sender.discard_replies()?;
            }
            if !events.is_empty() {
                batches += sender.send(may_begin)?;
            }
        }
        if senders.iter().all(|sender| sender.due == 0) {
            return Ok(batches);
        }
        let mut polled = Vec::from_iter(senders.iter().map(|sender| {
            let room = if sender.unsent.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
            PollFd::new(&sender.stream, PollFlags::IN | room)
        }));
        if poll(&mut polled, Some(&PATIENCE))? == 0 {
            return Err("the replies are shorter than expected".into());
        }
        events = polled.iter().map(PollFd::revents).collect();
    }
}
