//! A safe view of Lua's stack. It allocates nothing of its own, and holds no references in Lua.
//!
//! Lua reports errors by `longjmp`, which must not cross a Rust frame that owns anything. So nothing
//! here runs a metamethod, Lua code runs only under [`Lua::call`], and the memory limit fails no
//! allocation outside it: Rust code asks [`Session::afford`] instead.

use std::ffi::{CStr, c_int};
use std::ptr;

use mlua::ffi;

use super::kept::Kept;
use super::raise::Raise;
use super::session::Session;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Beyond the top of the stack.
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }

    pub(crate) fn is_nil(self) -> bool {
        matches!(self, Self::Absent | Self::Nil)
    }
}

/// Why [`Lua::call`] failed. The error is on the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    Raised,
    OutOfMemory,
}

/// Positions count from 1 at the bottom, or from -1 at the top. What removes a value takes
/// `&mut self`, so a borrowed string cannot be collected.
pub(crate) struct Lua<'a> {
    /// A live thread, by the contract of `new`. Every `unsafe` block below relies on that.
    pub(super) raw: *mut ffi::lua_State,
    pub session: &'a Session,
    /// The values up to here are borrowed, and stay.
    floor: i32,
    /// Up to here Lua has promised room, even beyond its usual limit.
    promised: i32,
}

impl<'a> Lua<'a> {
    /// # Safety
    /// `raw` is the running thread of `session`'s interpreter, at the start of a callback or
    /// outside any, and nothing else uses its stack for `'a`.
    pub(super) unsafe fn new(raw: *mut ffi::lua_State, session: &'a Session) -> Self {
        // SAFETY: the caller vouches for `raw`.
        let promised = unsafe { ffi::lua_gettop(raw) } + ffi::LUA_MINSTACK;
        Self { raw, session, floor: 0, promised }
    }

    #[inline]
    pub(crate) fn top(&self) -> i32 {
        // SAFETY: `raw` is live, and this only reads the height of its stack.
        unsafe { ffi::lua_gettop(self.raw) }
    }

    #[inline]
    fn slot(&self, at: i32) -> i32 {
        let top = self.top();
        let at = if at < 0 { top + 1 + at } else { at };
        assert!((1..=top).contains(&at), "a position is on the stack");
        at
    }

    #[inline]
    fn table(&self, at: i32) -> i32 {
        let at = self.slot(at);
        // SAFETY: `slot` has checked the position.
        assert_eq!(unsafe { ffi::lua_type(self.raw, at) }, ffi::LUA_TTABLE);
        at
    }

    #[inline]
    pub(super) fn room(&self) {
        assert!(self.top() < self.promised || self.has_room(1), "room is reserved before a push");
    }

    #[inline]
    fn release(&mut self, count: i32) {
        assert!(count >= 0 && self.top() - count >= self.floor, "borrowed values stay");
    }

    /// Whatever pushes more than a fixed handful of values asks this first.
    #[inline]
    pub(crate) fn has_room(&self, count: i32) -> bool {
        // SAFETY: it reports a failure to grow, and raises no error.
        unsafe { ffi::lua_checkstack(self.raw, count) != 0 }
    }

    /// Makes room on the stack of the coroutine at `at`, if that is one.
    pub(crate) fn reserve_in_coroutine(&self, at: i32, count: i32) {
        if self.kind(at) == Kind::Thread {
            // SAFETY: the value at `at` is a thread, which the stack keeps alive.
            unsafe { ffi::lua_checkstack(ffi::lua_tothread(self.raw, at), count) };
        }
    }

    #[inline]
    pub(super) fn kind(&self, at: i32) -> Kind {
        if at > self.top() {
            return Kind::Absent;
        }
        // SAFETY: `slot` checks the position.
        match unsafe { ffi::lua_type(self.raw, self.slot(at)) } {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Null,
        }
    }

    pub(super) fn is_true(&self, at: i32) -> bool {
        // SAFETY: `slot` checks the position, and any value has a truth.
        at <= self.top() && unsafe { ffi::lua_toboolean(self.raw, self.slot(at)) != 0 }
    }

    /// A number, or a string that reads as one.
    #[inline]
    pub(super) fn number(&self, at: i32) -> Option<f64> {
        // SAFETY: `slot` checks the position, and any value may be asked.
        let is_number =
            at <= self.top() && unsafe { ffi::lua_isnumber(self.raw, self.slot(at)) != 0 };
        // SAFETY: the value at `at` has just been found to be a number.
        is_number.then(|| unsafe { ffi::lua_tonumber(self.raw, at) })
    }

