//! A [`Spec`](super::Spec)'s `syntax`, as a tree of arguments.
//!
//! `[x]` is optional, `<x|y>` is a choice, `x [x ...]` repeats, and a word without a lower-case
//! letter is a keyword. Within brackets `|` separates sequences; outside them, single words.

use std::iter::Peekable;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument {
    pub shape: Shape,
    pub optional: bool,
    pub repeats: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    Keyword(&'static str),
    /// Stands for a value, and names it.
    Placeholder(&'static str),
    Choice(Vec<Argument>),
    Sequence(Vec<Argument>),
}

impl From<Shape> for Argument {
    fn from(shape: Shape) -> Self {
        Self { shape, optional: false, repeats: false }
    }
}

const PUNCTUATION: [char; 5] = ['[', ']', '<', '>', '|'];

/// `None` if the brackets do not match.
pub fn parse(syntax: &'static str) -> Option<Vec<Argument>> {
    let pieces = syntax.split_whitespace().flat_map(|word| word.split_inclusive(PUNCTUATION));
    let tokens = pieces.flat_map(|piece| {
        let (word, mark) = piece.split_at(piece.trim_end_matches(PUNCTUATION).len());
        [word, mark]
    });
    let mut tokens = tokens.filter(|token| !token.is_empty()).peekable();
    let mut arguments = sequence(&mut tokens)?;
    while tokens.next_if_eq(&"|").is_some() {
        let left = arguments.pop()?;
        let mut rest = sequence(&mut tokens)?.into_iter();
        let mut choices = match left.shape {
            Shape::Choice(choices) if !left.optional => choices,
            _ => vec![left],
        };
        choices.push(rest.next()?);
        arguments.push(Shape::Choice(choices).into());
        arguments.extend(rest);
    }
    tokens.next().is_none().then_some(arguments)
}

/// Reads up to a `|`, a closing bracket or the end.
fn sequence(tokens: &mut Peekable<impl Iterator<Item = &'static str>>) -> Option<Vec<Argument>> {
    let mut arguments: Vec<Argument> = Vec::new();
    while let Some(token) = tokens.next_if(|token| !matches!(*token, "|" | "]" | ">")) {
        let argument = match token {
            "..." => Argument { repeats: true, ..join(std::mem::take(&mut arguments))? },
            "<" => choice(tokens, ">")?,
            "[" => Argument { optional: true, ..choice(tokens, "]")? },
            word if word.contains(char::is_lowercase) => Shape::Placeholder(word).into(),
            word => Shape::Keyword(word).into(),
        };
        let once = match &argument.shape {
            Shape::Sequence(parts) => parts.clone(),
            shape => vec![shape.clone().into()],
        };
        if argument.optional && argument.repeats && arguments.ends_with(&once) {
            arguments.truncate(arguments.len() - once.len());
            arguments.push(Argument { optional: false, ..argument });
        } else {
            arguments.push(argument);
        }
    }
    Some(arguments)
}

fn choice(
    tokens: &mut Peekable<impl Iterator<Item = &'static str>>,
    closing: &'static str,
) -> Option<Argument> {
    let mut choices = vec![join(sequence(tokens)?)?];
    while tokens.next_if_eq(&"|").is_some() {
        choices.push(join(sequence(tokens)?)?);
    }
    tokens.next_if_eq(&closing)?;
    if choices.len() == 1 { choices.pop() } else { Some(Shape::Choice(choices).into()) }
}

fn join(mut arguments: Vec<Argument>) -> Option<Argument> {
    if arguments.len() > 1 { Some(Shape::Sequence(arguments).into()) } else { arguments.pop() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn show(arguments: &[Argument], separator: &str) -> String {
        let shown = arguments.iter().map(|argument| {
            let shape = match &argument.shape {
                Shape::Keyword(word) => format!("'{word}'"),
                Shape::Placeholder(word) => (*word).into(),
                Shape::Choice(choices) => format!("({})", show(choices, " / ")),
                Shape::Sequence(parts) => format!("({})", show(parts, " ")),
            };
            shape + ["", "+", "?", "*"][2 * argument.optional as usize + argument.repeats as usize]
        });
        shown.collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn each_notation_is_understood() {
        for (syntax, expected) in [
            ("key field value [field value ...]", "key (field value)+"),
            ("key [EX seconds|KEEPTTL] [arg ...]", "key (('EX' seconds) / 'KEEPTTL')? arg*"),
            ("key M|KM|FT radius", "key ('M' / 'KM' / 'FT') radius"),
            ("[GET pattern [GET pattern ...]]", "('GET' pattern)*"),
            (
                "[<MAXLEN|MINID> [=|~] n] <*|id>",
                "(('MAXLEN' / 'MINID') ('=' / '~')? n)? ('*' / id)",
            ),
        ] {
            assert_eq!(show(&parse(syntax).unwrap(), " "), expected);
        }
        assert_eq!([parse("[a"), parse("a]"), parse("<a]"), parse("|a")], [None, None, None, None]);
    }
}
