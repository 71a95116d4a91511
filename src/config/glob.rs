//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`.

/// Takes time in proportion to the product of the lengths at worst, whatever the pattern.
pub(crate) fn matches(pattern: &[u8], text: &[u8], ignore_case: bool) -> bool {
    let mut pattern = pattern;
    let mut text = text;
    // Only the latest star ever needs to take more of the text.
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let Some((&byte, rest)) = text.split_first() {
        if let [b'*', after @ ..] = pattern {
            if after.is_empty() {
                return true;
            }
            pattern = after;
            retry = Some((after, rest));
        } else if let Some(after) = match_one(pattern, byte, ignore_case) {
            pattern = after;
            text = rest;
        } else if let Some((after_star, resume)) = retry {
            pattern = after_star;
            text = resume;
            retry = Some((after_star, resume.get(1..).unwrap_or_default()));
        } else {
            return false;
        }
    }
    pattern.iter().all(|it| *it == b'*')
}

/// The rest of the pattern, if its first item matches `byte`.
fn match_one(pattern: &[u8], byte: u8, ignore_case: bool) -> Option<&[u8]> {
    let fold = |it: u8| if ignore_case { it.to_ascii_lowercase() } else { it };
    let byte = fold(byte);
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            return (fold(*literal) == byte).then_some(rest);
        }
    };
    let mut found = false;
    loop {
        let (from, to, rest) = match class {
            [b'\\', only, rest @ ..] => (only, only, rest),
            [b']', rest @ ..] | rest @ [] => return (found != negated).then_some(rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [only, rest @ ..] => (only, only, rest),
        };
        found |= (fold(*from)..=fold(*to)).contains(&byte);
        class = rest;
    }
}