    /// A string; or a number, which becomes a string in its place.
    #[inline]
    pub(super) fn bytes(&self, at: i32) -> Option<&[u8]> {
        if at > self.top() {
            return None;
        }
        let mut len = 0;
        // SAFETY: `slot` checks the position, and `len` outlives the call.
        let start = unsafe { ffi::lua_tolstring(self.raw, self.slot(at), &mut len) };
        // SAFETY: Lua keeps these `len` bytes while the value is on the stack, which it is while
        // `self` is borrowed.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), len) })
    }

    #[inline]
    pub(super) fn string(&self, at: i32) -> Option<&[u8]> {
        if self.kind(at) == Kind::String { self.bytes(at) } else { None }
    }

    /// A string argument, and the stack above it to go on working with.
    pub(crate) fn pin_argument(&mut self, at: i32) -> Result<(&[u8], Lua<'_>), Raise> {
        let above = Lua { floor: self.floor.max(self.top()), ..*self };
        Ok((self.bytes_argument(at)?, above))
    }

    pub(crate) fn bytes_argument(&self, at: i32) -> Result<&[u8], Raise> {
        self.bytes(at).ok_or_else(|| self.expected(at, Kind::String))
    }

    pub(crate) fn number_argument(&self, at: i32) -> Result<f64, Raise> {
        self.number(at).ok_or_else(|| self.expected(at, Kind::Number))
    }

    pub(crate) fn integer_argument_or(&self, at: i32, default: i64) -> Result<i64, Raise> {
        if self.kind(at).is_nil() { Ok(default) } else { Ok(self.number_argument(at)? as i64) }
    }

    pub(super) fn expected(&self, at: i32, kind: Kind) -> Raise {
        Raise::argument(at, format!("{} expected, got {}", kind.name(), self.kind(at).name()))
    }

    pub(crate) fn push_nil(&self) {
        self.room();
        // SAFETY: `room` has made room for the push.
        unsafe { ffi::lua_pushnil(self.raw) }
    }

    pub(crate) fn push_null(&self) {
        self.room();
        // SAFETY: `room` has made room, and Lua never follows a light pointer.
        unsafe { ffi::lua_pushlightuserdata(self.raw, ptr::null_mut()) }
    }

    pub(crate) fn push_bool(&self, value: bool) {
        self.room();
        // SAFETY: `room` has made room for the push.
        unsafe { ffi::lua_pushboolean(self.raw, value.into()) }
    }

    #[inline]
    pub(crate) fn push_number(&self, value: f64) {
        self.room();
        // SAFETY: `room` has made room for the push.
        unsafe { ffi::lua_pushnumber(self.raw, value) }
    }

    #[inline]
    pub(crate) fn push_bytes(&self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        self.room();
        // SAFETY: `room` has made room, and Lua copies the bytes before it returns.
        unsafe { ffi::lua_pushlstring_(self.raw, value.as_ptr().cast(), value.len()) }
    }

    /// Pushes a table with room for so many elements and other fields.
    #[inline]
    pub(crate) fn push_table(&self, elements: usize, fields: usize) {
        let hint = |count: usize| count.min(1 << 20) as c_int;
        self.room();
        // SAFETY: `room` has made room, and the sizes are small enough for Lua.
        unsafe { ffi::lua_createtable(self.raw, hint(elements), hint(fields)) }
    }

    pub(crate) fn push_copy(&self, at: i32) {
        self.room();
        // SAFETY: `room` has made room, and `slot` checks the position.
        unsafe { ffi::lua_pushvalue(self.raw, self.slot(at)) }
    }

    #[inline]
    pub(crate) fn push_kept(&self, kept: Kept) {
        self.room();
        // SAFETY: `room` has made room, and the registry is a table.
        unsafe { ffi::lua_rawgeti_(self.raw, ffi::LUA_REGISTRYINDEX, kept.0) }
    }

    pub(crate) fn push_globals(&self) {
        self.room();
        // SAFETY: `room` has made room, and the globals always exist.
        unsafe { ffi::lua_pushvalue(self.raw, ffi::LUA_GLOBALSINDEX) }
    }

