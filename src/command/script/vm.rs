//! One core's interpreters: one for scripts and one for functions, each with what it has compiled.

use std::ffi::CStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::cache::{CachedScript, Retention, ScriptCache};
use super::callback::Interpreter;
use super::convert;
use super::header::{self, ScriptFlags};
use super::host::Host;
use super::kept::Kept;
use super::library::{Function, Libraries, Library};
use super::raise::Raise;
use super::sandbox::Sandbox;
use super::session::OUT_OF_MEMORY;
use super::source::{Digest, Script};
use super::stack::{Failure, Kind, Lua};
use crate::command::{Error, Result};

/// A compiled script or function. It means something only to the VM that it came from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    code: Kept,
    /// `None` for a script without a `#!` line.
    pub flags: Option<ScriptFlags>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Invocation<'a> {
    pub entry: Entry,
    /// What errors call it: a digest, or a function's name.
    pub name: &'a [u8],
    pub keys: &'a [&'a [u8]],
    pub args: &'a [&'a [u8]],
    /// How much it may allocate; zero for no limit.
    pub max_memory: usize,
}

struct Vm {
    interpreter: Interpreter,
    sandbox: Sandbox,
    error_handler: Kept,
}

impl Default for Vm {
    fn default() -> Self {
        let mut interpreter = Interpreter::new();
        let mut lua = interpreter.lua();
        let sandbox = Sandbox::install(&mut lua);
        lua.push_native(note_position);
        let error_handler = lua.keep();
        Self { interpreter, sandbox, error_handler }
    }
}

impl Vm {
    /// `pass` gets the keys and the arguments, and returns how many it leaves for the function.
    #[inline]
    fn run(
        &mut self,
        invocation: &Invocation<'_>,
        host: &mut dyn Host,
        pass: impl FnOnce(&mut Lua<'_>) -> i32,
    ) -> Result<()> {
        let lua = &mut self.interpreter.lua();
        let session = lua.session;
        lua.push_kept(self.error_handler);
        lua.push_kept(invocation.entry.code);
        convert::push_strings(lua, invocation.keys);
        convert::push_strings(lua, invocation.args);
        let args = pass(lua);
        session.begin(invocation.max_memory);
        let outcome = session.host.during(host, || lua.call(args, Some(1)));
        let stop = session.stop.borrow().clone();
        let is_counted = outcome.is_err() && stop.is_none() && convert::is_counted_error(lua, -1);
        let result = match (outcome, stop) {
            (_, Some(stop)) => Err(locate(lua, stop, invocation.name)),
            (Err(failure), None) => Err(locate(lua, describe(lua, failure), invocation.name)),
            (Ok(()), None) => {
                lua.truncate(2);
                if lua.top() < 2 {
                    lua.push_nil();
                }
                convert::write_reply(lua, host)
            }
        };
        if let Err(error) = &result
            && !is_counted
        {
            host.count_error(error.text());
        }
        finish(lua);
        result
    }

    fn compile(
        &mut self,
        source: &[u8],
        name: &CStr,
        max_memory: usize,
        context: &str,
    ) -> Result<Kept> {
        let lua = &mut self.interpreter.lua();
        lua.session.begin(max_memory);
        let result = match lua.compile(header::body(source), name) {
            Ok(()) => Ok(lua.keep()),
            Err(Failure::OutOfMemory) => Err(OUT_OF_MEMORY),
            Err(Failure::Raised) => {
                Err(Error::owned([context.as_bytes(), lua.bytes(-1).unwrap_or_default()].concat()))
            }
        };
        finish(lua);
        result
    }

    /// Runs a library's source, and returns the functions that it registers.
    fn register(
        &mut self,
        source: &[u8],
        max_memory: usize,
        patience: Option<Duration>,
    ) -> Result<Vec<(Function, Kept)>> {
        let code =
            self.compile(source, c"@user_function", max_memory, "ERR Error compiling function: ")?;
        let lua = &mut self.interpreter.lua();
        lua.session.begin(max_memory);
        lua.session.deadline.set(patience.map(|patience| Instant::now() + patience));
        lua.session.registered.replace(Some(Vec::new()));
        Sandbox::expose(lua, self.sandbox.loading_globals);
        lua.push_kept(code);
        let outcome = lua.call(0, None).map_err(|failure| describe(lua, failure));
        finish(lua);
        Sandbox::expose(lua, self.sandbox.globals);
        lua.forget(code);
        lua.session.deadline.take();
        let functions = lua.session.registered.take().unwrap_or_default();
        if let Err(error) = outcome {
            for (_, callback) in functions.iter() {
                lua.forget(*callback);
            }
            return Err(Error::owned(
                [b"ERR Error registering functions: ", error.text()].concat(),
            ));
        }
        Ok(functions)
    }
}

/// Leaves the interpreter as the next run expects it.
#[inline]
fn finish(lua: &mut Lua<'_>) {
    let session = lua.session;
    lua.truncate(0);
    if session.stop.take().is_some() {
        lua.reset_hook();
    }
    if session.collector_tuned.take() {
        lua.reset_collector();
    }
    if session.has_left_much_garbage() {
        lua.collect_garbage();
    }
}

/// Runs where an error is raised, while the script's frames are still there to look at.
fn note_position(lua: &mut Lua<'_>) -> std::result::Result<i32, Raise> {
    lua.session.failed_at.set(lua.position(1).or_else(|| lua.position(2)));
    Ok(lua.top().min(1))
}

/// The reply for the error at the top.
fn describe(lua: &Lua<'_>, failure: Failure) -> Error {
    let text = match lua.kind(-1) {
        _ if failure == Failure::OutOfMemory => return OUT_OF_MEMORY,
        Kind::Table => {
            lua.push_field(-1, "err");
            return lua.bytes(-1).map_or(Error::new("ERR unknown error"), Error::owned);
        }
        Kind::Boolean if lua.is_true(-1) => b"true",
        Kind::Boolean => &b"false"[..],
        kind => lua.bytes(-1).unwrap_or(kind.name().as_bytes()),
    };
    Error::owned([b"ERR ", text].concat())
}

fn locate(lua: &Lua<'_>, error: Error, name: &[u8]) -> Error {
    let Some((chunk, line)) = lua.session.failed_at.take() else { return error };
    let line = format!(":{line}.");
    Error::owned([error.text(), b" script: ", name, b", on ", &chunk, line.as_bytes()].concat())
}

#[derive(Default)]
pub(crate) struct ScriptVm {
    vm: Vm,
    by_digest: HashMap<Digest, Compiled>,
    /// Spares `EVAL` a SHA-1.
    by_source: HashMap<Arc<[u8]>, Compiled>,
    /// Those that the cache may evict, or has evicted since they were last looked at.
    evictable: Vec<Compiled>,
}

#[derive(Clone)]
struct Compiled {
    cached: Arc<CachedScript>,
    entry: Entry,
}

impl ScriptVm {
    /// A script that has been compiled here. This does not count as a use of it.
    #[inline]
    pub(crate) fn peek(&self, digest: &Digest) -> Option<Entry> {
        self.by_digest.get(digest).filter(|it| !it.cached.is_evicted()).map(|it| it.entry)
    }

