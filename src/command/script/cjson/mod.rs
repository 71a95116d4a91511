//! The `cjson` library: JSON, and the functions that set its options.

mod decode;
mod encode;

use super::callback;
use super::json_options::{InvalidNumbers, Options};
use super::raise::Raise;
use super::stack::{Kind, Lua};

const MAX: usize = i32::MAX as usize;

pub(crate) fn define(lua: &mut Lua<'_>) {
    callback::define(
        lua,
        &[
            ("encode", |lua| expect_one_argument(lua).and_then(|()| encode::encode(lua))),
            ("decode", |lua| expect_one_argument(lua).and_then(|()| decode::decode(lua))),
            ("encode_sparse_array", |lua| {
                configure(lua, 3, |lua, options| {
                    switch(lua, 1, &mut options.sparse_convert)?;
                    integer(lua, 2, 0, MAX, &mut options.sparse_ratio)?;
                    integer(lua, 3, 0, MAX, &mut options.sparse_safe)
                })
            }),
            ("encode_max_depth", |lua| {
                configure(lua, 1, |lua, it| integer(lua, 1, 1, MAX, &mut it.encode_max_depth))
            }),
            ("decode_max_depth", |lua| {
                configure(lua, 1, |lua, it| integer(lua, 1, 1, MAX, &mut it.decode_max_depth))
            }),
            ("encode_number_precision", |lua| {
                configure(lua, 1, |lua, it| integer(lua, 1, 1, 14, &mut it.precision))
            }),
            ("encode_keep_buffer", |lua| {
                configure(lua, 1, |lua, it| switch(lua, 1, &mut it.keep_buffer))
            }),
            ("decode_invalid_numbers", |lua| {
                configure(lua, 1, |lua, it| switch(lua, 1, &mut it.decode_invalid))
            }),
            ("encode_invalid_numbers", |lua| configure(lua, 1, encode_invalid_numbers)),
        ],
    );
    lua.push_null();
    lua.set_field(-2, "null");
}

fn expect_one_argument(lua: &Lua<'_>) -> Result<(), Raise> {
    if lua.top() == 1 { Ok(()) } else { Err(Raise::argument(1, "expected 1 argument")) }
}

/// Each of the `count` options takes its argument unless that is nil, and leaves its value.
fn configure(
    lua: &Lua<'_>,
    count: i32,
    apply: fn(&Lua<'_>, &mut Options) -> Result<(), Raise>,
) -> Result<i32, Raise> {
    if lua.top() > count {
        return Err(Raise::argument(count + 1, "found too many arguments"));
    }
    for _ in lua.top()..count {
        lua.push_nil();
    }
    let mut options = lua.session.json.get();
    apply(lua, &mut options)?;
    lua.session.json.set(options);
    Ok(count)
}

fn integer(
    lua: &Lua<'_>,
    at: i32,
    min: usize,
    max: usize,
    option: &mut usize,
) -> Result<(), Raise> {
    *option = usize::try_from(lua.integer_argument_or(at, *option as i64)?)
        .ok()
        .filter(|value| (min..=max).contains(value))
        .ok_or_else(|| Raise::argument(1, format!("expected integer between {min} and {max}")))?;
    lua.push_number(*option as f64);
    Ok(())
}

fn switch(lua: &Lua<'_>, at: i32, option: &mut bool) -> Result<(), Raise> {
    match lua.kind(at) {
        Kind::Nil => {}
        Kind::Boolean => *option = lua.is_true(at),
        _ => match lua.bytes_argument(at)? {
            word @ (b"on" | b"off") => *option = word == b"on",
            word => {
                return Err(Raise::argument(
                    at,
                    format!("invalid option '{}'", word.escape_ascii()),
                ));
            }
        },
    }
    lua.push_bool(*option);
    Ok(())
}

fn encode_invalid_numbers(lua: &Lua<'_>, options: &mut Options) -> Result<(), Raise> {
    let current = options.encode_invalid;
    if lua.string(1) == Some(b"null") || lua.kind(1).is_nil() && current == InvalidNumbers::Null {
        options.encode_invalid = InvalidNumbers::Null;
        lua.push_bytes("null");
        return Ok(());
    }
    let mut written = current == InvalidNumbers::Written;
    switch(lua, 1, &mut written)?;
    options.encode_invalid =
        if written { InvalidNumbers::Written } else { InvalidNumbers::Refused };
    Ok(())
}
