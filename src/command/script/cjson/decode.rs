//! JSON as Lua values.

use std::borrow::Cow;

use crate::command::script::json_options::{MAX_DEPTH, Options};
use crate::command::script::limits;
use crate::command::script::raise::Raise;
use crate::command::script::stack::Lua;

pub(super) fn decode(lua: &mut Lua<'_>) -> Result<i32, Raise> {
    limits::make_room(lua);
    let (text, mut lua) = lua.pin_argument(1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Raise::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut parser = Parser { text, at: 0, token_start: 0, options: lua.session.json.get() };
    let first = parser.token();
    parser.value(&mut lua, first, 0)?;
    match parser.token() {
        Token::End => Ok(1),
        other => Err(parser.expected("the end", &other)),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    token_start: usize,
    options: Options,
}

impl<'a> Parser<'a> {
    fn expected(&self, what: &str, found: &Token<'_>) -> Raise {
        let found = match found {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        };
        Raise::message(format!(
            "Expected {what} but found {found} at character {}",
            self.token_start + 1
        ))
    }

    fn value(&mut self, lua: &mut Lua<'_>, token: Token<'_>, depth: usize) -> Result<(), Raise> {
        match token {
            Token::String(text) => lua.push_bytes(text),
            Token::Number(number) => lua.push_number(number),
            Token::Boolean(value) => lua.push_bool(value),
            Token::Null => lua.push_null(),
            Token::Mark(open @ (b'[' | b'{')) => self.collection(lua, open == b'{', depth + 1)?,
            other => return Err(self.expected("value", &other)),
        }
        Ok(lua.session.afford(0)?)
    }

    fn collection(
        &mut self,
        lua: &mut Lua<'_>,
        is_object: bool,
        depth: usize,
    ) -> Result<(), Raise> {
        if depth > self.options.decode_max_depth.min(MAX_DEPTH) || !lua.has_room(4) {
            let text =
                format!("Found too many nested data structures ({depth}) at character {}", self.at);
            return Err(Raise::message(text));
        }
        let (close, ending) =
            if is_object { (b'}', "comma or object end") } else { (b']', "comma or array end") };
        lua.push_table(0, 0);
        for index in 1..=i32::MAX {
            match self.token() {
                Token::Mark(mark) if mark == close && index == 1 => break,
                token if is_object => self.member(lua, token, depth)?,
                token => {
                    self.value(lua, token, depth)?;
                    lua.set_element(-2, index);
                }
            }
            match self.token() {
                Token::Mark(b',') => {}
                Token::Mark(mark) if mark == close => break,
                other => return Err(self.expected(ending, &other)),
            }
        }
        Ok(())
    }

    fn member(&mut self, lua: &mut Lua<'_>, key: Token<'_>, depth: usize) -> Result<(), Raise> {
        let Token::String(key) = key else { return Err(self.expected("object key string", &key)) };
        lua.push_bytes(key);
        let token = match self.token() {
            Token::Mark(b':') => self.token(),
            other => return Err(self.expected("colon", &other)),
        };
        self.value(lua, token, depth)?;
        lua.set_pair(-3)
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.rest().iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.at;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => {
                return self.string().map_or_else(
                    |reason| {
                        self.token_start = self.at;
                        Token::Invalid(reason)
                    },
                    Token::String,
                );
            }
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest => match read_number(rest) {
                Some((number, len)) if self.options.decode_invalid || is_strict(&rest[..len]) => {
                    (Token::Number(number), len)
                }
                _ if matches!(rest[0], b'-' | b'0'..=b'9') => (Token::Invalid("invalid number"), 0),
                _ => (Token::Invalid("invalid token"), 0),
            },
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        let mut unescaped = Vec::new();
        self.at += 1;
        loop {
            let rest = self.rest();
            let (plain, rest) =
                rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.at += plain.len();
            if rest.first() == Some(&b'"') {
                self.at += 1;
                if unescaped.is_empty() {
                    return Ok(plain.into());
                }
                unescaped.extend_from_slice(plain);
                return Ok(unescaped.into());
            }
            let [b'\\', escape @ ..] = rest else { return Err("unexpected end of string") };
            let (character, len) = match escape.first() {
                Some(&byte @ (b'"' | b'\\' | b'/')) => (byte.into(), 2),
                Some(b'b') => ('\x08', 2),
                Some(b'f') => ('\x0c', 2),
                Some(b'n') => ('\n', 2),
                Some(b'r') => ('\r', 2),
                Some(b't') => ('\t', 2),
                Some(b'u') => read_unicode(rest).ok_or("invalid unicode escape code")?,
                _ => return Err("invalid escape code"),
            };
            unescaped.extend_from_slice(plain);
            unescaped.extend(character.encode_utf8(&mut [0; 4]).bytes());
            self.at += len;
        }
    }
}

/// One `\uXXXX`, or two that make a surrogate pair; and its length.
fn read_unicode(text: &[u8]) -> Option<(char, usize)> {
    let unit = |escape: &[u8]| {
        let digits = escape.strip_prefix(b"\\u")?;
        digits
            .iter()
            .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16(text.chunks_exact(6).map_while(unit)).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

/// The longest number at the start of `text` that C's `strtod` would read, and its length.
fn read_number(text: &[u8]) -> Option<(f64, usize)> {
    let is = |at: usize, choices: &[u8]| text.get(at).is_some_and(|byte| choices.contains(byte));
    let digits = |at: usize| text[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let start = usize::from(is(0, b"+-"));
    if is(start, b"0") && is(start + 1, b"xX") {
        let hex = text[start + 2..].iter().map_while(|&byte| char::from(byte).to_digit(16));
        let (value, count) = hex
            .fold((0.0, 0), |(value, count), digit| (value * 16.0 + f64::from(digit), count + 1));
        if count > 0 {
            return Some((if is(0, b"-") { -value } else { value }, start + 2 + count));
        }
    }
    let mut words = ["infinity", "inf", "nan"].into_iter();
    let word = words.find(|word| {
        text[start..].get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
    });
    let mut end = start + word.map_or_else(|| digits(start), str::len);
    if word.is_none() {
        if is(end, b".") {
            end += 1 + digits(end + 1);
        }
        let exponent = end + 1 + usize::from(is(end + 1, b"+-"));
        if is(end, b"eE") && digits(exponent) > 0 {
            end = exponent + digits(exponent);
        }
    }
    Some((str::from_utf8(&text[..end]).ok()?.parse().ok().filter(|_| !is(0, b"."))?, end))
}

/// Whether JSON itself allows a number to start like this.
fn is_strict(number: &[u8]) -> bool {
    match number.strip_prefix(b"-").unwrap_or(number) {
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => false,
        digits => digits.first().is_some_and(u8::is_ascii_digit),
    }
}
