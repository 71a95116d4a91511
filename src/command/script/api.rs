//! The `redis` table.

use super::header::{ScriptFlags, check_name};
use super::host::Host;
use super::library::Function;
use super::raise::Raise;
use super::source::Digest;
use super::stack::{Kind, Lua};
use super::{callback, convert, limits};
use crate::command::Error;
use crate::config::LONGEST_STRING;
use crate::resp::{Args, Protocol, format_float};

/// The version of Redis whose scripting this is.
const VERSION: (&str, f64) = ("7.2.0", 0x07_02_00 as f64);

const BAD_REPLY_ARGUMENT: &[u8] = b"ERR wrong number or type of arguments";

fn refusal(text: &'static str) -> Raise {
    Error::new(text).into()
}

/// Fills the table at the top, for a running script.
pub(crate) fn define(lua: &mut Lua<'_>) {
    define_common(lua);
    callback::define(
        lua,
        &[
            ("call", |lua| call(lua).map(|()| 1)),
            ("pcall", pcall),
            ("error_reply", error_reply),
            ("status_reply", status_reply),
            ("sha1hex", sha1hex),
            ("setresp", setresp),
            ("set_repl", set_repl),
            ("acl_check_cmd", acl_check_cmd),
            // Effects are all that is ever replicated.
            ("replicate_commands", |lua| {
                lua.push_bool(true);
                Ok(1)
            }),
            // Outside a debugging session these do nothing.
            ("debug", |_| Ok(0)),
            ("breakpoint", |lua| {
                lua.push_bool(false);
                Ok(1)
            }),
        ],
    );
    let targets = [("NONE", 0), ("AOF", 1), ("SLAVE", 2), ("REPLICA", 2), ("ALL", 3)];
    for (name, bits) in targets {
        lua.push_number(bits.into());
        lua.set_field(-2, &format!("REPL_{name}"));
    }
}

/// Fills the table at the top, for a library that is loading.
pub(crate) fn define_for_loading(lua: &mut Lua<'_>) {
    define_common(lua);
    callback::define(lua, &[("register_function", register_function)]);
}

fn define_common(lua: &mut Lua<'_>) {
    callback::define(lua, &[("log", log)]);
    for (level, name) in (0..).zip(["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"]) {
        lua.push_number(level.into());
        lua.set_field(-2, name);
    }
    lua.push_bytes(VERSION.0);
    lua.set_field(-2, "REDIS_VERSION");
    lua.push_number(VERSION.1);
    lua.set_field(-2, "REDIS_VERSION_NUM");
}

