//! Where Lua meets the server: `demands` says what a script asks of admission, `host` runs its
//! commands, and `busy` deals with one that takes too long. The commands themselves are in
//! `commands::{eval, function}`.

mod busy;
mod demands;
mod host;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

pub use busy::{Kind, NOT_BUSY};
pub use host::{Request, ScriptHost};

use super::Core;
use super::commands::info::Section;
use crate::command::Result;
use crate::command::script::{FunctionVm, Libraries, Library, ScriptCache, ScriptVm};
use crate::engine::Hold;

/// What all cores know of scripts. A script that a core has run before needs no lock here.
#[derive(Default)]
pub struct Scripts {
    pub cache: ScriptCache,
    /// How often that has been flushed.
    generation: AtomicU64,
    /// Those that have run for too long. Scripts that hold different shards run side by side.
    slow: Mutex<Vec<Arc<busy::SlowScript>>>,
    /// The memory of all interpreters for scripts, and for functions.
    vm_bytes: [AtomicUsize; 2],
}

impl Scripts {
    pub fn flush(&self) {
        self.cache.clear();
        self.generation.fetch_add(1, Ordering::Release);
    }
}

/// One core's interpreters. Each is made on first use, and taken out while it runs.
#[derive(Default)]
pub struct Interpreters {
    scripts: Option<Box<ScriptVm>>,
    generation: u64,
    functions: Option<Box<FunctionVm>>,
    reported_bytes: [usize; 2],
    /// Whether memory had run out when the running transaction began.
    transaction_lacks_memory: bool,
}

impl Core {
    #[inline]
    pub fn with_script_vm<T>(&mut self, work: impl FnOnce(&mut Self, &mut ScriptVm) -> T) -> T {
        self.forget_flushed_scripts();
        let mut vm = self.interpreters.scripts.take().unwrap_or_default();
        let result = work(self, &mut vm);
        self.interpreters.scripts = Some(vm);
        result
    }

    #[inline]
    pub fn with_function_vm<T>(&mut self, work: impl FnOnce(&mut Self, &mut FunctionVm) -> T) -> T {
        let mut vm = self.interpreters.functions.take().unwrap_or_default();
        let result = work(self, &mut vm);
        self.interpreters.functions = Some(vm);
        result
    }

    /// Whether what this core has compiled is from before a `SCRIPT FLUSH`.
    fn has_flushed_scripts(&self) -> bool {
        self.interpreters.generation != self.shared.scripts.generation.load(Ordering::Acquire)
    }

    #[inline]
    fn forget_flushed_scripts(&mut self) {
        let generation = self.shared.scripts.generation.load(Ordering::Acquire);
        if std::mem::replace(&mut self.interpreters.generation, generation) != generation {
            self.interpreters.scripts = None;
        }
    }

    /// Before a transaction. Its scripts must not be refused for the memory that it takes itself.
    pub fn note_memory_before_transaction(&mut self) {
        self.interpreters.transaction_lacks_memory = self.is_out_of_memory();
    }

    /// Whether a script that starts now must not take more memory.
    fn script_lacks_memory(&self) -> bool {
        match self.in_atomic {
            true => self.interpreters.transaction_lacks_memory,
            false => self.is_out_of_memory(),
        }
    }

    /// Frees what has been flushed, evicted or deleted, and reports the memory that is left.
    pub fn tend_interpreters(&mut self) {
        self.forget_flushed_scripts();
        let Interpreters { scripts, functions, reported_bytes, .. } = &mut self.interpreters;
        if let Some(vm) = scripts {
            vm.forget_evicted();
        }
        if let Some(vm) = functions {
            vm.follow(&self.rules.libraries);
        }
        let bytes = [
            scripts.as_ref().map_or(0, |vm| vm.used_bytes()),
            functions.as_ref().map_or(0, |vm| vm.used_bytes()),
        ];
        let before = std::mem::replace(reported_bytes, bytes);
        for (total, (now, before)) in
            self.shared.scripts.vm_bytes.iter().zip(bytes.into_iter().zip(before))
        {
            total.fetch_add(now.wrapping_sub(before), Ordering::Relaxed);
        }
    }

    pub fn library_sources(&self) -> impl Iterator<Item = &[u8]> {
        self.rules.libraries.iter().map(|library| &library.source[..])
    }

    /// Replaces all libraries by a snapshot's, or none if one is unsound. Needs a full hold.
    pub fn install_libraries(&mut self, hold: &Hold, sources: &[Vec<u8>]) -> Result<()> {
        let libraries = libraries_of_snapshot(sources)?;
        self.change_rules(hold, |rules| rules.libraries = Arc::new(libraries));
        Ok(())
    }
}

pub fn libraries_of_snapshot(sources: &[Vec<u8>]) -> Result<Libraries> {
    // Whoever wrote the snapshot has accepted them, so this server's limits do not apply.
    let loaded = sources.iter().map(|source| Library::load(source, 0, None));
    Libraries::default().with(loaded.collect::<Result<_>>()?, false)
}

/// Fields of the `Memory` section.
pub fn info(core: &mut Core, _: &mut Hold, section: &mut Section) {
    core.tend_interpreters();
    let (scripts, libraries) = (&core.shared.scripts, &core.rules.libraries);
    let [eval, functions] = scripts.vm_bytes.each_ref().map(|bytes| bytes.load(Ordering::Relaxed));
    let script_bytes = scripts.cache.source_bytes();
    let library_bytes: usize = core.library_sources().map(<[u8]>::len).sum();
    section.size("used_memory_lua", eval as u64);
    section.field("used_memory_vm_eval", eval);
    section.field("used_memory_scripts_eval", script_bytes);
    section.field("number_of_cached_scripts", scripts.cache.count());
    section.field("number_of_functions", libraries.function_count());
    section.field("number_of_libraries", libraries.iter().len());
    section.field("used_memory_vm_functions", functions);
    section.size("used_memory_vm_total", (eval + functions) as u64);
    section.field("used_memory_functions", library_bytes);
    section.size("used_memory_scripts", (script_bytes + library_bytes) as u64);
}

/// Fields of the `Stats` section.
pub fn stats(core: &mut Core, _: &mut Hold, section: &mut Section) {
    section.field("evicted_scripts", core.shared.scripts.cache.evictions());
}
