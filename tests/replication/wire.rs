//! Both ends of a replication link by hand: a tap on a primary, and an upstream that is a mock.

use std::io::{BufRead, Read};
use std::net::TcpListener;

use crate::support::{Client, Server, encode, wait_for, words};

/// A connection that has resumed a server's stream at `offset`.
pub fn tap(server: &Server, id: &str, offset: i64) -> Client {
    let mut tap = server.client();
    assert_eq!(tap.run(format!("PSYNC {id} {}", offset + 1)), "CONTINUE");
    tap
}

pub fn read_bytes(client: &mut Client, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    client.input().read_exact(&mut bytes).unwrap();
    bytes
}

/// The next line that is not a keep-alive.
pub fn read_line(client: &mut Client) -> String {
    let mut lines = client.input().lines().map(Result::unwrap);
    lines.find(|line| !line.is_empty()).expect("a line")
}

pub fn stream_of(lines: &[&str]) -> Vec<u8> {
    lines.iter().flat_map(|line| encode(words(line))).collect()
}

pub struct MockUpstream {
    listener: TcpListener,
}

impl MockUpstream {
    pub const ID: &str = "0123456789012345678901234567890123456789";

    pub fn new() -> Self {
        Self::at("127.0.0.1", 0)
    }

    pub fn at(ip: &str, port: u16) -> Self {
        let listener = TcpListener::bind((ip, port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { listener }
    }

    pub fn port(&self) -> u16 {
        self.listener.local_addr().unwrap().port()
    }

    /// Takes the next replica through its greeting. Returns the link, and the unanswered PSYNC.
    pub fn accept(&self) -> (Client, Vec<String>) {
        let mut link =
            Client::over(wait_for("a replica connects", || self.listener.accept().ok()).0);
        loop {
            let request = link.read().texts();
            match request[0].as_str() {
                "PSYNC" => return (link, request),
                "INFO" => link.send_raw(b"-NOPERM not for you\r\n"),
                _ => link.send_raw(b"+OK\r\n"),
            }
        }
    }

    /// Gives the next replica an empty snapshot at offset 0, and waits until it has loaded.
    pub fn sync(&self) -> Client {
        let (mut link, _) = self.accept();
        link.send_raw(format!("+FULLRESYNC {} 0\r\n$18\r\n", Self::ID).as_bytes());
        link.send_raw(b"REDIS0010\xff\0\0\0\0\0\0\0\0");
        assert_eq!(read_ack(&mut link), Some(0));
        link
    }
}

/// The offset of the next acknowledgement, unless the replica closes the link first.
pub fn read_ack(link: &mut Client) -> Option<i64> {
    while link.input().fill_buf().ok()?.first()? == &b'\n' {
        link.input().consume(1);
    }
    let request = link.try_read().ok()?.texts();
    assert_eq!(request[..2], ["REPLCONF", "ACK"]);
    Some(request[2].parse().unwrap())
}
