//! The words that describe a user, and what can be wrong with one.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
    #[error("Unmatched parenthesis in acl selector")]
    Unmatched,
}

/// A rule that could not be applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BadRule {
    pub rule: Vec<u8>,
    pub error: RuleError,
}

impl BadRule {
    /// For a log. A word that is no known kind of rule may be a password that lacks its `>`.
    pub(crate) fn without_secrets(&self, words: &[impl AsRef<[u8]>]) -> String {
        match self.rule.first() {
            Some(b'+' | b'-' | b'~' | b'%' | b'&') => {
                format!("rule '{}': {}", self.rule.escape_ascii(), self.error)
            }
            _ => {
                let first = self.rule.split(|byte| *byte == b' ').next();
                let number = 1 + words.iter().take_while(|it| Some(it.as_ref()) != first).count();
                format!(
                    "rule number {number} (not shown, in case it is a password): {}",
                    self.error
                )
            }
        }
    }
}

/// Makes one rule of the words from a `(` to its `)`.
pub(crate) fn join_selectors(words: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, BadRule> {
    let mut rules = Vec::new();
    let mut words = words.iter().map(AsRef::as_ref);
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            let unmatched = || BadRule { rule: first.to_vec(), error: RuleError::Unmatched };
            rule.push(b' ');
            rule.extend(words.next().ok_or_else(unmatched)?);
        }
        rules.push(rule);
    }
    Ok(rules)
}

/// Names and patterns are written between spaces, so they cannot contain any.
pub(crate) fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b'\t'..=b'\r' | b' '))
}