    /// `None` if the cache lacks the script.
    #[inline]
    pub(crate) fn by_digest(
        &mut self,
        cache: &ScriptCache,
        digest: &Digest,
    ) -> Result<Option<Entry>> {
        if let Some(known) = self.by_digest.get(digest).filter(|it| !it.cached.is_evicted()) {
            cache.note_use(&known.cached);
            return Ok(Some(known.entry));
        }
        let Some(cached) = cache.get(digest) else { return Ok(None) };
        cache.note_use(&cached);
        // It has compiled within the limit on another core.
        let entry = self.compile(&cached.script, 0)?;
        self.remember(Compiled { cached, entry });
        Ok(Some(entry))
    }

    /// Compiles `source` unless it is known here, and sees to it that the cache has it.
    #[inline]
    pub(crate) fn by_source(
        &mut self,
        cache: &ScriptCache,
        source: &[u8],
        retention: Retention,
        max_memory: usize,
    ) -> Result<(Digest, Entry)> {
        if let Some(Compiled { cached, entry }) = self.by_source.get(source)
            && !cached.is_evicted()
        {
            if retention == Retention::UntilFlushed && !cached.is_permanent() {
                cache.insert(cached.script.clone(), retention);
            }
            cache.note_use(cached);
            return Ok((cached.script.digest, *entry));
        }
        let script = Script::new(source)?;
        let digest = script.digest;
        let entry = self.compile(&script, max_memory)?;
        self.remember(Compiled { cached: cache.insert(script, retention), entry });
        Ok((digest, entry))
    }

    fn compile(&mut self, script: &Script, max_memory: usize) -> Result<Entry> {
        let context = "ERR Error compiling script (new function): ";
        let code = self.vm.compile(&script.source, c"@user_script", max_memory, context)?;
        Ok(Entry { code, flags: script.flags })
    }

