//! The interpreter, and the ways in which it calls Rust: natives, guards, a hook and an allocator.
//!
//! A callback raises its error only after all that Rust owns has been dropped.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::rc::Rc;

use libmimalloc_sys::{mi_free, mi_realloc};
use mlua::ffi;

use super::raise::Raise;
use super::session::Session;
use super::stack::{Kind, Lua};
use super::{convert, limits};

/// A Lua function written in Rust. It returns how many values from the top are its results.
pub(crate) type Native = fn(&mut Lua<'_>) -> Result<i32, Raise>;

/// Checks or rewrites the arguments of one of Lua's own functions.
pub(crate) type Guard = fn(&mut Lua<'_>) -> Result<(), Raise>;

const INSTRUCTIONS_PER_TICK: c_int = 1000;

pub(crate) struct Interpreter {
    raw: *mut ffi::lua_State,
    session: Rc<Session>,
}

impl Interpreter {
    /// With Lua's base, table, string, math and os libraries as they come.
    pub(super) fn new() -> Self {
        let session = Rc::<Session>::default();
        // SAFETY: the session outlives the state, which `drop` closes first. Opening a library
        // fails only if the process is out of memory.
        let raw = unsafe {
            let raw = ffi::lua_newstate(allocate, Rc::as_ptr(&session).cast_mut().cast());
            assert!(!raw.is_null(), "there is memory for an interpreter");
            let libraries = [
                ffi::luaopen_base,
                ffi::luaopen_table,
                ffi::luaopen_string,
                ffi::luaopen_math,
                ffi::luaopen_os,
            ];
            for open in libraries {
                ffi::lua_pushcfunction(raw, open);
                ffi::lua_call(raw, 0, 0);
            }
            raw
        };
        let mut interpreter = Self { raw, session };
        interpreter.lua().reset_hook();
        interpreter
    }

    #[inline]
    pub(crate) fn lua(&mut self) -> Lua<'_> {
        // SAFETY: the exclusive borrow shows that no Lua code is running.
        unsafe { Lua::new(self.raw, &self.session) }
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.session.used()
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        // SAFETY: the state is this value's own.
        unsafe { ffi::lua_close(self.raw) }
    }
}

impl Lua<'_> {
    pub(crate) fn push_native(&mut self, native: Native) {
        self.push_nil();
        self.capture_in(native);
    }

    /// Replaces the top value by a native that finds it with [`Lua::push_captured`].
    pub(crate) fn capture_in(&mut self, native: Native) {
        self.close_over(native as *mut c_void, run_native);
    }

    /// Replaces the top value, a function of Lua's own without upvalues, by a guarded one.
    pub(crate) fn guard_with(&mut self, guard: Guard) {
        assert_eq!(self.kind(-1), Kind::Function);
        self.close_over(guard as *mut c_void, run_guard);
    }

    fn close_over(&mut self, function: *mut c_void, entry: ffi::lua_CFunction) {
        self.push_copy(-1);
        self.room();
        // SAFETY: there is room, and the closure takes just the two values pushed here.
        unsafe {
            ffi::lua_pushlightuserdata(self.raw, function);
            ffi::lua_pushcclosure(self.raw, entry, 2);
        }
        self.replace(-2);
    }

    /// Only for a native.
    pub(crate) fn push_captured(&self) {
        self.room();
        // SAFETY: there is room, and each native has this upvalue.
        unsafe { ffi::lua_pushvalue(self.raw, ffi::lua_upvalueindex(1)) }
    }

    pub(crate) fn reset_hook(&self) {
        // SAFETY: the thread is live.
        unsafe {
            ffi::lua_sethook(self.raw, Some(hook), ffi::LUA_MASKCOUNT, INSTRUCTIONS_PER_TICK)
        };
    }
}

/// Adds functions to the table at the top.
pub(crate) fn define(lua: &mut Lua<'_>, natives: &[(&str, Native)]) {
    for &(name, native) in natives {
        lua.push_native(native);
        lua.set_field(-2, name);
    }
}

