//! The users that the settings declare: by `requirepass`, `user` lines or an ACL file.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::rule::join_selectors;
use super::{User, Users, Vocabulary, is_one_word};
use crate::config::{self, Settings};

type Declared = BTreeMap<Vec<u8>, User>;

/// With the default user, whose password is `requirepass` unless a line declares it.
pub(crate) fn configured_users(
    vocabulary: Vocabulary<'_>,
    settings: &Settings,
) -> Result<Vec<User>, String> {
    let mut users = match (&settings.aclfile, settings.users.as_slice()) {
        (Some(path), []) => load(vocabulary, path)?,
        (None, lines) => from_config_lines(vocabulary, lines)?,
        (Some(_), _) => {
            return Err(
                "Users are declared both in the config file and by aclfile. Use only one".into()
            );
        }
    };
    users.entry(User::DEFAULT_NAME.into()).or_insert_with(|| implied_default(settings));
    Ok(users.into_values().collect())
}

fn implied_default(settings: &Settings) -> User {
    User::open_default().with_only_password(&settings.requirepass)
}

/// The words of the `user` lines with which a config file gives these users.
pub(crate) fn config_lines(users: &Users, settings: &Settings) -> Vec<Vec<Vec<u8>>> {
    if settings.aclfile.is_some() {
        return Vec::new();
    }
    // A needless line for the default user would silently override a later edit of `requirepass`.
    let was_declared = settings.users.iter().any(|words| words[0] == User::DEFAULT_NAME);
    let implied = (!was_declared).then(|| implied_default(settings).describe());
    users.iter().map(User::describe).filter(|words| Some(words) != implied.as_ref()).collect()
}

/// The last line about a user counts, so that a file can override one that it includes.
fn from_config_lines(
    vocabulary: Vocabulary<'_>,
    lines: &[Vec<Vec<u8>>],
) -> Result<Declared, String> {
    let mut users = Declared::new();
    for (name, rules) in lines.iter().filter_map(|words| words.split_first()) {
        if users.insert(name.clone(), declare(vocabulary, name, rules)?).is_some() {
            tracing::warn!(
                "User '{}' is declared again; the last line counts",
                name.escape_ascii()
            );
        }
    }
    Ok(users)
}

fn load(vocabulary: Vocabulary<'_>, path: &Path) -> Result<Declared, String> {
    let text = config::read_text(path).map_err(|error| {
        format!("Error loading ACLs, opening file '{}': {error}", path.display())
    })?;
    let mut users = Declared::new();
    for (index, line) in config::lines(&text).enumerate() {
        let at = |problem: &str| format!("{}:{}: {problem}", path.display(), index + 1);
        let oddity = config::oddity(line);
        let fail =
            |problem: &str| at(problem) + &oddity.map_or(String::new(), |it| format!(" ({it})"));
        match words_of(line)[..] {
            [] | [[b'#', ..], ..] => {}
            [keyword, name, ref rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                let user = declare(vocabulary, name, rules).map_err(|problem| fail(&problem))?;
                if let Some(oddity) = &oddity {
                    tracing::warn!("{}", at(oddity));
                }
                if users.insert(name.into(), user).is_some() {
                    return Err(fail(&format!("Duplicate user '{}' found", name.escape_ascii())));
                }
            }
            _ => return Err(fail("a line should start with 'user' and the user's name")),
        }
    }
    if users.is_empty() {
        tracing::warn!("The ACL file {} declares no user", path.display());
    }
    Ok(users)
}

fn words_of(line: &[u8]) -> Vec<&[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()).collect()
}

fn declare(
    vocabulary: Vocabulary<'_>,
    name: &[u8],
    rules: &[impl AsRef<[u8]>],
) -> Result<User, String> {
    let shown = name.escape_ascii();
    if name.is_empty() || !is_one_word(name) {
        return Err(format!(
            "The user name '{shown}' is empty, or contains spaces or null characters"
        ));
    }
    let user = User::new(name, vocabulary.all_channels).with_rules(vocabulary, rules);
    user.map_err(|bad| {
        format!("Error in the declaration of user '{shown}', in {}", bad.without_secrets(rules))
    })
}

/// Writes nothing unless the file will give the same users again.
pub(crate) fn save(path: &Path, users: &Users) -> io::Result<()> {
    let mut text = Vec::new();
    for user in users.iter() {
        let line = user.line();
        // The format has no quotes, so a word that ends in `)` ends its selector.
        if join_selectors(&words_of(&line)[2..]).as_deref() != Ok(&user.describe()[1..]) {
            return Err(io::Error::other(format!(
                "a selector of user '{}' has a rule that ends in ')', which an ACL file cannot hold",
                user.name.escape_ascii()
            )));
        }
        text.extend(line.iter().chain(b"\n"));
    }
    crate::disk::replace_file(path, &text)
}