    fn remember(&mut self, compiled: Compiled) {
        self.forget_evicted();
        if !compiled.cached.is_permanent() {
            self.evictable.push(compiled.clone());
        }
        let script = &compiled.cached.script;
        self.by_source.insert(script.source.clone(), compiled.clone());
        self.by_digest.insert(script.digest, compiled);
    }

    /// Drops this interpreter's copies of the scripts that the cache has evicted.
    pub(crate) fn forget_evicted(&mut self) {
        let lua = self.vm.interpreter.lua();
        self.evictable.retain(|Compiled { cached, entry }| {
            if !cached.is_evicted() {
                return !cached.is_permanent();
            }
            self.by_digest.remove(&cached.script.digest);
            self.by_source.remove(&cached.script.source);
            lua.forget(entry.code);
            false
        });
    }

    /// Runs a script, and writes its reply unless it fails.
    pub(crate) fn run(&mut self, invocation: &Invocation<'_>, host: &mut dyn Host) -> Result<()> {
        let globals = self.vm.sandbox.globals;
        self.vm.run(invocation, host, |lua| {
            lua.push_kept(globals);
            lua.sink(-3);
            lua.set_field(-3, "ARGV");
            lua.set_field(-2, "KEYS");
            lua.pop(1);
            0
        })
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.vm.interpreter.used_bytes()
    }
}

#[derive(Default)]
pub(crate) struct FunctionVm {
    vm: Vm,
    /// The libraries that `loaded` has been checked against.
    current: Arc<Libraries>,
    /// By name: the libraries that have been called here.
    loaded: HashMap<Box<[u8]>, Loaded>,
}

struct Loaded {
    library: Arc<Library>,
    /// In the order of the library's functions.
    callbacks: Vec<Kept>,
}

impl FunctionVm {
    /// Finds a function, and loads its library if this is its first use here.
    pub(crate) fn find(&mut self, libraries: &Arc<Libraries>, name: &[u8]) -> Result<Entry> {
        self.follow(libraries);
        let (library, index) = libraries.find(name).ok_or(Error::new("ERR Function not found"))?;
        let flags = Some(library.functions[index].flags);
        if let Some(Loaded { callbacks, .. }) = self.loaded.get(&library.name) {
            return Ok(Entry { code: callbacks[index], flags });
        }
        // It has been through the limits once, and sees nothing that could make it act otherwise.
        let registered = self.vm.register(&library.source, 0, None)?;
        let callback = |function: &Function| {
            let found = registered.iter().find(|(other, _)| other == function);
            found.map(|(_, callback)| *callback).ok_or(Error::new("ERR Function not found"))
        };
        let callbacks: Vec<_> = library.functions.iter().map(callback).collect::<Result<_>>()?;
        let code = callbacks[index];
        self.loaded.insert(library.name.clone(), Loaded { library: library.clone(), callbacks });
        Ok(Entry { code, flags })
    }

    /// Drops what has been deleted or replaced.
    #[inline]
    pub(crate) fn follow(&mut self, libraries: &Arc<Libraries>) {
        if Arc::ptr_eq(&self.current, libraries) {
            return;
        }
        self.current = libraries.clone();
        let lua = self.vm.interpreter.lua();
        self.loaded.retain(|name, Loaded { library, callbacks }| {
            let stays = libraries.get(name).is_some_and(|current| Arc::ptr_eq(current, library));
            for callback in callbacks.iter().filter(|_| !stays) {
                lua.forget(*callback);
            }
            stays
        });
    }

    /// Runs a function, and writes its reply unless it fails.
    pub(crate) fn run(&mut self, invocation: &Invocation<'_>, host: &mut dyn Host) -> Result<()> {
        self.vm.run(invocation, host, |_| 2)
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.vm.interpreter.used_bytes()
    }
}

impl Library {
    /// Runs `source` in an interpreter of its own, to learn what it registers.
    pub(crate) fn load(
        source: &[u8],
        max_memory: usize,
        patience: Option<Duration>,
    ) -> Result<Self> {
        let name = header::library_name(source)?;
        let registered = Vm::default().register(source, max_memory, patience)?;
        if registered.is_empty() {
            return Err(Error::new("ERR No functions registered"));
        }
        let functions = registered.into_iter().map(|(function, _)| function).collect();
        Ok(Self { name, source: source.into(), functions })
    }
}
