//! The globals of a script: read-only, and with nothing that reaches outside the interpreter.
//!
//! A read-only table is *sealed*: scripts get an empty proxy, whose hidden metatable leads to the
//! contents. The functions that bypass metatables are guarded, to respect that.

use std::ffi::CString;

use super::callback::{Guard, Native, define};
use super::kept::Kept;
use super::raise::Raise;
use super::session::OUT_OF_MEMORY;
use super::stack::{Failure, Kind, Lua};
use super::{api, bit, cjson, cmsgpack, limits, structs};
use crate::command::Error;

const READ_ONLY: &str = "Attempt to modify a readonly table";

/// Lua's matcher recurses once for each repetition or capture, and has no limit of its own.
const MAX_PATTERN_DEPTH: usize = 5000;

const UNCHANGED: &[&str] = &[
    "_VERSION",
    "assert",
    "error",
    "gcinfo",
    "getmetatable",
    "ipairs",
    "rawequal",
    "select",
    "tonumber",
    "tostring",
    "type",
];

/// Lua makes these strings where running out of memory would end the process, so they are kept.
const EMERGENCY_TEXTS: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

type Guards<'a> = &'a [(&'a str, Guard)];
type Natives<'a> = &'a [(&'a str, Native)];
/// Fills the table at the top.
type Filler = fn(&mut Lua<'_>);

#[derive(Clone, Copy)]
pub(crate) struct Sandbox {
    /// The table behind the globals.
    pub globals: Kept,
    /// The same while a library is loading.
    pub loading_globals: Kept,
}

impl Sandbox {
    pub(crate) fn install(lua: &mut Lua<'_>) -> Self {
        const STOCK: i32 = 1;
        const GLOBALS: i32 = 2;
        lua.session.begin(0);
        lua.session.random.set(fastrand::u64(..1 << 48));
        lua.push_globals();
        lua.push_table(0, 64);
        for name in UNCHANGED {
            lua.push_field(STOCK, name);
            lua.set_field(GLOBALS, name);
        }
        let guards: &[(&str, Guard)] = &[
            ("collectgarbage", note_tuning),
            ("next", look_inside),
            ("rawget", look_inside),
            ("rawset", refuse_sealed),
            ("setmetatable", refuse_sealed),
            ("unpack", check_range),
        ];
        guard(lua, STOCK, GLOBALS, guards);
        define(lua, &[("loadstring", loadstring), ("pcall", pcall), ("xpcall", xpcall)]);
        lua.push_field(GLOBALS, "next");
        lua.capture_in(pairs);
        lua.set_field(GLOBALS, "pairs");

        let patterns =
            ["find", "gfind", "gmatch", "gsub", "match"].map(|it| (it, check_pattern as Guard));
        let stock: [(&str, Guards<'_>, Natives<'_>); 4] = [
            // A new coroutine counts instructions afresh, so short ones would never reach the hook.
            ("coroutine", &[("create", limits::tick), ("resume", prepare_resume)], &[]),
            ("math", &[], &[("random", random), ("randomseed", randomseed)]),
            ("string", &patterns, &[]),
            ("table", &[("insert", refuse_sealed)], &[]),
        ];
        for (name, guards, natives) in stock {
            lua.push_field(STOCK, name);
            guard(lua, lua.top(), lua.top(), guards);
            define(lua, natives);
            seal(lua);
            lua.set_field(GLOBALS, name);
        }
        lua.compile(include_bytes!("prelude.lua"), c"=prelude").expect("the prelude compiles");
        lua.push_copy(GLOBALS);
        lua.call(1, None).expect("the prelude runs");
        for text in EMERGENCY_TEXTS {
            lua.push_bytes(text);
            lua.keep();
        }

        let own: [(&str, Filler); 6] = [
            ("bit", bit::define),
            ("cjson", cjson::define),
            ("cmsgpack", cmsgpack::define),
            ("os", |lua| {
                lua.push_field(STOCK, "os");
                lua.push_field(-1, "clock");
                lua.set_field(-3, "clock");
                lua.pop(1);
            }),
            ("redis", api::define),
            ("struct", structs::define),
        ];
        for (name, fill) in own {
            lua.push_table(0, 0);
            fill(lua);
            seal(lua);
            lua.set_field(GLOBALS, name);
        }
        hide_string_metatable(lua, GLOBALS);

        refuse_missing(lua);
        lua.push_copy(GLOBALS);
        seal(lua);
        lua.push_copy(-1);
        lua.set_field(GLOBALS, "_G");
        lua.set_globals();
        let globals = lua.keep();

        lua.push_table(0, 1);
        refuse_missing(lua);
        lua.push_table(0, 0);
        api::define_for_loading(lua);
        refuse_missing(lua);
        seal(lua);
        lua.set_field(-2, "redis");
        let loading_globals = lua.keep();
        lua.truncate(0);
        Self { globals, loading_globals }
    }

    /// Puts another table behind the globals, for code that is already compiled too.
    pub(crate) fn expose(lua: &mut Lua<'_>, contents: Kept) {
        lua.push_globals();
        lua.push_metatable(-1);
        lua.push_kept(contents);
        lua.set_field(-2, "__index");
        lua.pop(2);
    }
}

fn guard(lua: &mut Lua<'_>, from: i32, to: i32, guards: &[(&str, Guard)]) {
    for &(name, guard) in guards {
        lua.push_field(from, name);
        lua.guard_with(guard);
        lua.set_field(to, name);
    }
}

/// Replaces the table at the top by its proxy.
fn seal(lua: &mut Lua<'_>) {
    lua.push_table(0, 0);
    lua.push_table(1, 3);
    lua.push_copy(-3);
    lua.set_field(-2, "__index");
    define(lua, &[("__newindex", |_| Err(Raise::message(READ_ONLY)))]);
    lua.push_bool(false);
    lua.set_field(-2, "__metatable");
    // The mark of a seal. A script that forges it only makes its own table read-only.
    lua.push_null();
    lua.set_element(-2, 1);
    lua.set_metatable(-2);
    lua.replace(-2);
}

/// If the value at `at` is a proxy, pushes its contents.
fn push_contents(lua: &mut Lua<'_>, at: i32) -> bool {
    let top = lua.top();
    let sealed = lua.kind(at) == Kind::Table
        && lua.push_metatable(at)
        && lua.push_element(-1, 1) == Kind::Null
        && lua.push_field(-2, "__index") == Kind::Table;
    if sealed {
        lua.replace(top + 1);
    }
    lua.truncate(top + i32::from(sealed));
    sealed
}

/// Makes it an error to read what the table at the top lacks.
fn refuse_missing(lua: &mut Lua<'_>) {
    lua.push_table(0, 1);
    define(
        lua,
        &[("__index", |lua| {
            let name = lua.bytes(2).unwrap_or(b"?");
            let text = [b"Script attempted to access nonexistent global variable '", name, b"'"];
            Err(Raise::Message(text.concat()))
        })],
    );
    lua.set_metatable(-2);
}

fn hide_string_metatable(lua: &mut Lua<'_>, globals: i32) {
    lua.push_bytes("");
    lua.push_metatable(-1);
    lua.push_table(0, 1);
    lua.push_field(globals, "string");
    lua.set_field(-2, "__index");
    seal(lua);
    lua.set_field(-2, "__metatable");
    lua.pop(2);
}

fn look_inside(lua: &mut Lua<'_>) -> Result<(), Raise> {
    if push_contents(lua, 1) {
        lua.replace(1);
    }
    Ok(())
}

fn refuse_sealed(lua: &mut Lua<'_>) -> Result<(), Raise> {
    match push_contents(lua, 1) {
        true => Err(Error::owned(format!("ERR {READ_ONLY}")).into()),
        false => Ok(()),
    }
}

/// Lua grows the coroutine's stack where nothing could catch a failure, so it is done beforehand.
fn prepare_resume(lua: &mut Lua<'_>) -> Result<(), Raise> {
    lua.reserve_in_coroutine(1, lua.top());
    Ok(lua.session.afford(0)?)
}

fn note_tuning(lua: &mut Lua<'_>) -> Result<(), Raise> {
    lua.session.collector_tuned.set(true);
    Ok(())
}

/// Lua works out the number of results in an `int`, which can overflow.
fn check_range(lua: &mut Lua<'_>) -> Result<(), Raise> {
    if lua.kind(1) != Kind::Table {
        return Ok(());
    }
    let first = lua.integer_argument_or(2, 1)?;
    let last = lua.integer_argument_or(3, lua.len(1) as i64)?;
    match (i32::try_from(first), i32::try_from(last)) {
        (Ok(_), Ok(_)) if last - first < 1 << 20 => Ok(()),
        _ => Err(Raise::message("too many results to unpack")),
    }
}

fn check_pattern(lua: &mut Lua<'_>) -> Result<(), Raise> {
    let pattern = lua.string(2).filter(|it| it.len() > MAX_PATTERN_DEPTH).unwrap_or_default();
    let depth = pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if depth > MAX_PATTERN_DEPTH { Err(Raise::message("pattern too complex")) } else { Ok(()) }
}

fn pairs(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.kind(1) != Kind::Table {
        return Err(lua.expected(1, Kind::Table));
    }
    lua.push_captured();
    lua.push_copy(1);
    lua.push_nil();
    Ok(3)
}

fn loadstring(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let source = lua.bytes_argument(1)?;
    let name = lua.bytes(2).unwrap_or(source).iter().copied().take_while(|&byte| byte != 0);
    let name = CString::new(name.take(256).collect::<Vec<_>>()).unwrap_or_default();
    if lua.compile(source, &name).is_ok() {
        return Ok(1);
    }
    lua.push_nil();
    lua.sink(-2);
    Ok(2)
}

/// As in Redis, it gives the text of an error reply, not its table.
fn pcall(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.top() == 0 {
        return Err(Raise::argument(1, "value expected"));
    }
    lua.push_bool(true);
    lua.sink(1);
    if let Err(failure) = lua.call(lua.top() - 2, None) {
        if lua.kind(2) == Kind::Table && lua.push_field(2, "err") == Kind::String {
            lua.replace(2);
        }
        report(lua, failure);
    }
    Ok(lua.top())
}

fn xpcall(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.top() < 2 {
        return Err(Raise::argument(2, "value expected"));
    }
    lua.truncate(2);
    lua.capture_in(handle_unless_stopped);
    lua.sink(1);
    lua.push_bool(true);
    lua.sink(2);
    if let Err(failure) = lua.call(0, Some(1)) {
        lua.replace(2);
        report(lua, failure);
        return Ok(2);
    }
    Ok(lua.top() - 1)
}

/// Leaves `false` and the error, which is at 2.
fn report(lua: &mut Lua<'_>, failure: Failure) {
    lua.truncate(2);
    if failure == Failure::OutOfMemory {
        lua.push_bytes(OUT_OF_MEMORY);
        lua.replace(2);
        lua.collect_garbage();
    }
    lua.push_bool(false);
    lua.replace(1);
}

/// The handler of an error from the hook would run with the hook off, and so could never be stopped.
fn handle_unless_stopped(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.session.stop.borrow().is_none() {
        lua.push_captured();
        lua.sink(1);
        // If the handler fails, its own error is the result.
        _ = lua.call(lua.top() - 1, None);
    }
    lua.truncate(1);
    Ok(lua.top())
}

/// POSIX's `lrand48`, so that a seed gives the same numbers as in Redis.
fn random(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let state = lua.session.random.get().wrapping_mul(0x5_DEEC_E66D).wrapping_add(11) % (1 << 48);
    lua.session.random.set(state);
    let fraction = ((state >> 17) % i32::MAX as u64) as f64 / f64::from(i32::MAX);
    let bound = |at| lua.number_argument(at).map(f64::trunc);
    let (low, high) = match lua.top() {
        0 => {
            lua.push_number(fraction);
            return Ok(1);
        }
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(lua.top(), "interval is empty"));
    }
    lua.push_number((fraction * (high - low + 1.0)).floor() + low);
    Ok(1)
}

fn randomseed(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let seed = lua.number_argument(1)? as i64 as u32;
    lua.session.random.set(u64::from(seed) << 16 | 0x330E);
    Ok(0)
}
