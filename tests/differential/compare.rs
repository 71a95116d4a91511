//! When two replies count as the same: always exactly, except for order that is unspecified,
//! chance, the clock, and prose.

use crate::generate::Step;
use crate::support::Value;

/// How far the clocks of two servers may have moved apart while they ran one episode.
const CLOCK_SECONDS: i64 = 120;

/// What `XINFO` says about time or about Redis's data structure.
const VOLATILE_FIELDS: [&str; 6] =
    ["idle", "inactive", "seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"];

pub fn same_reply(step: &Step, ours: &Value, theirs: &Value) -> bool {
    let ours = canonical(step, ours.clone());
    let theirs = canonical(step, theirs.clone());
    match step.command.name {
        "ttl" | "httl" | "expiretime" | "hexpiretime" => close(&ours, &theirs, CLOCK_SECONDS),
        "pttl" | "hpttl" | "pexpiretime" | "hpexpiretime" => {
            close(&ours, &theirs, CLOCK_SECONDS * 1000)
        }
        _ => ours == theirs,
    }
}

fn close(ours: &Value, theirs: &Value, tolerance: i64) -> bool {
    match (ours, theirs) {
        (Value::Int(a @ 1..), Value::Int(b @ 1..)) => (a - b).abs() <= tolerance,
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| close(a, b, tolerance))
        }
        _ => ours == theirs,
    }
}

fn canonical(step: &Step, mut reply: Value) -> Value {
    if let Value::Error(text) = reply {
        // Valkey has taken the name out of its messages, and Headrace cuts long quotations short.
        return Value::Error(text.trim_end().replace("Redis ", "").chars().take(128).collect());
    }
    match step.command.name {
        "smembers" | "sinter" | "sunion" | "sdiff" | "keys" | "hkeys" | "hvals"
        | "function|list" => sort(&mut reply, 1),
        "hgetall" => sort(&mut reply, 2),
        "scan" | "sscan" | "hscan" | "zscan" => canonical_scan(step, &mut reply),
        "spop" | "srandmember" | "hrandfield" | "zrandmember" | "randomkey" | "dump"
        | "object|refcount" | "object|idletime" => keep_shape(&mut reply),
        "xpending" => children(&mut reply)
            .into_iter()
            .filter_map(|entry| children(entry).into_iter().nth(2))
            .for_each(keep_shape),
        "xinfo|stream" | "xinfo|consumers" => hide_volatile(&mut reply),
        name if name.ends_with("|help") => {
            reply = Value::Bool(reply.as_items().is_some_and(|lines| lines.len() > 2))
        }
        _ => {}
    }
    reply
}

fn children(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Array(items) | Value::Set(items) => items.iter_mut().collect(),
        Value::Map(pairs) => pairs.iter_mut().flat_map(|(name, value)| [name, value]).collect(),
        _ => Vec::new(),
    }
}

/// Sorts elements that take `width` items each.
fn sort(value: &mut Value, width: usize) {
    let mut items = children(value);
    let copies: Vec<Value> = items.iter().map(|item| (**item).clone()).collect();
    let mut elements: Vec<_> = copies.chunks(width).collect();
    elements.sort_by_cached_key(|element| format!("{element:?}"));
    for (item, sorted) in items.iter_mut().zip(elements.concat()) {
        **item = sorted;
    }
}

fn keep_shape(value: &mut Value) {
    match value {
        Value::Bulk(bytes) => bytes.clear(),
        Value::Double(digits) => digits.clear(),
        Value::Int(number) => *number = 0,
        _ => children(value).into_iter().for_each(keep_shape),
    }
}

/// Only a walk that is over in one call has a specified result.
fn canonical_scan(step: &Step, reply: &mut Value) {
    let name = step.command.name;
    let cursor = &step.args[if name == "scan" { 1 } else { 2 }];
    let is_whole = cursor == b"0" && step.args.ends_with(&["COUNT".into(), "1000".into()]);
    let is_paired =
        matches!(name, "hscan" | "zscan") && !step.has("NOVALUES") && !step.has("NOSCORES");
    match &mut children(reply)[..] {
        [_, found] if is_whole => sort(found, 1 + usize::from(is_paired)),
        [Value::Bulk(cursor), Value::Array(found)] => _ = (cursor.clear(), found.clear()),
        _ => {}
    }
}

fn hide_volatile(value: &mut Value) {
    const YEAR_2001: i64 = 1_000_000_000_000;
    if let Value::Int(time @ YEAR_2001..) = value {
        *time = YEAR_2001;
    }
    let mut is_volatile = false;
    for item in children(value) {
        if is_volatile {
            keep_shape(item)
        } else {
            hide_volatile(item)
        }
        is_volatile = VOLATILE_FIELDS.iter().any(|name| item == name);
    }
}
