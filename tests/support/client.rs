//! A blocking client. The plain methods panic when the connection fails; the `try_` ones do not.

use super::{PATIENCE, Value};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

/// Splits a command line at spaces. Single or double quotes keep a word together; there are no
/// escapes.
pub fn words(line: &str) -> Vec<Vec<u8>> {
    let mut words = Vec::new();
    let mut rest = line.trim_start();
    while let Some(first) = rest.chars().next() {
        let (word, tail) = match first {
            '"' | '\'' => rest[1..].split_once(first).expect("a closing quote"),
            _ => rest.split_once(char::is_whitespace).unwrap_or((rest, "")),
        };
        words.push(word.as_bytes().to_vec());
        rest = tail.trim_start();
    }
    words
}

/// A command as it goes over the wire.
pub fn encode(args: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let args: Vec<_> = args.into_iter().collect();
    let mut bytes = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        write!(bytes, "${}\r\n", arg.len()).unwrap();
        bytes.extend_from_slice(arg);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

pub struct Client {
    input: BufReader<TcpStream>,
}

impl Client {
    #[track_caller]
    pub fn connect(port: u16) -> Self {
        Self::try_connect(port).expect("the server accepts connections")
    }

    pub fn try_connect(port: u16) -> io::Result<Self> {
        Ok(Self::over(TcpStream::connect((Ipv4Addr::LOCALHOST, port))?))
    }

    /// Speaks RESP on any socket, such as one that a test has accepted to play a primary.
    pub fn over(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        let client = Self { input: BufReader::new(socket) };
        client.set_timeout(PATIENCE);
        client
    }

    /// Switches the connection to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Self {
        assert_eq!(self.run("HELLO 3").field("proto"), 3);
        self
    }

    /// Limits each read and write.
    pub fn set_timeout(&self, timeout: Duration) {
        self.socket().set_read_timeout(Some(timeout)).unwrap();
        self.socket().set_write_timeout(Some(timeout)).unwrap();
    }

    pub fn socket(&self) -> &TcpStream {
        self.input.get_ref()
    }

    /// The incoming bytes, for what is not RESP, such as a snapshot.
    pub fn input(&mut self) -> &mut BufReader<TcpStream> {
        &mut self.input
    }

    /// Runs a command given as one line, split by [`words`].
    #[track_caller]
    pub fn run(&mut self, line: impl AsRef<str>) -> Value {
        self.call(words(line.as_ref()))
    }

    pub fn try_run(&mut self, line: impl AsRef<str>) -> io::Result<Value> {
        self.try_call(words(line.as_ref()))
    }

    /// Runs a command that must answer OK.
    #[track_caller]
    pub fn ok(&mut self, line: impl AsRef<str>) {
        assert_eq!(self.run(&line), "OK", "{}", line.as_ref());
    }

    /// Runs a command given as separate arguments.
    #[track_caller]
    pub fn call(&mut self, args: impl IntoIterator<Item: AsRef<[u8]>>) -> Value {
        self.try_call(args).expect("a reply")
    }

    pub fn try_call(&mut self, args: impl IntoIterator<Item: AsRef<[u8]>>) -> io::Result<Value> {
        self.try_send_raw(&encode(args))?;
        self.try_read()
    }

    /// Sends all the lines at once, and returns a reply for each.
    #[track_caller]
    pub fn pipeline(&mut self, lines: impl IntoIterator<Item: AsRef<str>>) -> Vec<Value> {
        let commands: Vec<_> = lines.into_iter().map(|line| words(line.as_ref())).collect();
        self.try_pipeline(&commands).expect("a reply to each command")
    }

    pub fn try_pipeline(&mut self, commands: &[Vec<Vec<u8>>]) -> io::Result<Vec<Value>> {
        const FITS_SOCKET_BUFFER: usize = 16 * 1024;
        let bytes = commands.iter().map(encode).collect::<Vec<_>>().concat();
        if bytes.len() <= FITS_SOCKET_BUFFER {
            self.try_send_raw(&bytes)?;
            return commands.iter().map(|_| self.try_read()).collect();
        }
        // A server may stop reading until its replies are taken.
        let mut output = self.socket().try_clone()?;
        std::thread::scope(|scope| {
            scope.spawn(move || output.write_all(&bytes));
            commands.iter().map(|_| self.try_read()).collect()
        })
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, line: impl AsRef<str>) {
        self.send_raw(&encode(words(line.as_ref())));
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.try_send_raw(bytes).expect("the server reads its input");
    }

    pub fn try_send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket().write_all(bytes)
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("a reply")
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.input)
    }

    /// Whether nothing arrives for so long, and the connection stays open.
    pub fn is_silent_for(&mut self, duration: Duration) -> bool {
        let timeout = self.socket().read_timeout().unwrap();
        self.socket().set_read_timeout(Some(duration)).unwrap();
        let silent = self.input.fill_buf().is_err_and(|e| e.kind() == ErrorKind::WouldBlock);
        self.socket().set_read_timeout(timeout).unwrap();
        silent
    }

    /// Waits until the other side closes the connection, and returns what it sent before that.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.input.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "the connection stayed open");
        }
        bytes
    }

    /// The default sections of INFO.
    #[track_caller]
    pub fn info(&mut self) -> Info {
        self.info_section("default")
    }

    #[track_caller]
    pub fn info_section(&mut self, section: &str) -> Info {
        Info(self.call(["INFO", section]).text())
    }

    #[track_caller]
    pub fn config(&mut self, name: &str) -> String {
        self.call(["CONFIG", "GET", name]).field(name).text()
    }
}

/// The text of an INFO reply.
#[derive(Debug)]
pub struct Info(pub String);

impl Info {
    pub fn get(&self, field: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
    }

    #[track_caller]
    pub fn text(&self, field: &str) -> &str {
        let Some(text) = self.get(field) else { panic!("INFO has no {field}:\n{}", self.0) };
        text
    }

    #[track_caller]
    pub fn int(&self, field: &str) -> i64 {
        self.text(field).parse().expect("a number")
    }

    /// One part of a compound field: `part("db0", "keys")`.
    pub fn part(&self, field: &str, name: &str) -> Option<&str> {
        self.get(field)?.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='))
    }
}
