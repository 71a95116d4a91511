//! Clients that append unique items to one list or read its end, and record where each item was.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::set::Directory;
use crate::support::words;
use crate::*;

pub const COUNT: usize = 6;

/// The server has said that the list was `len` items long, and ended with `item`.
struct Claim {
    len: usize,
    item: String,
}

#[derive(Default)]
pub struct History {
    writes: Mutex<Vec<Claim>>,
    reads: Mutex<Vec<Claim>>,
}

#[derive(Debug)]
pub struct Losses {
    pub writes_lost: usize,
    pub reads_taken_back: usize,
}

impl History {
    fn counts(&self) -> [usize; 2] {
        [&self.writes, &self.reads].map(|claims| claims.lock().unwrap().len())
    }

    pub fn wait_for_more(&self, writes: usize) {
        let before = self.counts();
        wait_until("the clients are served", || {
            let now = self.counts();
            now[0] >= before[0] + writes && now[1] > before[1]
        });
    }

    pub fn compare(&self, list: &[String]) -> Losses {
        let [writes, reads] = self.counts();
        println!("{writes} writes and {reads} reads were answered");
        let broken = |claims: &Mutex<Vec<Claim>>| {
            claims
                .lock()
                .unwrap()
                .iter()
                .filter(|it| list.get(it.len - 1) != Some(&it.item))
                .count()
        };
        Losses { writes_lost: broken(&self.writes), reads_taken_back: broken(&self.reads) }
    }
}

/// Even numbers write, and odd ones read. The first two soon give up on a server. The others stay
/// with theirs until it turns out to be a replica, and so hear all that a deposed primary says.
pub fn work(number: usize, directory: &Directory, history: &History, stop: &AtomicBool) {
    let patience = Duration::from_millis(if number < 2 { 300 } else { 20_000 });
    let mut items = (0..).map(|serial| format!("{number}-{serial}"));
    let mut connection = None;
    while !stop.load(Relaxed) {
        std::thread::sleep(Duration::from_millis(if connection.is_some() { 5 } else { 50 }));
        connection = connection.or_else(|| {
            let client = Client::try_connect(directory.primary(number)?).ok()?;
            client.set_timeout(patience);
            Some(client)
        });
        let Some(client) = &mut connection else { continue };
        let stays = match number % 2 {
            0 => write(client, items.by_ref().take(1 + number).collect(), history),
            _ => read(client, history),
        };
        connection.take_if(|_| !stays.unwrap_or(false));
    }
}

/// Both return whether the server may still be a primary.
fn write(client: &mut Client, items: Vec<String>, history: &History) -> io::Result<bool> {
    let commands = items.iter().flat_map(|item| support::encode(["RPUSH", "list", item]));
    client.try_send_raw(&commands.collect::<Vec<u8>>())?;
    for item in items {
        match client.try_read()? {
            Value::Int(len) => {
                history.writes.lock().unwrap().push(Claim { len: len as usize, item })
            }
            refusal if refusal.is_error("READONLY") => return Ok(false),
            _ => {}
        }
    }
    Ok(true)
}

fn read(client: &mut Client, history: &History) -> io::Result<bool> {
    let lines = ["MULTI", "ROLE", "LLEN list", "LINDEX list -1", "EXEC"];
    let replies = client.try_pipeline(&lines.map(words))?;
    match replies[4].as_items() {
        // Only a primary holds its reads.
        Some([role, ..]) if role[0] != "master" => return Ok(false),
        Some([_, len, item]) if !item.is_nil() => {
            let claim = Claim { len: len.int() as usize, item: item.text() };
            history.reads.lock().unwrap().push(claim);
        }
        _ => {}
    }
    Ok(true)
}
