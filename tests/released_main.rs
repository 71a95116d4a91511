//! The first release's `src/main.rs` still compiles against the library, and still serves, although it
//! does not choose an allocator.
//!
//! This program is both that server and its test, so it has no harness.

mod support;

use std::process::{Command, ExitCode};

use support::{Client, Port, Process, wait_until};

const AS_SERVER: &str = "HEADRACE_AS_RELEASED_MAIN";
const LIMIT: i64 = 20 << 20;

mod released {
    include!("fixtures/released-main.rs");

    pub fn start() -> ExitCode {
        main()
    }
}

fn main() -> ExitCode {
    if std::env::var_os(AS_SERVER).is_some() {
        return released::start();
    }
    for shards in ["1", "3"] {
        a_cache_stays_full_and_within_its_limit(shards);
    }
    ExitCode::SUCCESS
}

fn a_cache_stays_full_and_within_its_limit(shards: &str) {
    let dir = tempfile::tempdir().unwrap();
    let port = Port::reserve();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.env(AS_SERVER, "1").current_dir(dir.path());
    command.args(["--port", &port.number().to_string(), "--shards", shards, "--save", ""]);
    command.args(["--maxmemory", &LIMIT.to_string(), "--maxmemory-policy", "allkeys-lru"]);
    let _server = Process::spawn(command, &dir.path().join("output"));
    wait_until("it listens", || Client::try_connect(port.number()).is_ok());
    let mut client = Client::connect(port.number());
    let value = "v".repeat(10_000);
    for number in 0..4000 {
        client.ok(format!("SET {number} {value}"));
    }
    let kept = client.run("DBSIZE").int();
    assert!((LIMIT / 20_000..LIMIT / 10_000).contains(&kept), "{kept} keys on {shards} shards");
    assert_eq!(client.info().text("mem_allocator"), "libc");
}
