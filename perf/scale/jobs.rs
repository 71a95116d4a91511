//! A job queue whose consumers are always waiting, as those of a healthy one are.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use headrace::resp::encode_request;

use crate::Result;
use crate::server::Server;

/// Some connections push a job each, and as many take one with `BRPOP`.
pub struct JobQueue {
    producers: Vec<TcpStream>,
    consumers: Vec<TcpStream>,
    push: Vec<u8>,
    pop: Vec<u8>,
    /// What a consumer is answered.
    popped: Vec<u8>,
}

impl JobQueue {
    pub fn new(servers: &[Server], pairs: usize, job: &str) -> Result<Self> {
        let connect =
            || servers.iter().cycle().take(pairs).map(Server::connect).collect::<Result<_>>();
        let encode = |args: &[&str]| {
            let mut bytes = Vec::new();
            encode_request(&mut bytes, args);
            bytes
        };
        // So many lists that some lie on different shards, whatever the hash's seed.
        let pop = encode(&["BRPOP", "a", "b", "c", "d", "e", "f", "g", "h", "0"]);
        let push = encode(&["LPUSH", "b", job]);
        Ok(Self {
            producers: connect()?,
            consumers: connect()?,
            push,
            pop,
            popped: encode(&["b", job]),
        })
    }

    /// Returns how many jobs were done.
    pub fn run(&mut self, duration: Duration) -> Result<u64> {
        let end = Instant::now() + duration;
        let mut jobs = 0;
        let mut reply = vec![0; self.popped.len()];
        while Instant::now() < end {
            for consumer in &mut self.consumers {
                consumer.write_all(&self.pop)?;
            }
            for producer in &mut self.producers {
                producer.write_all(&self.push)?;
            }
            for consumer in &mut self.consumers {
                consumer.read_exact(&mut reply)?;
                if reply != self.popped {
                    return Err(format!("BRPOP was answered with {}", reply.escape_ascii()).into());
                }
                jobs += 1;
            }
            for producer in &mut self.producers {
                // The list's length, whose few digits come in one piece.
                if producer.read(&mut reply)? == 0 {
                    return Err("the server closed a connection".into());
                }
            }
        }
        Ok(jobs)
    }
}
