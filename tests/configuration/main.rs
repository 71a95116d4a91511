//! Config files, `CONFIG`, listening, limits, and the server as a process.

mod files;
mod fuzz;
mod limits;
mod listening;
mod process;
#[path = "../support/mod.rs"]
mod support;

/// Starts a server that must refuse to run, and returns what it said.
#[track_caller]
fn refusal(server: support::Builder) -> String {
    let mut server = server.spawn();
    assert_eq!(server.wait_for_exit().code(), Some(1));
    server.log()
}
