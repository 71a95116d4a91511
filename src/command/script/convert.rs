//! Replies as Lua values, and Lua values as replies.

use super::host::Host;
use super::stack::{Kind, Lua};
use crate::command::{Error, Result};
use crate::resp::{Protocol, Reply, parse_int};

const MAX_DEPTH: usize = 1000;
const TOO_DEEP: Error = Error::new("ERR reached lua stack limit: the reply is nested too deeply");
const MALFORMED: Error = Error::new("ERR the command's reply has no form in Lua");

/// The field that keeps an error from being counted again when a script passes it on.
const COUNTED: &str = "ignore_error_stats_update";

/// Replaces the top value by a table that has it as its only field.
#[inline]
pub(crate) fn wrap(lua: &mut Lua<'_>, field: &str) {
    lua.push_table(0, 1);
    lua.sink(-2);
    lua.set_field(-2, field);
}

pub(crate) fn push_error(lua: &mut Lua<'_>, text: &[u8]) {
    lua.push_bytes(text);
    wrap(lua, "err");
}

pub(crate) fn push_counted_error(lua: &mut Lua<'_>, text: &[u8]) {
    push_error(lua, text);
    lua.push_bool(true);
    lua.set_field(-2, COUNTED);
}

/// Whether the value at `at` came from [`push_counted_error`].
pub(crate) fn is_counted_error(lua: &mut Lua<'_>, at: i32) -> bool {
    if lua.kind(at) != Kind::Table {
        return false;
    }
    lua.push_field(at, COUNTED);
    let is_counted = lua.is_true(-1);
    lua.pop(1);
    is_counted
}

#[inline]
pub(crate) fn push_strings(lua: &mut Lua<'_>, strings: &[&[u8]]) {
    lua.push_table(strings.len(), 0);
    for (index, string) in (1..).zip(strings) {
        lua.push_bytes(string);
        lua.set_element(-2, index);
    }
}

/// Pushes the value of a command's reply.
pub(crate) fn push_reply(lua: &mut Lua<'_>, mut encoded: &[u8]) -> Result<()> {
    push_next(lua, &mut encoded)
}

fn push_next(lua: &mut Lua<'_>, input: &mut &[u8]) -> Result<()> {
    let end = input.iter().position(|&byte| byte == b'\r').ok_or(MALFORMED)?;
    let (&kind, line) = input[..end].split_first().ok_or(MALFORMED)?;
    *input = input.get(end + 2..).ok_or(MALFORMED)?;
    lua.session.afford(0)?;
    match kind {
        b':' => lua.push_number(parse_int(line).ok_or(MALFORMED)? as f64),
        b'_' => lua.push_nil(),
        b'#' => lua.push_bool(line == b"t"),
        b'-' => push_error(lua, line),
        b'+' | b'(' => {
            lua.push_bytes(line);
            wrap(lua, if kind == b'+' { "ok" } else { "big_number" });
        }
        b',' => {
            let number = str::from_utf8(line).ok().and_then(|text| text.parse().ok());
            lua.push_number(number.ok_or(MALFORMED)?);
            wrap(lua, "double");
        }
        _ => match usize::try_from(parse_int(line).ok_or(MALFORMED)?) {
            Ok(len) if matches!(kind, b'$' | b'=') => push_text(lua, kind, len, input)?,
            Ok(len) => push_collection(lua, kind, len, input)?,
            Err(_) => lua.push_bool(false),
        },
    }
    Ok(())
}

fn push_text(lua: &mut Lua<'_>, kind: u8, len: usize, input: &mut &[u8]) -> Result<()> {
    let text = &input.split_off(..len + 2).ok_or(MALFORMED)?[..len];
    lua.session.afford(len)?;
    if kind == b'$' {
        lua.push_bytes(text);
        return Ok(());
    }
    let (format, text) = text.split_at_checked(4).ok_or(MALFORMED)?;
    lua.push_bytes(text);
    wrap(lua, "string");
    lua.push_bytes(&format[..3]);
    lua.set_field(-2, "format");
    wrap(lua, "verbatim_string");
    Ok(())
}

fn push_collection(lua: &mut Lua<'_>, kind: u8, len: usize, input: &mut &[u8]) -> Result<()> {
    if !lua.has_room(8) {
        return Err(TOO_DEEP);
    }
    if matches!(kind, b'*' | b'>') {
        lua.push_table(len, 0);
        for index in (1..).take(len) {
            push_next(lua, input)?;
            lua.set_element(-2, index);
        }
        return Ok(());
    }
    lua.push_table(0, len);
    for _ in 0..len {
        push_next(lua, input)?;
        if kind == b'%' {
            push_next(lua, input)?
        } else {
            lua.push_bool(true)
        }
        lua.set_pair(-3).map_err(|_| MALFORMED)?;
    }
    wrap(lua, if kind == b'%' { "map" } else { "set" });
    Ok(())
}

