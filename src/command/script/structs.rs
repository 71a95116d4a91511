//! The `struct` library: values to and from the layouts of C.

use super::callback;
use super::raise::Raise;
use super::stack::Lua;

const MAX_INTEGER_BYTES: usize = 32;

pub(crate) fn define(lua: &mut Lua<'_>) {
    callback::define(lua, &[("pack", pack), ("unpack", unpack), ("size", size)]);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Item {
    Integer {
        signed: bool,
    },
    Float,
    Padding,
    /// Of the field's size; or if that is zero, of a size that the data gives.
    Chars,
    /// Ends with a NUL.
    Text,
}

#[derive(Clone, Copy, Debug)]
struct Field {
    item: Item,
    size: usize,
    alignment: usize,
    big_endian: bool,
}

impl Field {
    fn start(&self, offset: usize) -> usize {
        offset + (offset.wrapping_neg() & (self.alignment - 1))
    }

    /// Turns little-endian bytes into the field's order, or back.
    fn order(&self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.reverse();
        }
    }
}

struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self { rest: text, big_endian: cfg!(target_endian = "big"), max_alignment: 1 }
    }

    fn number_or(&mut self, default: usize) -> Result<usize, Raise> {
        let mut number = None;
        while let [digit @ b'0'..=b'9', rest @ ..] = self.rest {
            number = Some(number.unwrap_or(0) * 10 + usize::from(digit - b'0'));
            if number > Some(i32::MAX as usize) {
                return Err(Raise::message("integral size overflow"));
            }
            self.rest = rest;
        }
        Ok(number.unwrap_or(default))
    }

    fn next(&mut self) -> Result<Option<Field>, Raise> {
        while let Some(&option @ 1..) = self.rest.split_off_first() {
            let integer = Item::Integer { signed: option.is_ascii_lowercase() };
            let (item, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => {
                        let text = format!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                        );
                        return Err(Raise::message(text));
                    }
                },
                b'f' => (Item::Float, 4),
                b'd' => (Item::Float, 8),
                b'x' => (Item::Padding, 1),
                b'c' => (Item::Chars, self.number_or(1)?),
                b's' => (Item::Text, 0),
                _ => {
                    self.set_mode(option)?;
                    continue;
                }
            };
            let alignment = if item == Item::Chars { 1 } else { size.clamp(1, self.max_alignment) };
            return Ok(Some(Field { item, size, alignment, big_endian: self.big_endian }));
        }
        Ok(None)
    }

    fn set_mode(&mut self, option: u8) -> Result<(), Raise> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.big_endian = option == b'>',
            b'!' => match self.number_or(8)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                other => {
                    return Err(Raise::message(format!("alignment {other} is not a power of 2")));
                }
            },
            _ => {
                return Err(Raise::argument(
                    1,
                    format!("invalid format option '{}'", option as char),
                ));
            }
        }
        Ok(())
    }
}

fn pack(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let mut format = Format::new(lua.bytes_argument(1)?);
    let mut out = Vec::new();
    let mut at = 1;
    while let Some(field) = format.next()? {
        let start = field.start(out.len());
        out.resize(start, 0);
        at += i32::from(field.item != Item::Padding);
        match field.item {
            Item::Padding => out.push(0),
            Item::Integer { .. } => {
                let number = lua.number_argument(at)?;
                let bits = if number < 0.0 { number as i64 as u64 } else { number as u64 };
                out.extend(bits.to_le_bytes());
                out.resize(start + field.size, 0);
                field.order(&mut out[start..]);
            }
            Item::Float => {
                match lua.number_argument(at)? {
                    number if field.size == 4 => out.extend((number as f32).to_le_bytes()),
                    number => out.extend(number.to_le_bytes()),
                }
                field.order(&mut out[start..]);
            }
            Item::Chars | Item::Text => {
                let text = lua.bytes_argument(at)?;
                let text = if field.size == 0 { Some(text) } else { text.get(..field.size) };
                out.extend(text.ok_or_else(|| Raise::argument(at + 1, "string too short"))?);
                out.extend((field.item == Item::Text).then_some(0));
            }
        }
        lua.session.afford(out.len())?;
    }
    lua.push_bytes(out);
    Ok(1)
}

fn unpack(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let format = lua.bytes_argument(1)?.to_vec();
    let position = lua.integer_argument_or(3, 1)?;
    let (data, mut lua) = lua.pin_argument(2)?;
    let mut offset = usize::try_from(position.saturating_sub(1))
        .map_err(|_| Raise::argument(3, "offset must be 1 or greater"))?;
    let mut format = Format::new(&format);
    let base = lua.top();
    let too_short = || Raise::argument(2, "data string too short");
    while let Some(field) = format.next()? {
        offset = field.start(offset);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        let size = match field.item {
            Item::Text => {
                memchr::memchr(0, rest)
                    .ok_or_else(|| Raise::message("unfinished string in data"))?
                    + 1
            }
            Item::Chars if field.size == 0 => {
                let previous = (lua.top() > base).then(|| lua.number(-1));
                let size = previous
                    .flatten()
                    .ok_or_else(|| Raise::message("format 'c0' needs a previous size"))?;
                lua.pop(1);
                usize::try_from(size as i64).map_err(|_| too_short())?
            }
            _ => field.size,
        };
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        if !lua.has_room(2) {
            return Err(Raise::message("stack overflow (too many results)"));
        }
        match field.item {
            Item::Padding => {}
            Item::Chars => lua.push_bytes(bytes),
            Item::Text => lua.push_bytes(&bytes[..size - 1]),
            Item::Integer { .. } | Item::Float => lua.push_number(read_number(&field, bytes)),
        }
        offset += size;
    }
    lua.push_number((offset + 1) as f64);
    Ok(lua.top() - base)
}

fn read_number(field: &Field, bytes: &[u8]) -> f64 {
    let mut buffer = [0; MAX_INTEGER_BYTES];
    buffer[..bytes.len()].copy_from_slice(bytes);
    field.order(&mut buffer[..bytes.len()]);
    let bits = u64::from_le_bytes(std::array::from_fn(|at| buffer[at]));
    let unused = 64 - 8 * bytes.len().clamp(1, 8);
    match field.item {
        Item::Float if field.size == 4 => f32::from_bits(bits as u32).into(),
        Item::Float => f64::from_bits(bits),
        Item::Integer { signed: true } => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let mut format = Format::new(lua.bytes_argument(1)?);
    let mut size = 0;
    while let Some(field) = format.next()? {
        size = match (field.item, field.size) {
            (Item::Text, _) => return Err(Raise::argument(1, "option 's' has no fixed size")),
            (Item::Chars, 0) => return Err(Raise::argument(1, "option 'c0' has no fixed size")),
            _ => field.start(size) + field.size,
        };
    }
    lua.push_number(size as f64);
    Ok(1)
}
