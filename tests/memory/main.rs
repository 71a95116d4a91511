//! What data costs in memory, and how that memory comes back.

mod resident;
mod sizes;
mod snapshots;
#[path = "../support/mod.rs"]
mod support;

use support::Client;

const MB: i64 = 1 << 20;

fn used(client: &mut Client) -> i64 {
    client.info_section("memory").int("used_memory")
}

fn run_each(client: &mut Client, count: usize, line: impl Fn(usize) -> String) {
    for start in (0..count).step_by(500) {
        let replies = client.pipeline((start..count.min(start + 500)).map(&line));
        assert_eq!(replies.iter().find(|reply| reply.is_error("")), None);
    }
}
