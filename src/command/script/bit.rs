//! The `bit` library: operations on 32-bit integers.

use super::callback;
use super::raise::Raise;
use super::stack::Lua;

pub(crate) fn define(lua: &mut Lua<'_>) {
    callback::define(
        lua,
        &[
            ("tobit", |lua| give(lua, bits(lua, 1)?)),
            ("bnot", |lua| give(lua, !bits(lua, 1)?)),
            ("bswap", |lua| give(lua, bits(lua, 1)?.swap_bytes())),
            ("band", |lua| fold(lua, |a, b| a & b)),
            ("bor", |lua| fold(lua, |a, b| a | b)),
            ("bxor", |lua| fold(lua, |a, b| a ^ b)),
            ("lshift", |lua| shift(lua, u32::wrapping_shl)),
            ("rshift", |lua| shift(lua, u32::wrapping_shr)),
            ("arshift", |lua| shift(lua, |value, by| (value as i32).wrapping_shr(by) as u32)),
            ("rol", |lua| shift(lua, u32::rotate_left)),
            ("ror", |lua| shift(lua, u32::rotate_right)),
            ("tohex", tohex),
        ],
    );
}

/// An argument, rounded to the nearest integer and taken modulo 2^32.
fn bits(lua: &Lua<'_>, at: i32) -> Result<u32, Raise> {
    // Adding 2^52 + 2^51 moves the integer part to the low end of the mantissa.
    Ok((lua.number_argument(at)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn give(lua: &Lua<'_>, value: u32) -> Result<i32, Raise> {
    lua.push_number((value as i32).into());
    Ok(1)
}

fn fold(lua: &Lua<'_>, combine: fn(u32, u32) -> u32) -> Result<i32, Raise> {
    let mut value = bits(lua, 1)?;
    for at in 2..=lua.top() {
        value = combine(value, bits(lua, at)?);
    }
    give(lua, value)
}

fn shift(lua: &Lua<'_>, apply: fn(u32, u32) -> u32) -> Result<i32, Raise> {
    give(lua, apply(bits(lua, 1)?, bits(lua, 2)?))
}

/// A negative width asks for capitals.
fn tohex(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let value = bits(lua, 1)?;
    let width = if lua.top() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.push_bytes(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    Ok(1)
}