/// Pops a script's result into the host's reply.
pub(crate) fn write_reply(lua: &mut Lua<'_>, host: &mut dyn Host) -> Result<()> {
    let reply = host.reply();
    let mut writer = Writer { start: reply.len(), reply, errors: Vec::new() };
    writer.value(lua, 0)?;
    for error in writer.errors {
        host.count_error(&error);
    }
    Ok(())
}

struct Writer<'a> {
    reply: &'a mut Reply,
    start: usize,
    /// Those in the reply that have yet to be counted.
    errors: Vec<Vec<u8>>,
}

impl Writer<'_> {
    fn value(&mut self, lua: &mut Lua<'_>, depth: usize) -> Result<()> {
        let top = lua.top();
        match lua.kind(top) {
            Kind::String => self.reply.bulk(lua.bytes(top).unwrap_or_default()),
            Kind::Number => self.reply.int(truncate(lua.number(top).unwrap_or_default())),
            Kind::Boolean if lua.session.protocol.get() == Protocol::Resp3 => {
                self.reply.boolean(lua.is_true(top));
            }
            Kind::Boolean if lua.is_true(top) => self.reply.int(1),
            Kind::Table if depth == MAX_DEPTH || !lua.has_room(8) => return Err(TOO_DEEP),
            Kind::Table => self.table(lua, top, depth + 1)?,
            _ => self.reply.null(),
        }
        lua.truncate(top - 1);
        // A small table can mention a large value any number of times.
        if depth > 0 { lua.session.afford(self.reply.len() - self.start) } else { Ok(()) }
    }

    fn table(&mut self, lua: &mut Lua<'_>, table: i32, depth: usize) -> Result<()> {
        let has = |lua: &mut Lua<'_>, field, kind| {
            lua.truncate(table);
            lua.push_field(table, field) == kind
        };
        let mark = self.reply.mark();
        let mut count = 0;
        if has(lua, "err", Kind::String) {
            let is_counted = is_counted_error(lua, table);
            let text = lua.bytes(-1).unwrap_or_default();
            let text = text.strip_prefix(b"-").unwrap_or(text);
            self.reply.error(text);
            if !is_counted {
                self.errors.push(text.to_vec());
            }
        } else if has(lua, "ok", Kind::String) {
            self.reply.simple(lua.bytes(-1).unwrap_or_default());
        } else if has(lua, "double", Kind::Number) {
            self.reply.double(lua.number(-1).unwrap_or_default());
        } else if has(lua, "big_number", Kind::String) {
            let blank = |&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
            let digits: Vec<_> = lua.bytes(-1).unwrap_or_default().iter().map(blank).collect();
            self.reply.big_number(&digits);
        } else if has(lua, "verbatim_string", Kind::Table)
            && lua.push_field(-1, "format") == Kind::String
            && lua.push_field(-2, "string") == Kind::String
        {
            let format = lua.bytes(-2).unwrap_or_default();
            let format = std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' '));
            self.reply.verbatim(format, lua.bytes(-1).unwrap_or_default());
        } else if has(lua, "map", Kind::Table) {
            lua.for_each(-1, |lua| {
                count += 1;
                lua.sink(-2);
                self.value(lua, depth)?;
                self.value(lua, depth)
            })?;
            self.reply.insert(mark, |reply| reply.map(count));
        } else if has(lua, "set", Kind::Table) {
            lua.for_each(-1, |lua| {
                count += 1;
                lua.pop(1);
                self.value(lua, depth)
            })?;
            self.reply.insert(mark, |reply| reply.set(count));
        } else {
            while lua.push_element(table, count as i32 + 1) != Kind::Nil {
                count += 1;
                self.value(lua, depth)?;
            }
            self.reply.insert(mark, |reply| reply.array(count));
        }
        Ok(())
    }
}

/// What does not fit becomes the least integer, as it does in Redis on x86-64.
pub(super) fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// During [`Lua::for_each`]: the key, if an array could have it.
pub(crate) fn array_index(lua: &Lua<'_>) -> Option<usize> {
    let key = if lua.kind(-2) == Kind::Number { lua.number(-2)? } else { return None };
    (key >= 1.0 && key.fract() == 0.0).then_some(key as usize)
}
