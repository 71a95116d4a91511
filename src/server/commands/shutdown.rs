//! Ending the process.

use super::{Run, ServerCommand};
use crate::command::{Flags as F, Result, Spec};
use crate::engine::Hold;
use crate::server::Core;
use crate::server::client::Client;

pub const COMMANDS: &[ServerCommand] = &[(
    Spec::server("shutdown", -1)
        .flags(&[F::ADMIN, F::NOSCRIPT, F::LOADING, F::STALE, F::NO_MULTI, F::ALLOW_BUSY])
        .doc("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Stops the server."),
    Run::Full(shutdown),
)];

fn shutdown(core: &mut Core, _: &mut Client, _: &mut Hold, _: &[&[u8]]) -> Result<()> {
    tracing::warn!("User requested shutdown...");
    core.exit()
}

impl Core {
    pub(in crate::server) fn on_signal(&mut self, signal: &str) {
        tracing::warn!("Received {signal} scheduling shutdown...");
        self.exclusively(|core, _| core.exit());
    }

    pub(in crate::server) fn exit(&mut self) -> ! {
        self.flush();
        self.ring.turn(None);
        tracing::warn!("Headrace is now ready to exit, bye bye...");
        crate::server::process::leave(self.rules.settings());
        std::process::exit(0)
    }
}
