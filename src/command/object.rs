//! `OBJECT` and `MEMORY USAGE`: how a key is kept. None of them counts as an access.

use super::{Access, Context, Error, Flags as F, Keys, Result, Spec, arg, eviction};
use crate::resp::{Reply, parse_int};
use crate::store::{Entry, ValueRef, footprint};

const KEY: &[Keys] = &[Keys::at(2, Access::empty())];

/// The longest string that Redis calls `embstr`.
const MAX_EMBEDDED: usize = 44;

pub(crate) const COMMANDS: &[Spec] = &[
    Spec::new("object|encoding", 3, encoding).flags(&[F::READONLY]).keys(KEY).doc(
        "2.2.3",
        "key",
        "Names the form in which a value is kept.",
    ),
    Spec::new("object|freq", 3, freq).flags(&[F::READONLY]).keys(KEY).doc(
        "4.0.0",
        "key",
        "Gives a key's logarithmic access counter, under an LFU policy.",
    ),
    Spec::new("object|idletime", 3, idletime).flags(&[F::READONLY]).keys(KEY).doc(
        "2.2.3",
        "key",
        "Gives the seconds since a key was used, under any other policy.",
    ),
    Spec::new("object|refcount", 3, refcount).flags(&[F::READONLY]).keys(KEY).doc(
        "2.2.3",
        "key",
        "Counts the keys that hold a value, which is always one.",
    ),
    Spec::new("object|help", 2, help).flags(&[F::LOADING, F::STALE]).doc(
        "6.2.0",
        "",
        "Lists the subcommands.",
    ),
];

pub(crate) const SERVER_COMMANDS: &[Spec] = &[Spec::new("memory|usage", -3, usage)
    .flags(&[F::READONLY])
    .keys(KEY)
    .doc("4.0.0", "key [SAMPLES count]", "Gives the bytes that a key and its value take.")];

/// What Redis calls the form that the value has.
pub(crate) fn encoding_of(entry: &Entry) -> &'static str {
    match entry.value() {
        ValueRef::String(text) if entry.is_inline() && parse_int(text).is_some() => "int",
        ValueRef::String(text) if entry.is_inline() && text.len() <= MAX_EMBEDDED => "embstr",
        ValueRef::String(_) => "raw",
        ValueRef::List(list) => list.encoding(),
        ValueRef::Set(set) => set.encoding(),
        ValueRef::SortedSet(set) => set.encoding(),
        ValueRef::Hash(hash) => hash.encoding(),
        ValueRef::Stream(_) => "stream",
    }
}

fn encoding(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.bulk_or_null(cx.inspect(args[2]).map(encoding_of));
    Ok(())
}

fn freq(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    match cx.inspect(args[2]).map(Entry::access) {
        None => reply.null(),
        Some(_) if !eviction::counts_frequency(cx.settings) => {
            return Err(untracked("is not selected, access frequency"));
        }
        Some(access) => reply.int(eviction::frequency(access, cx.settings, cx.now).into()),
    }
    Ok(())
}

fn idletime(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    match cx.inspect(args[2]).map(Entry::access) {
        None => reply.null(),
        Some(_) if eviction::counts_frequency(cx.settings) => {
            return Err(untracked("is selected, idle time"));
        }
        Some(access) => reply.int(eviction::idle_seconds(access, cx.now).into()),
    }
    Ok(())
}

fn untracked(why: &str) -> Error {
    Error::owned(format!(
        "ERR An LFU maxmemory policy {why} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust."
    ))
}

fn refcount(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    match cx.inspect(args[2]) {
        Some(_) => reply.int(1),
        None => reply.null(),
    }
    Ok(())
}

fn help(_: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    super::help::write("object", COMMANDS, reply);
    Ok(())
}

fn usage(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    // Values keep count of their size, so nothing needs sampling.
    for option in args[3..].chunks(2) {
        match option {
            [name, count] if arg::is(name, "SAMPLES") && arg::int(count)? >= 0 => {}
            _ => return Err(Error::SYNTAX),
        }
    }
    match cx.peek(args[2]) {
        // With its slot in the table.
        Some(entry) => reply.count(footprint(entry) + size_of::<Entry>()),
        None => reply.null(),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::command::testing::Bench;

    #[test]
    fn strings_have_the_encodings_of_redis() {
        let mut bench = Bench::default();
        for (command, encoding) in [
            ("SET k 12", "$3 int"),
            ("APPEND k 3", "$3 raw"),
            ("INCR k", "$3 int"),
            ("SET k 012", "$6 embstr"),
        ] {
            bench.run(command);
            assert_eq!(bench.run("OBJECT ENCODING k"), encoding, "{command}");
        }
    }

    #[test]
    fn only_a_use_of_the_value_resets_the_idle_time() {
        let mut bench = Bench::default();
        bench.run("SET k v");
        bench.now += 9000;
        for command in ["EXISTS k", "TYPE k", "TTL k", "MEMORY USAGE k", "OBJECT ENCODING k"] {
            bench.run(command);
            assert_eq!(bench.run("OBJECT IDLETIME k"), ":9", "{command}");
        }
        bench.run("TOUCH k");
        assert_eq!(bench.run("OBJECT IDLETIME k"), ":0");
    }
}
