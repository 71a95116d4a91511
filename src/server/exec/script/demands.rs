//! A script that declares flags is admitted by those, like a command with the same flags.

use crate::command::script::{Digest, ScriptFlags, script_flags};
use crate::command::{Command, ScriptBy};
use crate::server::exec::Executor;
use crate::server::policy::Demands;

impl Executor {
    /// What a request asks of admission. `args` is called only for a script or a function.
    #[inline]
    pub(in crate::server::exec) fn demands<'a, A: AsRef<[&'a [u8]]>>(
        &self,
        command: &Command,
        args: impl FnOnce() -> A,
    ) -> Demands {
        let Some(named_by) = command.script else { return Demands::of(command) };
        let declared = self.declared_flags(named_by, args().as_ref()[1]);
        declared.map_or(Demands::of(command), |declared| Demands::of_script(command, declared))
    }

    /// `None` too for a script that is unknown or unsound, which is told so when it runs.
    fn declared_flags(&self, named_by: ScriptBy, script: &[u8]) -> Option<ScriptFlags> {
        match named_by {
            ScriptBy::Source => script_flags(script).ok()?,
            ScriptBy::Digest => self.flags_of_cached(&Digest::parse(script)?),
            ScriptBy::FunctionName => {
                let (library, index) = self.rules.libraries.find(script)?;
                Some(library.functions[index].flags)
            }
        }
    }

    fn flags_of_cached(&self, digest: &Digest) -> Option<ScriptFlags> {
        let vm = self.interpreters.scripts.as_ref().filter(|_| !self.has_flushed_scripts());
        match vm.and_then(|vm| vm.peek(digest)) {
            Some(entry) => entry.flags,
            None => self.shared.scripts.cache.get(digest)?.script.flags,
        }
    }
}