    /// Pops a table, which becomes the globals of all code that is compiled from now on.
    pub(crate) fn set_globals(&mut self) {
        self.table(-1);
        self.release(1);
        // SAFETY: the top is a table, and nothing borrows it.
        unsafe { ffi::lua_replace(self.raw, ffi::LUA_GLOBALSINDEX) }
    }

    /// Pops a value into the registry.
    pub(crate) fn keep(&mut self) -> Kept {
        self.room();
        self.release(1);
        // SAFETY: nothing borrows the top value, and there is room for the one that this pushes.
        Kept(unsafe { ffi::luaL_ref(self.raw, ffi::LUA_REGISTRYINDEX) })
    }

    pub(crate) fn forget(&self, kept: Kept) {
        self.room();
        // SAFETY: `kept` came from `keep`, and there is room for the value that this pushes.
        unsafe { ffi::luaL_unref(self.raw, ffi::LUA_REGISTRYINDEX, kept.0) }
    }

    #[inline]
    pub(super) fn pop(&mut self, count: i32) {
        self.release(count);
        // SAFETY: `release` has checked that so many values are there, and not borrowed.
        unsafe { ffi::lua_settop(self.raw, -count - 1) }
    }

    /// Leaves `count` values at most.
    #[inline]
    pub(super) fn truncate(&mut self, count: i32) {
        self.pop((self.top() - count).max(0));
    }

    /// Pops a value into the place of another.
    pub(super) fn replace(&mut self, at: i32) {
        let at = self.slot(at);
        self.release(self.top() - at + 1);
        // SAFETY: `at` is on the stack, and nothing from there up is borrowed.
        unsafe { ffi::lua_replace(self.raw, at) }
    }

    /// Moves the top value down to `at`.
    pub(super) fn sink(&mut self, at: i32) {
        let at = self.slot(at);
        self.release(self.top() - at + 1);
        // SAFETY: `at` is on the stack, and no borrowed value moves.
        unsafe { ffi::lua_insert(self.raw, at) }
    }

    pub(super) fn len(&self, table: i32) -> usize {
        // SAFETY: `table` checks that it is one, so no number is turned into a string.
        unsafe { ffi::lua_objlen(self.raw, self.table(table)) }
    }

    #[inline]
    pub(crate) fn push_element(&self, table: i32, index: i32) -> Kind {
        self.room();
        // SAFETY: `room` has made room, and `table` checks that it is one.
        unsafe { ffi::lua_rawgeti_(self.raw, self.table(table), index) };
        self.kind(-1)
    }

    #[inline]
    pub(crate) fn push_field(&self, table: i32, name: &str) -> Kind {
        let table = self.table(table);
        self.push_bytes(name);
        // SAFETY: `table` is a table, and its key has just been pushed.
        unsafe { ffi::lua_rawget_(self.raw, table) };
        self.kind(-1)
    }

    /// Pops a value into a table.
    #[inline]
    pub(crate) fn set_element(&mut self, table: i32, index: i32) {
        self.release(1);
        // SAFETY: `table` checks that it is one, and nothing borrows the value.
        unsafe { ffi::lua_rawseti_(self.raw, self.table(table), index) }
    }

    /// Pops a value into a table.
    #[inline]
    pub(crate) fn set_field(&mut self, table: i32, name: &str) {
        let table = self.table(table);
        self.push_bytes(name);
        self.release(2);
        // SAFETY: the value and its key are on top, and a string is a valid key.
        unsafe {
            ffi::lua_insert(self.raw, -2);
            ffi::lua_rawset(self.raw, table);
        }
    }

    /// Pops a value and, below it, its key into a table.
    pub(crate) fn set_pair(&mut self, table: i32) -> Result<(), Raise> {
        match self.kind(-2) {
            Kind::Nil => return Err(Raise::message("table index is nil")),
            Kind::Number if self.number(-2).is_some_and(f64::is_nan) => {
                return Err(Raise::message("table index is NaN"));
            }
            _ => self.release(2),
        }
        // SAFETY: the key is neither nil nor NaN, so this raises no error.
        unsafe { ffi::lua_rawset(self.raw, self.table(table)) };
        Ok(())
    }

