//! The `cmsgpack` library: MessagePack.

use super::raise::Raise;
use super::stack::{Kind, Lua};
use super::{callback, convert, limits};

/// A table nested deeper than this is packed as nil, which also ends cycles.
const MAX_PACK_DEPTH: usize = 16;
const MAX_UNPACK_DEPTH: usize = 1000;

pub(crate) fn define(lua: &mut Lua<'_>) {
    callback::define(
        lua,
        &[
            ("pack", pack),
            ("unpack", |lua| unpack(lua, 0, None)),
            ("unpack_one", |lua| unpack(lua, lua.integer_argument_or(2, 0)?, Some(1))),
            ("unpack_limit", |lua| {
                let limit = lua.number_argument(2)? as i64;
                unpack(lua, lua.integer_argument_or(3, 0)?, Some(limit))
            }),
        ],
    );
}

fn pack(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    if lua.top() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    if !lua.has_room(8 * MAX_PACK_DEPTH as i32) {
        return Err(Raise::argument(0, "Too many arguments for MessagePack pack."));
    }
    let mut out = Vec::new();
    for at in 1..=lua.top() {
        write(lua, at, 0, &mut out)?;
    }
    lua.push_bytes(out);
    Ok(1)
}

fn write(lua: &mut Lua<'_>, at: i32, depth: usize, out: &mut Vec<u8>) -> Result<(), Raise> {
    match lua.kind(at) {
        Kind::Boolean => out.push(0xc2 + u8::from(lua.is_true(at))),
        Kind::Number => write_number(lua.number_argument(at)?, out),
        Kind::String => {
            let text = lua.bytes_argument(at)?;
            match text.len() {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ ..256 => out.extend([0xd9, len as u8]),
                len => write_length(0xda, len, out),
            }
            out.extend_from_slice(text);
        }
        Kind::Table if depth < MAX_PACK_DEPTH => write_table(lua, at, depth + 1, out)?,
        _ => out.push(0xc0),
    }
    Ok(lua.session.afford(out.len())?)
}

fn write_table(
    lua: &mut Lua<'_>,
    table: i32,
    depth: usize,
    out: &mut Vec<u8>,
) -> Result<(), Raise> {
    let mut count = 0;
    let mut highest = Some(0);
    lua.for_each(table, |lua| {
        count += 1;
        highest = highest.zip(convert::array_index(lua)).map(|(a, b)| b.max(a));
        Ok::<_, Raise>(())
    })?;
    let is_array = highest == Some(count);
    match (is_array, count) {
        (true, ..16) => out.push(0x90 | count as u8),
        (false, ..16) => out.push(0x80 | count as u8),
        _ => write_length(if is_array { 0xdc } else { 0xde }, count, out),
    }
    if !is_array {
        return lua.for_each(table, |lua| {
            write(lua, lua.top() - 1, depth, out)?;
            write(lua, lua.top(), depth, out)
        });
    }
    for index in (1..).take(count) {
        lua.push_element(table, index);
        write(lua, lua.top(), depth, out)?;
        lua.pop(1);
    }
    Ok(())
}

/// `tag` is that of the 16-bit form; the 32-bit form has the next.
fn write_length(tag: u8, len: usize, out: &mut Vec<u8>) {
    let wide = len > 0xffff;
    write_tagged(tag + u8::from(wide), len as u64, if wide { 4 } else { 2 }, out);
}

fn write_tagged(tag: u8, bits: u64, bytes: usize, out: &mut Vec<u8>) {
    out.push(tag);
    out.extend_from_slice(&bits.to_be_bytes()[8 - bytes..]);
}