/// # Safety
/// `raw` is a thread of an [`Interpreter`] that has just entered a callback. The caller owns
/// nothing, because an error does not return.
#[inline]
unsafe fn enter<T: Copy>(
    raw: *mut ffi::lua_State,
    work: impl Copy + FnOnce(&mut Lua<'_>) -> Result<T, Raise>,
) -> T {
    // SAFETY: the allocator's argument is the session. No local needs dropping at the raises.
    unsafe {
        let mut session = ptr::null_mut();
        ffi::lua_getallocf(raw, &mut session);
        let lua = &mut Lua::new(raw, &*session.cast::<Session>());
        let base = lua.top();
        let result = lua.session.leniently(|| work(lua).map_err(|raise| stage(lua, base, raise)));
        match result {
            Ok(value) => value,
            Err(Staged::Value) => ffi::lua_error(raw),
            Err(Staged::Argument(at)) => {
                ffi::luaL_argerror(raw, at, ffi::lua_tostring(raw, -1));
                unreachable!("raising an error does not return")
            }
        }
    }
}

/// An error that has moved to Lua's stack.
#[derive(Clone, Copy)]
enum Staged {
    Value,
    Argument(i32),
}

#[cold]
fn stage(lua: &mut Lua<'_>, base: i32, raise: Raise) -> Staged {
    lua.truncate(base);
    match raise {
        Raise::Argument(at, text) => {
            lua.push_bytes(text);
            return Staged::Argument(at);
        }
        Raise::Message(text) => {
            // SAFETY: a callback starts with room for more than these two strings.
            unsafe {
                ffi::luaL_where(lua.raw, 1);
                lua.push_bytes(text);
                ffi::lua_concat(lua.raw, 2);
            }
        }
        Raise::Reply(error) => convert::push_error(lua, error.text()),
        Raise::Counted(error) => convert::push_counted_error(lua, error.text()),
    }
    Staged::Value
}

unsafe extern "C-unwind" fn run_native(raw: *mut ffi::lua_State) -> c_int {
    // SAFETY: `capture_in` has put a `Native` in this upvalue, which no script can reach.
    unsafe {
        let native: Native =
            std::mem::transmute(ffi::lua_touserdata(raw, ffi::lua_upvalueindex(2)));
        let results = enter(raw, native);
        assert!((0..=ffi::lua_gettop(raw)).contains(&results), "results are on the stack");
        results
    }
}

unsafe extern "C-unwind" fn run_guard(raw: *mut ffi::lua_State) -> c_int {
    // SAFETY: `guard_with` has put a `Guard` in this upvalue. The original runs in this same Lua
    // frame, so its errors name the right function and line, and they cross nothing that is owned.
    unsafe {
        let guard: Guard = std::mem::transmute(ffi::lua_touserdata(raw, ffi::lua_upvalueindex(2)));
        enter(raw, guard);
        ffi::lua_tocfunction(raw, ffi::lua_upvalueindex(1)).map_or(0, |original| original(raw))
    }
}

unsafe extern "C-unwind" fn hook(raw: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls this for a live thread, with room on its stack.
    unsafe {
        enter(raw, |lua| {
            // Once the script must end, each instruction fails, so catching the error gains nothing.
            let result = limits::tick(lua);
            result.inspect_err(|_| _ = ffi::lua_sethook(raw, Some(hook), ffi::LUA_MASKCOUNT, 1))
        });
    }
}

/// Lua's memory stays out of the server's count, so that garbage never causes an eviction.
unsafe extern "C" fn allocate(
    session: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: the first argument is the session, and `block` is null or came from here.
    unsafe {
        let session = &*session.cast::<Session>();
        if new > old && !session.may_grow(new - old) {
            return ptr::null_mut();
        }
        if new == 0 {
            mi_free(block);
            session.count(old, 0);
            return ptr::null_mut();
        }
        let block = mi_realloc(block, new);
        if !block.is_null() {
            session.count(old, new);
        }
        block
    }
}