    /// Visits a table's pairs, each with copies of its key at -2 and its value at -1. The visitor
    /// must add no key to the table.
    pub(super) fn for_each<E>(
        &mut self,
        table: i32,
        mut visit: impl FnMut(&mut Lua<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let table = self.table(table);
        let top = self.top();
        self.push_nil();
        self.room();
        // SAFETY: `table` is a table, the top is nil or the key that the last call left, and there
        // is room for the value.
        while unsafe { ffi::lua_next(self.raw, table) } != 0 {
            self.push_copy(-2);
            self.sink(-2);
            let result = visit(&mut Lua { floor: top + 1, ..*self });
            self.truncate(top + i32::from(result.is_ok()));
            result?;
        }
        Ok(())
    }

    /// Pushes nothing if the value has no metatable.
    pub(crate) fn push_metatable(&self, at: i32) -> bool {
        self.room();
        // SAFETY: `room` has made room, and `slot` checks the position.
        unsafe { ffi::lua_getmetatable(self.raw, self.slot(at)) != 0 }
    }

    /// Pops a table, which becomes the metatable of a value.
    pub(crate) fn set_metatable(&mut self, at: i32) {
        self.table(-1);
        self.release(1);
        // SAFETY: the top is a table that nothing borrows, and `slot` checks the position.
        unsafe { ffi::lua_setmetatable(self.raw, self.slot(at)) };
    }

    /// Pushes the function that `source` compiles to, or else the error. Bytecode is refused,
    /// because Lua does not verify it.
    pub(crate) fn compile(&self, source: &[u8], name: &CStr) -> Result<(), Failure> {
        // The lexer counts some lengths in an `int`.
        if source.starts_with(b"\x1b") || source.len() >= 1 << 29 {
            self.push_bytes("only source text under 512 MB can be loaded");
            return Err(Failure::Raised);
        }
        self.room();
        let start = source.as_ptr().cast();
        let len = source.len();
        // SAFETY: `source` and `name` outlive the call, which catches its own errors.
        self.protected(|| unsafe { ffi::luaL_loadbuffer(self.raw, start, len, name.as_ptr()) })
    }

    /// Calls the value below the top `args`, and leaves in their place all its results, or the
    /// error as the function at `handler` has rewritten it.
    #[inline]
    pub(super) fn call(&mut self, args: i32, handler: Option<i32>) -> Result<(), Failure> {
        let handler = handler.map_or(0, |at| self.slot(at));
        self.release(args + 1);
        // SAFETY: the function and its arguments are there and not borrowed, and the call catches
        // all errors.
        self.protected(|| unsafe { ffi::lua_pcall(self.raw, args, ffi::LUA_MULTRET, handler) })
    }

    #[inline]
    fn protected(&self, run: impl FnOnce() -> c_int) -> Result<(), Failure> {
        let was_strict = self.session.strict.replace(true);
        let status = run();
        self.session.strict.set(was_strict);
        match status {
            ffi::LUA_OK => Ok(()),
            ffi::LUA_ERRMEM => Err(Failure::OutOfMemory),
            _ => Err(Failure::Raised),
        }
    }

    /// The chunk and line of the function `level` calls up, unless that is not written in Lua.
    pub(super) fn position(&self, level: i32) -> Option<(Vec<u8>, i32)> {
        // SAFETY: all zeroes is a valid `lua_Debug`, and "S" fills in `source` with a C string.
        unsafe {
            let mut frame: ffi::lua_Debug = std::mem::zeroed();
            let found = ffi::lua_getstack(self.raw, level, &mut frame) != 0
                && ffi::lua_getinfo(self.raw, c"Sl".as_ptr(), &mut frame) != 0
                && frame.currentline >= 0;
            found.then(|| (CStr::from_ptr(frame.source).to_bytes().to_vec(), frame.currentline))
        }
    }

    pub(crate) fn collect_garbage(&self) {
        // SAFETY: no script can make a value with a finalizer, so this runs no Lua code.
        self.session.leniently(|| unsafe { ffi::lua_gc(self.raw, ffi::LUA_GCCOLLECT, 0) });
    }

    /// Undoes what a script may have told `collectgarbage`.
    pub(crate) fn reset_collector(&self) {
        for (option, value) in
            [(ffi::LUA_GCSETPAUSE, 200), (ffi::LUA_GCSETSTEPMUL, 200), (ffi::LUA_GCRESTART, 0)]
        {
            // SAFETY: these options only set fields of the collector.
            unsafe { ffi::lua_gc(self.raw, option, value) };
        }
    }
}