fn write_number(number: f64, out: &mut Vec<u8>) {
    let whole = convert::truncate(number);
    if whole as f64 != number {
        return match number as f32 {
            narrow if f64::from(narrow) == number => {
                write_tagged(0xca, narrow.to_bits().into(), 4, out)
            }
            _ => write_tagged(0xcb, number.to_bits(), 8, out),
        };
    }
    let (tag, bytes) = match whole {
        -32..128 => return out.push(whole as u8),
        128..=0xff => (0xcc, 1),
        0x100..=0xffff => (0xcd, 2),
        0x1_0000..=0xffff_ffff => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    write_tagged(tag, whole as u64, bytes, out);
}

/// With a limit, the first result is the offset to go on from, or -1 at the end.
fn unpack(lua: &mut Lua<'_>, offset: i64, limit: Option<i64>) -> Result<i32, Raise> {
    limits::make_room(lua);
    let (data, mut lua) = lua.pin_argument(1)?;
    let len = data.len();
    if offset < 0 || limit.is_some_and(|limit| limit < 0) {
        let text = format!("Invalid request to unpack with offset of {offset} and limit of {len}.");
        return Err(Raise::message(text));
    }
    let beyond =
        || Raise::message(format!("Start offset {offset} greater than input length {len}."));
    let mut input = data.get(offset as usize..).ok_or_else(beyond)?;
    let limit = limit.filter(|&limit| limit > 0 || offset > 0);
    let base = lua.top();
    while !input.is_empty() && limit.is_none_or(|limit| i64::from(lua.top() - base) < limit) {
        read(&mut lua, &mut input, 0)?;
    }
    if limit.is_some() {
        lua.push_number(if input.is_empty() { -1.0 } else { (len - input.len()) as f64 });
        lua.sink(base + 1);
    }
    Ok(lua.top() - base)
}

fn take<'a>(input: &mut &'a [u8], len: u64) -> Result<&'a [u8], Raise> {
    input.split_off(..len as usize).ok_or_else(|| Raise::message("Missing bytes in input."))
}

fn unsigned(input: &mut &[u8], bytes: u64) -> Result<u64, Raise> {
    Ok(take(input, bytes)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
}

fn read(lua: &mut Lua<'_>, input: &mut &[u8], depth: usize) -> Result<(), Raise> {
    if depth > MAX_UNPACK_DEPTH || !lua.has_room(4) {
        return Err(Raise::message("stack overflow (too many values, or nested too deeply)"));
    }
    lua.session.afford(0)?;
    let tag = unsigned(input, 1)?;
    match tag {
        0x00..=0x7f | 0xe0.. => lua.push_number((tag as i8).into()),
        0xc0 => lua.push_nil(),
        0xc2 | 0xc3 => lua.push_bool(tag == 0xc3),
        0xca => lua.push_number(f32::from_bits(unsigned(input, 4)? as u32).into()),
        0xcb => lua.push_number(f64::from_bits(unsigned(input, 8)?)),
        0xcc..=0xcf => lua.push_number(unsigned(input, 1 << (tag - 0xcc))? as f64),
        0xd0..=0xd3 => {
            let bytes = 1 << (tag - 0xd0);
            let unused = 64 - 8 * bytes;
            lua.push_number(((unsigned(input, bytes)? << unused) as i64 >> unused) as f64);
        }
        0xa0..=0xbf => lua.push_bytes(take(input, tag & 31)?),
        0xd9..=0xdb => {
            let len = unsigned(input, 1 << (tag - 0xd9))?;
            lua.push_bytes(take(input, len)?);
        }
        0x80..=0x9f | 0xdc..=0xdf => {
            let len = if tag < 0xa0 { tag & 15 } else { unsigned(input, 2 << (tag & 1))? };
            let is_array = matches!(tag, 0x90..=0x9f | 0xdc | 0xdd);
            lua.push_table(0, 0);
            for index in (1..=i32::MAX).take(len as usize) {
                read(lua, input, depth + 1)?;
                if is_array {
                    lua.set_element(-2, index);
                } else {
                    read(lua, input, depth + 1)?;
                    lua.set_pair(-3)?;
                }
            }
        }
        _ => return Err(Raise::message("Bad data format in input.")),
    }
    Ok(())
}
