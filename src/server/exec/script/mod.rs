//! Where Lua meets the server.
//!
//! | file | its job |
//! | --- | --- |
//! | `eval`, `function` | the commands |
//! | `demands` | what a script asks of admission |
//! | `host` | running its calls |
//! | `busy` | a script that takes too long |

mod busy;
mod demands;
pub(super) mod eval;
pub(super) mod function;
mod host;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::Executor;
use crate::command::Result;
use crate::command::script::{FunctionVm, Libraries, Library, ScriptCache, ScriptVm};
use crate::engine::Barrier;
use crate::server::process::Section;

/// What all cores know of scripts. A script that a core has run before needs no lock here.
#[derive(Default)]
pub(super) struct Scripts {
    cache: ScriptCache,
    /// How often that has been flushed.
    generation: AtomicU64,
    /// Those that have run for too long. Scripts that hold different shards run side by side.
    slow: Mutex<Vec<Arc<busy::SlowScript>>>,
    /// The memory of all interpreters for scripts, and for functions.
    vm_bytes: [AtomicUsize; 2],
}

impl Scripts {
    pub(crate) fn reset_stats(&self) {
        self.cache.reset_evictions();
    }

    fn flush(&self) {
        self.cache.clear();
        self.generation.fetch_add(1, Ordering::Release);
    }
}

/// One core's interpreters. Each is made on first use, and taken out while it runs.
#[derive(Default)]
pub(super) struct Interpreters {
    scripts: Option<Box<ScriptVm>>,
    generation: u64,
    functions: Option<Box<FunctionVm>>,
    reported_bytes: [usize; 2],
}

impl Executor {
    #[inline]
    fn take_script_vm(&mut self) -> Box<ScriptVm> {
        self.forget_flushed_scripts();
        self.interpreters.scripts.take().unwrap_or_default()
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

    /// Frees what has been flushed, evicted or deleted, and reports the memory that is left.
    pub(super) fn tend_interpreters(&mut self) {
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

    pub(crate) fn library_sources(&self) -> impl Iterator<Item = &[u8]> {
        self.rules.libraries.iter().map(|library| &library.source[..])
    }

    /// Replaces all libraries by a snapshot's, or none if one is unsound.
    pub(crate) fn install_libraries(
        &mut self,
        barrier: &Barrier,
        sources: &[Vec<u8>],
    ) -> Result<()> {
        let libraries = libraries_of_snapshot(sources)?;
        self.change_rules(barrier, |rules| rules.libraries = Arc::new(libraries));
        Ok(())
    }
}

pub(crate) fn libraries_of_snapshot(sources: &[Vec<u8>]) -> Result<Libraries> {
    // Whoever wrote the snapshot has accepted them, so this server's limits do not apply.
    let loaded = sources.iter().map(|source| Library::load(source, 0, None));
    Libraries::default().with(loaded.collect::<Result<_>>()?, false)
}

/// Fields of the `Memory` section.
pub(crate) fn info(exec: &mut Executor, section: &mut Section) {
    exec.tend_interpreters();
    let scripts = &exec.shared.scripts;
    let libraries = &exec.rules.libraries;
    let [eval, functions] = scripts.vm_bytes.each_ref().map(|bytes| bytes.load(Ordering::Relaxed));
    let script_bytes = scripts.cache.source_bytes();
    let library_bytes: usize = exec.library_sources().map(<[u8]>::len).sum();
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
pub(crate) fn stats(exec: &Executor, section: &mut Section) {
    section.field("evicted_scripts", exec.shared.scripts.cache.evictions());
}
