//! A replica that acknowledges only what a test tells it to.

use std::io::{BufRead, Read};

use crate::*;

pub struct Puppet {
    link: Client,
    /// How much of the stream it has read.
    pub offset: i64,
}

impl Puppet {
    /// Takes a snapshot, and says nothing: as if it were still loading that.
    pub fn loading(primary: &Server, port: u16) -> Self {
        let mut link = primary.client();
        link.ok(format!("REPLCONF listening-port {port}"));
        link.send("PSYNC ? -1");
        let mut lines = link.input().lines().map(Result::unwrap).filter(|line| !line.is_empty());
        let offset = lines.next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
        let mut snapshot = vec![0; lines.next().unwrap()[1..].parse().unwrap()];
        link.input().read_exact(&mut snapshot).unwrap();
        Self { link, offset }
    }

    pub fn attach(primary: &Server, port: u16) -> Self {
        let before = counted(primary);
        let mut puppet = Self::loading(primary, port);
        wait_until("the replica counts", || {
            puppet.acknowledge(puppet.offset);
            counted(primary) > before
        });
        puppet
    }

    pub fn acknowledge(&mut self, offset: i64) {
        self.link.send(format!("REPLCONF ACK {offset}"));
    }

    pub fn acknowledge_synced(&mut self, offset: i64, synced: i64) {
        self.link.send(format!("REPLCONF ACK {offset} FACK {synced}"));
    }

    /// Reads the stream as far as it goes now, and returns the names of its commands.
    pub fn read_stream(&mut self, primary: &Server) -> Vec<String> {
        let end = offset(primary);
        let mut names = Vec::new();
        while self.offset < end {
            let command = self.link.read();
            self.offset += support::encode(command.items().iter().map(Value::bytes)).len() as i64;
            names.push(command[0].text().to_uppercase());
        }
        names
    }

    pub fn wait_for_stream(&mut self) {
        self.link.input().fill_buf().unwrap();
    }

    /// Reads the stream as far as it goes now, and acknowledges that.
    pub fn catch_up(&mut self, primary: &Server) {
        self.read_stream(primary);
        self.acknowledge(self.offset);
    }

    /// Has the primary run a write, and acknowledges it.
    pub fn confirm(&mut self, primary: &Server, line: &str) -> Value {
        let mut client = writing(primary, &[line]);
        self.catch_up(primary);
        client.read()
    }
}
