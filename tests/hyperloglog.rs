//! HyperLogLogs are the same bytes as Redis's, after every command.

mod support;

use support::{Client, Server, Value, seed, words};

struct Pair {
    clients: [Client; 2],
    _servers: [Server; 2],
}

impl Pair {
    fn start(sparse_limit: usize) -> Self {
        let servers = [Server::headrace(2), Server::redis()]
            .map(|server| server.set("hll-sparse-max-bytes", sparse_limit).start());
        Self { clients: servers.each_ref().map(Server::client), _servers: servers }
    }

    #[track_caller]
    fn call(&mut self, args: &[Vec<u8>]) -> Value {
        let [ours, theirs] = self.clients.each_mut().map(|client| client.call(args));
        let start: Vec<_> = args.iter().take(3).map(|it| it.escape_ascii().to_string()).collect();
        assert_eq!(ours, theirs, "{start:?}");
        ours
    }

    #[track_caller]
    fn run(&mut self, line: &str) -> Value {
        self.call(&words(line))
    }

    fn set(&mut self, key: &str, value: &[u8]) {
        self.call(&[b"SET".into(), key.into(), value.into()]);
    }

    fn add_random(&mut self, key: &str, count: usize, rng: &mut fastrand::Rng) {
        let mut args = words(&format!("PFADD {key}"));
        args.extend((0..count).map(|_| (0..rng.usize(..20)).map(|_| rng.u8(..)).collect()));
        self.call(&args);
    }
}

#[test]
fn random_commands_leave_the_same_bytes() {
    let rng = &mut fastrand::Rng::with_seed(seed());
    // The highest limit keeps crowded sketches sparse, where runs split and join the most.
    for (sparse_limit, batch) in [(0, 50), (200, 10), (3000, 200), (15_000, 300)] {
        let mut pair = Pair::start(sparse_limit);
        for _ in 0..100 {
            let [a, b, c] = [(); 3].map(|()| format!("k{}", rng.u8(..4)));
            match rng.u8(..40) {
                0 => _ = pair.run(&format!("DEL {a}")),
                1..3 => _ = pair.run(&format!("PFMERGE {a} {b} {c}")),
                3..6 => _ = pair.run(&format!("PFCOUNT {a} {b}")),
                6..12 => _ = pair.run(&format!("PFCOUNT {a}")),
                12..14 => _ = pair.run(&format!("PFDEBUG DECODE {a}")),
                _ => pair.add_random(&a, rng.usize(..batch), rng),
            }
            pair.run(&format!("GET {a}"));
        }
        for key in ["k0", "k1"] {
            for subcommand in ["ENCODING", "GETREG", "TODENSE", "DECODE", "OTHER"] {
                pair.run(&format!("PFDEBUG {subcommand} {key}"));
                pair.run(&format!("GET {key}"));
            }
        }
    }
}

#[test]
fn any_dense_registers_give_the_same_estimate() {
    let rng = &mut fastrand::Rng::with_seed(seed());
    let mut pair = Pair::start(3000);
    for mask in [0x01, 0x41, 0x87, 0xcf, 0xff] {
        let mut sketch = b"HYLL\0\0\0\0\0\0\0\0\0\0\0\x80".to_vec();
        sketch.extend((0..12_288).map(|_| rng.u8(..) & mask));
        pair.set("k", &sketch);
        pair.add_random("k", 2000, rng);
        assert!(pair.run("PFCOUNT k").int() > 0);
        pair.run("GET k");
    }
    assert_eq!(pair.clients[0].run("PFSELFTEST"), "OK");
}

#[test]
fn damaged_sketches_give_the_same_errors() {
    let mut pair = Pair::start(3000);
    let header = |encoding: u8| [b"HYLL", &[encoding][..], &[0; 10], &[0x80]].concat();
    let sparse = |runs: &[u8]| [&header(1), runs].concat();
    for (string, code) in [
        (Vec::new(), "WRONGTYPE"),
        (b"HYLL".to_vec(), "WRONGTYPE"),
        (b"long enough, but something else".to_vec(), "WRONGTYPE"),
        (header(0), "WRONGTYPE"),
        (header(2), "WRONGTYPE"),
        (sparse(b""), "INVALIDOBJ"),
        (sparse(b"\x7f"), "INVALIDOBJ"),
        (sparse(b"\x7f\xfe"), "INVALIDOBJ"),
        (sparse(b"\x7f\xffhello"), "INVALIDOBJ"),
    ] {
        pair.set("k", &string);
        for command in ["PFCOUNT k", "PFCOUNT k none", "PFMERGE new k", "PFDEBUG TODENSE k"] {
            assert!(pair.run(command).is_error(code), "{command} on {string:?}");
        }
        assert_eq!(pair.run("GET k").bytes(), string);
        assert_eq!(pair.run("EXISTS new"), 0);
        pair.run("PFADD k a");
    }
}
