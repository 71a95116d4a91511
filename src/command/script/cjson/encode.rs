//! Lua values as JSON.

use std::io::Write;

use crate::command::script::convert::array_index;
use crate::command::script::json_options::{InvalidNumbers, MAX_DEPTH, Options};
use crate::command::script::raise::Raise;
use crate::command::script::stack::{Kind, Lua};

pub(super) fn encode(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    let mut encoder = Encoder { out: Vec::with_capacity(128), options: lua.session.json.get() };
    encoder.value(lua, 0)?;
    lua.push_bytes(encoder.out);
    Ok(1)
}

fn unfit(kind: Kind, reason: &str) -> Raise {
    Raise::message(format!("Cannot serialise {}: {reason}", kind.name()))
}

struct Encoder {
    out: Vec<u8>,
    options: Options,
}

impl Encoder {
    /// Writes the value at the top.
    fn value(&mut self, lua: &mut Lua<'_>, depth: usize) -> Result<(), Raise> {
        match lua.kind(-1) {
            Kind::Nil | Kind::Null => self.out.extend(b"null"),
            Kind::Boolean if lua.is_true(-1) => self.out.extend(b"true"),
            Kind::Boolean => self.out.extend(b"false"),
            Kind::Number => self.number(lua.number_argument(-1)?)?,
            Kind::String => self.string(lua.bytes_argument(-1)?),
            Kind::Table => self.table(lua, depth + 1)?,
            kind => return Err(unfit(kind, "type not supported")),
        }
        Ok(lua.session.afford(self.out.len())?)
    }

    fn table(&mut self, lua: &mut Lua<'_>, depth: usize) -> Result<(), Raise> {
        if depth > self.options.encode_max_depth.min(MAX_DEPTH) || !lua.has_room(8) {
            return Err(Raise::message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        if let Some(len) = self.array_len(lua)? {
            for index in (1..=i32::MAX).take(len) {
                self.out.push(if index == 1 { b'[' } else { b',' });
                lua.push_element(-1, index);
                self.value(lua, depth)?;
                lua.pop(1);
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        let mut is_first = true;
        lua.for_each(-1, |lua| {
            self.out.extend((!std::mem::take(&mut is_first)).then_some(b','));
            match lua.kind(-2) {
                Kind::String => self.string(lua.bytes_argument(-2)?),
                Kind::Number => {
                    self.out.push(b'"');
                    self.number(lua.number_argument(-2)?)?;
                    self.out.push(b'"');
                }
                kind => return Err(unfit(kind, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(lua, depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }

    /// `None` for a table that is written as an object, as an empty one is.
    fn array_len(&self, lua: &mut Lua<'_>) -> Result<Option<usize>, Raise> {
        let mut count = 0;
        let mut len = 0;
        let all_indexes = lua.for_each(-1, |lua| {
            count += 1;
            array_index(lua).map(|index| len = index.max(len)).ok_or(())
        });
        let Options { sparse_ratio: ratio, sparse_safe: safe, .. } = self.options;
        match all_indexes {
            Ok(()) if ratio == 0 || len <= safe.max(count * ratio) => Ok((len > 0).then_some(len)),
            Ok(()) if !self.options.sparse_convert => {
                Err(unfit(Kind::Table, "excessively sparse array"))
            }
            _ => Ok(None),
        }
    }

    fn number(&mut self, number: f64) -> Result<(), Raise> {
        match self.options.encode_invalid {
            _ if number.is_finite() => write_general(&mut self.out, number, self.options.precision),
            InvalidNumbers::Refused => return Err(unfit(Kind::Number, "must not be NaN or Inf")),
            InvalidNumbers::Null => self.out.extend(b"null"),
            InvalidNumbers::Written => self.out.extend(number.to_string().to_lowercase().bytes()),
        }
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        self.out.reserve(text.len() + 2);
        self.out.push(b'"');
        for &byte in text {
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                8 | 9 | 10 | 12 | 13 => self.out.extend([b'\\', b"btn fr"[usize::from(byte - 8)]]),
                ..32 | 127 => _ = write!(self.out, "\\u{byte:04x}"),
                _ => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }
}

/// C's `%.*g`.
fn write_general(out: &mut Vec<u8>, number: f64, precision: usize) {
    if number.fract() == 0.0 && (1.0..10f64.powi(precision as i32)).contains(&number.abs()) {
        return out.extend(itoa::Buffer::new().format(number as i64).bytes());
    }
    fn trimmed(digits: &str) -> &str {
        if digits.contains('.') {
            digits.trim_end_matches('0').trim_end_matches('.')
        } else {
            digits
        }
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..precision as i32).contains(&exponent) {
        let decimals = (precision as i32 - 1 - exponent) as usize;
        out.extend(trimmed(&format!("{number:.decimals$}")).bytes());
    } else {
        _ = write!(out, "{}e{exponent:+03}", trimmed(mantissa));
    }
}
