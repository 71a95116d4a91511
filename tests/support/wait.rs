//! Waiting for conditions rather than for time.

use super::Server;
use std::time::{Duration, Instant};

/// How long anything may take before a test gives up. Generous, for overloaded machines.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value, and fails the test with `description` if it never does.
#[track_caller]
pub fn wait_for<T>(description: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::from_millis(2);
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {description}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

#[track_caller]
pub fn wait_until(description: &str, mut condition: impl FnMut() -> bool) {
    wait_for(description, || condition().then_some(()));
}

/// Waits until `replica`, at any depth below `primary`, has applied all that `primary` has now.
#[track_caller]
pub fn wait_for_sync(primary: &Server, replica: &Server) {
    let mut upstream = primary.client();
    let target = upstream.info_section("replication").int("master_repl_offset");
    wait_until(&format!("{replica} has caught up with {primary} at offset {target}"), || {
        let ours = replica.client().info_section("replication");
        let theirs = upstream.info_section("replication");
        ours.get("master_link_status") == Some("up")
            && ours.text("master_replid") == theirs.text("master_replid")
            && ours.int("slave_repl_offset") >= target
    });
}

#[track_caller]
pub fn assert_same_data(left: &Server, right: &Server) {
    assert!(
        left.digest() == right.digest(),
        "the data differs\n{left}: {}\n{right}: {}",
        left.client().info_section("keyspace").0,
        right.client().info_section("keyspace").0,
    );
}

/// Once writes have stopped: the replica catches up, and then holds the same data.
#[track_caller]
pub fn assert_converges(primary: &Server, replica: &Server) {
    wait_for_sync(primary, replica);
    assert_same_data(primary, replica);
}
