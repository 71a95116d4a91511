//! A mock primary, which sends a prepared stream as fast as its replica takes it.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use crate::Result;
use crate::flood::Batches;
use crate::server::{Server, wait_until};

/// No keys, and no checksum.
const EMPTY_SNAPSHOT: &[u8] = b"REDIS0009\xff\0\0\0\0\0\0\0\0";

pub struct Primary {
    link: TcpStream,
    offset: u64,
    next: usize,
}

impl Primary {
    /// Makes `replica` follow a new mock.
    pub fn of(replica: &Server) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        replica.call(&["REPLICAOF", "127.0.0.1", &listener.local_addr()?.port().to_string()])?;
        let (mut link, _) = listener.accept()?;
        let mut lines = BufReader::new(link.try_clone()?).lines();
        while let Some(line) = lines.next().transpose()? {
            match line.to_ascii_uppercase().as_str() {
                "PING" => link.write_all(b"+PONG\r\n")?,
                "REPLCONF" => link.write_all(b"+OK\r\n")?,
                "PSYNC" => break,
                _ => {}
            }
        }
        write!(link, "+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), EMPTY_SNAPSHOT.len())?;
        link.write_all(EMPTY_SNAPSHOT)?;
        wait_until(|| Ok(replica.info("replication", "master_link_status")? == "up"))?;
        Ok(Self { link, offset: 0, next: 0 })
    }

    /// Sends for `duration`, and waits until `replica` has applied it. Returns how many batches.
    pub fn feed(&mut self, replica: &Server, batches: &Batches, duration: Duration) -> Result<u64> {
        let end = Instant::now() + duration;
        let first = self.next;
        while Instant::now() < end {
            let mut place = batches.places[self.next % batches.places.len()].clone();
            self.next += 1;
            self.offset += place.end - place.start;
            while !place.is_empty() {
                batches.send(&self.link, &mut place)?;
            }
        }
        wait_until(|| {
            Ok(replica.info("replication", "slave_repl_offset")?.parse() == Ok(self.offset))
        })?;
        Ok((self.next - first) as u64)
    }
}
