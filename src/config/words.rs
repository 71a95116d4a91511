//! The quoting shared by config files and inline commands.

use std::fmt::Write;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("Unbalanced quotes in configuration line")]
pub(crate) struct UnbalancedQuotes;

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0B
}

/// Splits at white space. Double quotes allow C's escapes and `\xHH`; single quotes only `\'`.
pub(crate) fn split_arguments(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    while let Some(start) = line.iter().position(|byte| !is_space(*byte)) {
        line = &line[start..];
        let bare = line.iter().take_while(|it| !is_space(**it) && !b"\"'".contains(it)).count();
        let mut word = line[..bare].to_vec();
        line = &line[bare..];
        if let [mark @ (b'"' | b'\''), rest @ ..] = line {
            line = unquote(*mark, rest, &mut word)?;
        }
        words.push(word);
    }
    Ok(words)
}

/// Reads up to the closing `mark`, and returns what follows it.
fn unquote<'a>(
    mark: u8,
    mut text: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, len) = match (mark, text) {
            (_, []) => return Err(UnbalancedQuotes),
            (_, [first, rest @ ..]) if *first == mark => {
                return rest
                    .first()
                    .is_none_or(|next| is_space(*next))
                    .then_some(rest)
                    .ok_or(UnbalancedQuotes);
            }
            (b'"', [b'\\', b'x', high, low, ..])
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex(*high).unwrap_or(0) << 4 | hex(*low).unwrap_or(0), 4)
            }
            (b'"', [b'\\', letter, ..]) => {
                (ESCAPES.iter().find(|it| it.0 == *letter).map_or(*letter, |it| it.1), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [first, ..]) => (*first, 1),
        };
        word.push(byte);
        text = &text[len..];
    }
}

const ESCAPES: [(u8, u8); 7] = [
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
    (b'a', 7),
    (b'b', 8),
    (b'"', b'"'),
    (b'\\', b'\\'),
];

/// Any bytes as one double-quoted word of printable ASCII.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in bytes {
        match ESCAPES.iter().find(|it| it.1 == byte) {
            Some(&(letter, _)) => text.extend(['\\', letter.into()]),
            None if byte == b' ' || byte.is_ascii_graphic() => text.push(byte.into()),
            None => _ = write!(text, "\\x{byte:02x}"),
        }
    }
    text + "\""
}

/// [`quote`], but only if the word needs it.
pub(crate) fn quote_if_needed(bytes: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(is_plain) {
        String::from_utf8_lossy(bytes).into()
    } else {
        quote(bytes)
    }
}

/// Text that can neither end a line nor drive a terminal.
pub(crate) fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() {
            escaped.extend(letter.escape_default())
        } else {
            escaped.push(letter)
        }
    }
    escaped
}