fn with_host<T>(
    lua: &mut Lua<'_>,
    work: impl FnOnce(&mut Lua<'_>, &mut dyn Host) -> Result<T, Raise>,
) -> Result<T, Raise> {
    let session = lua.session;
    let result = session.host.with(|host| work(lua, host));
    result.unwrap_or_else(|| Err(refusal("ERR This can only be called inside a script invocation")))
}

/// All arguments, as those of a command.
#[inline]
fn command<'a>(lua: &'a mut Lua<'_>) -> Result<Args<'a>, Raise> {
    let count = lua.top();
    if count == 0 {
        return Err(refusal("ERR Please specify at least one argument for this redis lib call"));
    }
    for at in 1..=count {
        match lua.kind(at) {
            Kind::String if lua.bytes_argument(at)?.len() <= LONGEST_STRING => continue,
            Kind::String => return Err(Error::TOO_LONG.into()),
            // Lua's own conversion keeps only 14 digits.
            Kind::Number => match lua.number_argument(at)? {
                whole if whole.fract() == 0.0 && whole.abs() < 1e18 => {
                    lua.push_bytes(itoa::Buffer::new().format(whole as i64));
                }
                number => lua.push_bytes(format_float(number)),
            },
            _ => {
                return Err(refusal(
                    "ERR Lua redis lib command arguments must be strings or integers",
                ));
            }
        }
        lua.replace(at);
    }
    Ok((1..=count).filter_map(|at| lua.bytes(at)).collect())
}

fn call(lua: &mut Lua<'_>) -> Result<(), Raise> {
    if let Some(stop) = lua.session.stop.borrow().clone() {
        return Err(stop.into());
    }
    with_host(lua, |lua, host| {
        let protocol = lua.session.protocol.get();
        let reply = host.call(&command(lua)?, protocol)?;
        if let [b'-', error @ .., b'\r', b'\n'] = reply {
            return Err(Raise::Counted(Error::owned(error)));
        }
        lua.truncate(0);
        limits::make_room(lua);
        Ok(convert::push_reply(lua, reply)?)
    })
}

fn pcall(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    match call(lua) {
        Err(Raise::Reply(error)) => {
            lua.truncate(0);
            convert::push_error(lua, error.text());
        }
        Err(Raise::Counted(error)) => {
            lua.truncate(0);
            convert::push_counted_error(lua, error.text());
        }
        other => other?,
    }
    Ok(1)
}

fn error_reply(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let text = lua.string(1).filter(|_| lua.top() == 1).unwrap_or(BAD_REPLY_ARGUMENT);
    let mut text = text.strip_prefix(b"-").unwrap_or(text);
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    let code = if text.contains(&b' ') { &b""[..] } else { b"ERR " };
    let text = [code, text].concat();
    convert::push_error(lua, &text);
    Ok(1)
}

fn status_reply(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.top() == 1 && lua.kind(1) == Kind::String {
        convert::wrap(lua, "ok");
    } else {
        convert::push_error(lua, BAD_REPLY_ARGUMENT);
    }
    Ok(1)
}

fn sha1hex(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.top() != 1 {
        return Err(refusal("ERR wrong number of arguments"));
    }
    lua.push_bytes(Digest::of(lua.bytes(1).unwrap_or_default()));
    Ok(1)
}

fn setresp(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.top() != 1 {
        return Err(refusal("ERR redis.setresp() requires one argument."));
    }
    lua.session.protocol.set(match lua.number(1).map(|version| version as i64) {
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        _ => return Err(refusal("ERR RESP version must be 2 or 3.")),
    });
    Ok(0)
}

fn set_repl(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.top() != 1 {
        return Err(refusal("ERR redis.set_repl() requires one argument."));
    }
    let targets @ 0..=3 = lua.number(1).unwrap_or(0.0) as i64 else {
        return Err(refusal(
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ));
    };
    with_host(lua, |_, host| {
        host.set_replicated(targets != 0);
        Ok(0)
    })
}

fn acl_check_cmd(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let permitted = with_host(lua, |lua, host| Ok(host.permits(&command(lua)?)?))?;
    lua.push_bool(permitted);
    Ok(1)
}

fn log(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.top() < 2 {
        return Err(refusal("ERR redis.log() requires two arguments or more."));
    }
    let level = lua.number(1).ok_or(refusal("ERR First argument must be a number (log level)."))?;
    let mut line = String::new();
    for word in (2..=lua.top()).filter_map(|at| lua.bytes(at)) {
        lua.session.afford(line.len() + word.len())?;
        line.push(' ');
        line.push_str(&String::from_utf8_lossy(word).replace(char::is_control, " "));
    }
    let line = line.get(1..).unwrap_or_default();
    match level as i64 {
        0 => tracing::trace!("{line}"),
        1 => tracing::debug!("{line}"),
        2 => tracing::info!("{line}"),
        3 => tracing::warn!("{line}"),
        _ => return Err(refusal("ERR Invalid debug level.")),
    }
    Ok(0)
}

fn register_function(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let mut registered = lua.session.registered.borrow_mut();
    let registered = registered.as_mut().ok_or(refusal(
        "ERR redis.register_function can only be called on FUNCTION LOAD command",
    ))?;
    let function = match lua.top() {
        1 => named_arguments(lua)?,
        2 => positional_arguments(lua)?,
        _ => return Err(refusal("ERR wrong number of arguments to redis.register_function")),
    };
    check_name(&function.name)?;
    if registered.iter().any(|(other, _)| other.name.eq_ignore_ascii_case(&function.name)) {
        return Err(refusal("ERR Function already exists in the library"));
    }
    // The copies lie outside the interpreter, which counts only its own memory.
    let size = |it: &Function| it.name.len() + it.description.as_ref().map_or(0, |it| it.len());
    lua.session
        .afford(registered.iter().map(|(it, _)| size(it)).sum::<usize>() + size(&function))?;
    registered.push((function, lua.keep()));
    Ok(0)
}

/// Leaves the callback at the top.
fn positional_arguments(lua: &Lua<'_>) -> Result<Function, Raise> {
    let name = lua
        .bytes(1)
        .ok_or(refusal("ERR first argument to redis.register_function must be a string"))?;
    if lua.kind(2) != Kind::Function {
        return Err(refusal("ERR second argument to redis.register_function must be a function"));
    }
    Ok(Function { name: name.into(), description: None, flags: ScriptFlags::empty() })
}

/// Leaves the callback at the top.
fn named_arguments(lua: &mut Lua<'_>) -> Result<Function, Raise> {
    if lua.kind(1) != Kind::Table {
        return Err(refusal(
            "ERR calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        ));
    }
    let mut name = None;
    let mut description = None;
    let mut flags = ScriptFlags::empty();
    let mut callback = None;
    lua.for_each(1, |lua| {
        let misfit = |what: &str, kind: &str| {
            Error::owned(format!("ERR {what} given to redis.register_function {kind}"))
        };
        let key = lua.bytes(-2).ok_or_else(|| misfit("named argument key", "is not a string"))?;
        let key = key.to_ascii_lowercase();
        let text = |what| lua.bytes(-1).map(Box::from).ok_or_else(|| misfit(what, "must be a string"));
        match (&key[..], lua.kind(-1)) {
            (b"function_name", _) => name = Some(text("function_name argument")?),
            (b"description", _) => description = Some(text("description argument")?),
            (b"callback", Kind::Function) => callback = lua.string(-2).map(Vec::from),
            (b"callback", _) => return Err(misfit("callback argument", "must be a function")),
            (b"flags", Kind::Table) => flags = read_flags(lua)?,
            (b"flags", _) => {
                return Err(Error::new(
                    "ERR flags argument to redis.register_function must be a table representing function flags",
                ));
            }
            _ => return Err(Error::new("ERR unknown argument given to redis.register_function")),
        }
        Ok(())
    })?;
    let name =
        name.ok_or(refusal("ERR redis.register_function must get a function name argument"))?;
    let key =
        callback.ok_or(refusal("ERR redis.register_function must get a callback argument"))?;
    lua.push_field(1, &String::from_utf8_lossy(&key));
    Ok(Function { name, description, flags })
}

fn read_flags(lua: &mut Lua<'_>) -> Result<ScriptFlags, Error> {
    let mut flags = ScriptFlags::empty();
    let mut index = 1;
    while lua.push_element(-1, index) != Kind::Nil {
        let flag = lua.bytes(-1).and_then(|name| ScriptFlags::named(&name.to_ascii_lowercase()));
        flags |= flag.ok_or(Error::new("ERR unknown flag given"))?;
        lua.pop(1);
        index += 1;
    }
    Ok(flags)
}
