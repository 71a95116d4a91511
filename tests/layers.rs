//! The maps at the top of `lib.rs` and of some modules are true: each part uses only those before it.

use std::fs;
use std::path::{Path, PathBuf};

/// A module whose map is checked.
struct Layered {
    /// The file with the map, from `src`.
    map: &'static str,
    /// The module's path, from the crate.
    path: &'static [&'static str],
}

const LAYERED: [Layered; 3] = [
    Layered { map: "lib.rs", path: &[] },
    Layered { map: "server/mod.rs", path: &["server"] },
    Layered { map: "command/script/mod.rs", path: &["command", "script"] },
];

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The names in the first column of the table in a file's opening comment.
fn parts_in_map(source: &str) -> Vec<&str> {
    let cells = source.lines().filter_map(|line| line.strip_prefix("//! | ")?.split('|').next());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect()
}

fn declared_modules(source: &str) -> Vec<&str> {
    let declarations = source.lines().filter_map(|line| line.strip_suffix(';')?.split_once("mod "));
    declarations.map(|(_, name)| name).collect()
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

fn module_of(file: &Path) -> Vec<String> {
    let relative = file.strip_prefix(source_root()).unwrap().with_extension("");
    let names = relative.iter().map(|name| name.to_str().unwrap().to_owned());
    names.filter(|name| name != "mod").collect()
}

/// Words, `::` and single marks, without the comments.
fn tokens(source: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    for line in source.lines().filter(|line| !line.trim_start().starts_with("//")) {
        let mut rest = line.trim_start();
        while let Some(first) = rest.chars().next() {
            let word = rest.find(|it: char| !it.is_alphanumeric() && it != '_');
            let len = match word.unwrap_or(rest.len()) {
                0 if rest.starts_with("::") => 2,
                0 => first.len_utf8(),
                len => len,
            };
            tokens.push(&rest[..len]);
            rest = rest[len..].trim_start();
        }
    }
    tokens
}

/// Adds the paths of the `use` tree or plain path at the front of `tokens`, which begins in `module`.
fn read_tree(tokens: &mut &[&str], mut module: Vec<String>, paths: &mut Vec<Vec<String>>) {
    loop {
        match *tokens.split_off_first().unwrap() {
            "{" => {
                while tokens[0] != "}" {
                    read_tree(tokens, module.clone(), paths);
                    while !matches!(tokens[0], "," | "}") {
                        tokens.split_off_first();
                    }
                    if tokens[0] == "," {
                        tokens.split_off_first();
                    }
                }
                tokens.split_off_first();
                return;
            }
            "crate" => module.clear(),
            "super" => _ = module.pop(),
            "self" => {}
            name => module.push(name.to_owned()),
        }
        if tokens.first() != Some(&"::") {
            return paths.push(module);
        }
        tokens.split_off_first();
    }
}

/// Every path in `source` that begins with `crate` or `super`, made absolute.
fn paths_used(source: &str, module: &[String]) -> Vec<Vec<String>> {
    let tokens = tokens(source);
    let mut rest = tokens.as_slice();
    let mut module = module.to_vec();
    let mut paths = Vec::new();
    while !rest.is_empty() {
        match rest {
            ["crate" | "super", "::", ..] => read_tree(&mut rest, module.clone(), &mut paths),
            // Such a module is always the last thing in its file.
            ["mod", "tests", "{", after @ ..] => {
                module.push("tests".into());
                rest = after;
            }
            _ => rest = &rest[1..],
        }
    }
    paths
}

/// The parts that `module` uses although they come after its own.
fn backward_uses<'a>(
    parent: &[&str],
    order: &[&'a str],
    module: &[String],
    source: &str,
) -> Vec<&'a str> {
    let rank = |path: &[String]| {
        let (name, start) = path.get(..=parent.len())?.split_last()?;
        order.iter().position(|part| start == parent && part == name)
    };
    let Some(own) = rank(module) else { return Vec::new() };
    let used = paths_used(source, module).into_iter().filter_map(|path| rank(&path));
    used.filter(|used| *used > own).map(|used| order[used]).collect()
}

#[test]
fn each_part_uses_only_those_before_it() {
    let mut faults = Vec::new();
    for Layered { map, path } in LAYERED {
        let map = fs::read_to_string(source_root().join(map)).unwrap();
        let order = parts_in_map(&map);
        for file in rust_files(&source_root()) {
            let source = fs::read_to_string(&file).unwrap();
            for part in backward_uses(path, &order, &module_of(&file), &source) {
                faults.push(format!("{} uses {part}", file.display()));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn each_map_names_all_the_parts() {
    for Layered { map, .. } in LAYERED {
        let source = fs::read_to_string(source_root().join(map)).unwrap();
        let mut mapped = parts_in_map(&source);
        mapped.sort_unstable();
        assert_eq!(mapped, declared_modules(&source), "{map}");
    }
}

#[test]
fn a_backward_use_is_found_however_it_is_spelt() {
    let module = ["server", "conn", "table"].map(String::from);
    let found = |source| backward_uses(&["server"], &["policy", "conn", "exec"], &module, source);
    for source in [
        "use crate::server::exec::Executor;",
        "use crate::{net::{self, Ring as R}, server::{policy, exec}};",
        "use super::super::{\n    exec,\n};",
        "fn run(_: &crate::server::exec::Executor) {}",
    ] {
        assert_eq!(found(source), ["exec"], "{source}");
    }
    assert!(
        found("use super::exec;\nuse crate::server::policy;\n// crate::server::exec").is_empty()
    );
}
