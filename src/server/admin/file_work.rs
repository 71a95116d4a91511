//! Commands that need a file, for which only their own client should wait.

use super::{Job, Server, Work};
use crate::command::Result;
use crate::disk::Queue;
use crate::engine::Barrier;
use crate::server::conn::Client;

/// The rest of such a command, once the file has been read or written.
pub(super) type Finish = Box<dyn FnOnce(&mut Server, &mut Barrier) -> Result<()> + Send>;

/// Ends a command: `work` runs on [`Queue::Config`], and then `finish` decides between `OK` and an
/// error. A transaction cannot be left halfway, so there all shards wait.
pub(super) fn finish_after<T: Send + 'static>(
    server: &mut Server,
    client: &mut Client,
    barrier: &mut Barrier,
    work: impl FnOnce() -> T + Send + 'static,
    finish: impl FnOnce(&mut Server, &mut Barrier, T) -> Result<()> + Send + 'static,
) -> Result<()> {
    if server.exec.is_atomic() {
        finish(server, barrier, Queue::Config.wait_for(async |io| io.call(work).await))?;
        client.reply.ok();
        if client.session.has_lost_access(server.exec.rules()) {
            client.close_after_reply();
        }
        return Ok(());
    }
    server.exec.conns.suspend(client);
    let jobs = &server.admin.jobs;
    let core = server.exec.id();
    let id = client.id();
    Queue::Config.spawn(async move |io| {
        let outcome = io.call(work).await;
        let finish: Finish = Box::new(move |server, barrier| finish(server, barrier, outcome));
        jobs.post(core, Job(Work::FileDone(id, finish)));
    });
    Ok(())
}
