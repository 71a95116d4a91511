//! Real client libraries, as `scripts/install-peers` installs them, run against Headrace. Each
//! program checks its own results, and runs against Redis too, to show that the checks are fair.

#[path = "../support/mod.rs"]
mod support;

use std::path::Path;
use std::process::Command;

use support::{Process, Server, peers_dir};

/// `libraries` names the variable that tells `runtime` where they are, and their folder.
fn assert_runs(runtime: &str, program: &str, libraries: (&str, &str)) {
    for builder in [Server::redis(), Server::headrace(1), Server::headrace(4)] {
        let server = builder.start();
        let mut command = Command::new(runtime);
        command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/applications").join(program));
        command.arg(server.port().to_string()).env(libraries.0, peers_dir().join(libraries.1));
        let output = server.dir().join("application.log");
        let status = Process::spawn(command, &output).wait_for_exit();
        let output = std::fs::read_to_string(output).unwrap();
        let passed = status.success() && output.ends_with("all checks passed\n");
        assert!(passed, "{program} against {:?}: {status}\n{output}", server.make());
    }
}

#[test]
fn redis_py() {
    assert_runs("python3", "shop.py", ("PYTHONPATH", "python"));
}

#[test]
fn bullmq() {
    assert_runs("node", "queue.js", ("NODE_PATH", "node/node_modules"));
}
