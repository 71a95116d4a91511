//! Edits the few requests that would hurt a real server, or whose outcome depends on the clock.

use fastrand::Rng;

use crate::generate::Step;

fn number(arg: &[u8]) -> Option<i64> {
    str::from_utf8(arg).ok()?.parse().ok()
}

/// Nothing expires while a test looks at it, no reply is endless, and no outcome is unspecified.
pub fn make_lasting(step: &mut Step, rng: &mut Rng) {
    let name = step.command.name;
    if name.starts_with("sort") && step.has("BY") {
        // Neither ties among texts nor an unsorted set have a specified order.
        step.args.retain(|arg| !arg.eq_ignore_ascii_case(b"ALPHA"));
        let is_set = step.args[1].starts_with(b"set");
        for at in 1..step.args.len() {
            if is_set && step.args[at - 1].eq_ignore_ascii_case(b"BY") {
                step.args[at] = "weight_*".into();
            }
        }
    }
    if name.ends_with("bylex") || name == "zlexcount" || step.has("BYLEX") {
        // A range of names is specified only where all scores are equal.
        let source = step.args.get_mut(if name == "zrangestore" { 2 } else { 1 });
        if let Some(key) = source.filter(|key| key.starts_with(b"zset") || key.starts_with(b"geo"))
        {
            *key = "names".into();
        }
    }
    let is_word = |key: &Vec<u8>| key.iter().all(u8::is_ascii_alphabetic);
    if matches!(name, "hsetex" | "hgetex") && step.args.get(1).is_some_and(is_word) {
        // Valkey would take a key such as `XX` for an option.
        step.args[1] = "hash:3".into();
    }
    let takes_lifetime = matches!(
        name,
        "expire"
            | "pexpire"
            | "setex"
            | "psetex"
            | "hexpire"
            | "hpexpire"
            | "restore"
            | "restore-asking"
    );
    for at in 1..step.args.len() {
        let keyword = step.args[at - 1].to_ascii_uppercase();
        let is_lifetime = matches!(&keyword[..], b"EX" | b"PX") || at == 2 && takes_lifetime;
        step.args[at] = match number(&step.args[at]) {
            // Far from every other, so that GT and LT are no race either.
            Some(1..1_000_000_000_000) if is_lifetime => {
                format!("{}000000", rng.u32(1..100_000)).into()
            }
            Some(..-100) if matches!(name, "srandmember" | "hrandfield" | "zrandmember") => {
                "-100".into()
            }
            _ => continue,
        };
    }
}

/// Also, two servers that run it at different moments do the same.
pub fn make_repeatable(step: &mut Step, rng: &mut Rng) {
    make_lasting(step, rng);
    let name = step.command.name;
    if name == "hscan" && step.has("NOVALUES") && step.args.len() > 2 {
        // Only Valkey has the option, and only Redis takes a negative cursor.
        step.args[2] = "0".into();
    }
    if name.starts_with("restore")
        && step.args.get(2).is_some_and(|it| number(it) == Some(i64::MAX))
    {
        // A real server lets the sum wrap round.
        step.args[2] = "0".into();
    }
    if name.starts_with('h') && name.contains("expire") || matches!(name, "hsetex" | "hgetex") {
        // Valkey takes a field's expiry past the year 4199, and Redis and Headrace do not.
        for at in 2..step.args.len() {
            let keyword = step.args[at - 1].to_ascii_uppercase();
            let is_seconds = matches!(&keyword[..], b"EX" | b"EXAT")
                || at == 2 && matches!(name, "hexpire" | "hexpireat");
            let limit = if is_seconds { 60_000_000_000 } else { 60_000_000_000_000 };
            if number(&step.args[at]).is_some_and(|time| time > limit) {
                step.args[at] = (limit / 10).to_string().into();
            }
        }
    }
    if name.ends_with("scan") && rng.bool() {
        // Enough for the walk to end at once, wherever a server keeps its elements.
        step.args.extend(["COUNT".into(), "1000".into()]);
    }
    for at in 1..step.args.len() {
        let is_idle_time = at == 4 && matches!(name, "xclaim" | "xautoclaim")
            || step.args[at - 1].eq_ignore_ascii_case(b"IDLE");
        step.args[at] = match number(&step.args[at]) {
            Some(1..1_000_000) if is_idle_time => "0".into(),
            _ if name == "xadd" && step.args[at] == b"*" => "9-*".into(),
            _ => continue,
        };
    }
}
