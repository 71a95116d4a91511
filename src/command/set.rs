//! Sets.

use super::arg::{self, ScanOptions};
use super::sample::{self, Population};
use super::{
    Access, Context, Error, Flags as F, Growth, INSPECTS_KEY, Keys, READS_KEY, Result, Spec,
    UPDATES_KEY, WRITES_KEY,
};
use crate::config::{EventClasses, Settings};
use crate::resp::{Reply, parse_int};
use crate::store::{Set, Text};

const READS_ALL: &[Keys] = &[Keys::range(1, -1, 1, Access::READ)];
const STORES: &[Keys] = &[Keys::at(1, Access::WRITE), Keys::range(2, -1, 1, Access::READ)];

pub(super) const COMMANDS: &[Spec] = &[
    Spec::new("sadd", -3, sadd).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(WRITES_KEY).doc(
        "1.0.0",
        "key member [member ...]",
        "Adds members to a set.",
    ),
    Spec::new("srem", -3, srem).flags(&[F::WRITE, F::FAST]).keys(WRITES_KEY).doc(
        "1.0.0",
        "key member [member ...]",
        "Removes members from a set.",
    ),
    Spec::new("smove", 4, smove)
        .flags(&[F::WRITE, F::FAST])
        .keys(&[Keys::at(1, Access::READ_WRITE), Keys::at(2, Access::WRITE)])
        .doc(
            "1.0.0",
            "source destination member",
            "Takes a member out of one set and puts it in another.",
        ),
    Spec::new("spop", -2, spop)
        .flags(&[F::WRITE, F::FAST])
        .keys(UPDATES_KEY)
        .rehearsed_if(|args| args.len() > 3)
        .doc("1.0.0", "key [count]", "Removes random members and gives them."),
    Spec::new("scard", 2, scard).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc(
        "1.0.0",
        "key",
        "Counts a set's members.",
    ),
    Spec::new("sismember", 3, sismember).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc(
        "1.0.0",
        "key member",
        "Tells whether a set has a member.",
    ),
    Spec::new("smismember", -3, smismember).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc(
        "6.2.0",
        "key member [member ...]",
        "Tells which of these members a set has.",
    ),
    Spec::new("smembers", 2, smembers).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "1.0.0",
        "key",
        "Gives all of a set's members.",
    ),
    Spec::new("srandmember", -2, srandmember).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "1.0.0",
        "key [count]",
        "Gives random members, with repeats if the count is negative.",
    ),
    Spec::new("sscan", -3, sscan).flags(&[F::READONLY]).keys(READS_KEY).doc(
        "2.8.0",
        "key cursor [MATCH pattern] [COUNT count]",
        "Walks a set a few members at a time.",
    ),
    Spec::new("sinter", -2, sinter).flags(&[F::READONLY]).keys(READS_ALL).doc(
        "1.0.0",
        "key [key ...]",
        "Gives the members that all the sets have.",
    ),
    Spec::new("sintercard", -3, sintercard)
        .flags(&[F::READONLY])
        .keys(&[Keys::counted(1, Access::READ)])
        .doc(
            "7.0.0",
            "numkeys key [key ...] [LIMIT limit]",
            "Counts the members that all the sets have.",
        ),
    Spec::new("sinterstore", -3, |cx, args, reply| {
        store(cx, args, reply, intersection, "sinterstore")
    })
    .flags(&[F::WRITE, F::DENYOOM])
    .growth(Growth::Unknown)
    .keys(STORES)
    .doc("1.0.0", "destination key [key ...]", "Stores the members that all the sets have."),
    Spec::new("sunion", -2, |cx, args, reply| combine(cx, args, reply, union))
        .flags(&[F::READONLY])
        .keys(READS_ALL)
        .doc("1.0.0", "key [key ...]", "Gives the members that any of the sets has."),
    Spec::new("sunionstore", -3, |cx, args, reply| store(cx, args, reply, union, "sunionstore"))
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::Unknown)
        .keys(STORES)
        .doc("1.0.0", "destination key [key ...]", "Stores the members that any of the sets has."),
    Spec::new("sdiff", -2, |cx, args, reply| combine(cx, args, reply, difference))
        .flags(&[F::READONLY])
        .keys(READS_ALL)
        .doc("1.0.0", "key [key ...]", "Gives the members that only the first set has."),
    Spec::new("sdiffstore", -3, |cx, args, reply| store(cx, args, reply, difference, "sdiffstore"))
        .flags(&[F::WRITE, F::DENYOOM])
        .growth(Growth::Unknown)
        .keys(STORES)
        .doc(
            "1.0.0",
            "destination key [key ...]",
            "Stores the members that only the first set has.",
        ),
];

/// How many of `SPOP`'s members one logged `SREM` names.
const SREM_BATCH: usize = 1024;

/// Makes one set of several, among which an absent one is `None`.
type Operation = fn(&[Option<&Set>], &Settings) -> Set;

impl<'a> Population for &'a Set {
    type Element = Text<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn all(&self) -> impl Iterator<Item = Text<'a>> {
        self.iter()
    }

    fn draw(&self) -> Option<Text<'a>> {
        self.random()
    }

    fn draws_quickly(&self) -> bool {
        !self.is_small()
    }

    fn name(member: &Self::Element) -> &[u8] {
        member
    }
}

fn sadd(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(add(cx, args[1], &args[2..])?);
    Ok(())
}

fn srem(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(remove(cx, args[1], &args[2..], "srem")?);
    Ok(())
}

fn add(cx: &mut Context, key: &[u8], members: &[&[u8]]) -> Result<usize> {
    let settings = cx.settings;
    let set = cx.write_or_create::<Set>(key)?;
    let added = members.iter().filter(|member| set.insert(member, settings)).count();
    if added > 0 {
        cx.changed(key, EventClasses::SET, "sadd");
    }
    Ok(added)
}

fn remove(cx: &mut Context, key: &[u8], members: &[&[u8]], event: &str) -> Result<usize> {
    let Some(set) = cx.write::<Set>(key)? else { return Ok(0) };
    let removed = members.iter().filter(|member| set.remove(member)).count();
    let emptied = set.is_empty();
    if removed > 0 {
        cx.shrank(key, EventClasses::SET, event, emptied);
    }
    Ok(removed)
}

fn smove(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let source = args[1];
    let destination = args[2];
    let member = &args[3..];
    let found = cx.find_as::<Set>(source)?.map(|set| set.contains(member[0]));
    if found.is_some() {
        cx.find_as::<Set>(destination)?;
    }
    if found == Some(true) && source != destination {
        remove(cx, source, member, "srem")?;
        add(cx, destination, member)?;
    }
    reply.int(found.unwrap_or(false).into());
    Ok(())
}

fn spop(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    match *args {
        [_, key] => pop_one(cx, key, reply),
        [_, key, count] => pop_many(cx, key, arg::count(count)?, reply),
        _ => Err(Error::SYNTAX),
    }
}

fn pop_one(cx: &mut Context, key: &[u8], reply: &mut Reply) -> Result<()> {
    let popped = cx.write::<Set>(key)?.and_then(|set| {
        let member = set.random()?.into_owned();
        set.remove(&member);
        Some((member, set.is_empty()))
    });
    reply.bulk_or_null(popped.as_ref().map(|(member, _)| member));
    if let Some((member, emptied)) = popped {
        cx.log_as(&[b"SREM", key, &member]);
        cx.shrank(key, EventClasses::SET, "spop", emptied);
    }
    Ok(())
}

fn pop_many(cx: &mut Context, key: &[u8], count: usize, reply: &mut Reply) -> Result<()> {
    let Some(set) = cx.find_as::<Set>(key)?.filter(|_| count > 0) else {
        reply.set(0);
        return Ok(());
    };
    if count >= set.len() {
        reply_members(set, reply);
        cx.log_as(&[b"DEL", key]);
        cx.shrank(key, EventClasses::SET, "spop", true);
        return Ok(());
    }
    let chosen: Vec<_> = sample::distinct(&set, count).into_iter().map(Text::into_owned).collect();
    let members: Vec<&[u8]> = chosen.iter().map(|member| &**member).collect();
    reply.set(members.len());
    for member in members.iter() {
        reply.bulk(member);
    }
    for batch in members.chunks(SREM_BATCH) {
        cx.log_as(&[&[b"SREM", key], batch].concat());
    }
    remove(cx, key, &members, "spop").map(drop)
}

fn scard(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.read::<Set>(args[1])?.map_or(0, Set::len));
    Ok(())
}

fn sismember(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.int(cx.read::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])).into());
    Ok(())
}

fn smismember(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let set = cx.read::<Set>(args[1])?;
    reply.array(args.len() - 2);
    for member in &args[2..] {
        reply.int(set.is_some_and(|set| set.contains(member)).into());
    }
    Ok(())
}

fn smembers(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply_members(cx.read(args[1])?.unwrap_or(&Set::default()), reply);
    Ok(())
}

fn reply_members(set: &Set, reply: &mut Reply) {
    reply.set(set.len());
    set.for_each(|member| reply.bulk(member));
}

fn srandmember(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    match *args {
        [_, key] => reply.bulk_or_null(cx.read::<Set>(key)?.and_then(Set::random)),
        [_, key, count] => {
            let count = sample::parse_count(count)?;
            let empty = Set::default();
            let set = cx.read(key)?.unwrap_or(&empty);
            sample::reply_with(&set, count, 1, reply, |reply, member| reply.bulk(member))?;
        }
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn sscan(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let cursor = arg::cursor(args[2])?;
    let mut members = Vec::new();
    let mut next = 0;
    if let Some(set) = cx.read::<Set>(args[1])? {
        let options = ScanOptions::parse(&args[3..], |word, _| match word {
            "NOVALUES" => Err(Error::new("ERR NOVALUES option can only be used in HSCAN")),
            _ => Err(Error::SYNTAX),
        })?;
        next = set.scan(cursor, options.count, |member| members.push(member));
        members.retain(|member| options.matches(member));
    }
    reply.array(2);
    reply.bulk_int(next);
    reply.bulks(members);
    Ok(())
}

fn sinter(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let sets = read_all(cx, &args[1..])?;
    let start = reply.mark();
    let count = common_members(&sets).map(|member| reply.bulk(member)).count();
    reply.insert(start, |reply| reply.set(count));
    Ok(())
}

fn sintercard(cx: &mut Context, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let natural = |arg| parse_int(arg).and_then(|number| usize::try_from(number).ok());
    let count = natural(args[1]).filter(|&count| count > 0);
    let count = count.ok_or(Error::new("ERR numkeys should be greater than 0"))?;
    let (keys, options) = (args[2..].split_at_checked(count))
        .ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    let mut limit = 0;
    for option in options.chunks(2) {
        limit = match *option {
            [word, value] if arg::is(word, "LIMIT") => {
                natural(value).ok_or(Error::new("ERR LIMIT can't be negative"))?
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    let limit = if limit == 0 { usize::MAX } else { limit };
    reply.count(common_members(&read_all(cx, keys)?).take(limit).count());
    Ok(())
}

fn combine(
    cx: &mut Context,
    args: &[&[u8]],
    reply: &mut Reply,
    operation: Operation,
) -> Result<()> {
    let settings = cx.settings;
    let result = operation(&read_all(cx, &args[1..])?, settings);
    reply_members(&result, reply);
    Ok(())
}

fn store(
    cx: &mut Context,
    args: &[&[u8]],
    reply: &mut Reply,
    operation: Operation,
    event: &str,
) -> Result<()> {
    let destination = args[1];
    let settings = cx.settings;
    let result = operation(&read_all(cx, &args[2..])?, settings);
    reply.count(result.len());
    cx.store_result(destination, (!result.is_empty()).then_some(result), EventClasses::SET, event);
    Ok(())
}

fn read_all<'a>(cx: &'a mut Context, keys: &[&[u8]]) -> Result<Vec<Option<&'a Set>>> {
    for key in keys {
        cx.read::<Set>(key)?;
    }
    keys.iter().map(|key| cx.peek_as(key)).collect()
}

/// Walks the smallest set, and asks the others from the smallest up.
fn common_members<'a>(sets: &[Option<&'a Set>]) -> impl Iterator<Item = Text<'a>> + use<'a> {
    let mut sets: Vec<_> = sets.iter().copied().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn intersection(sets: &[Option<&Set>], settings: &Settings) -> Set {
    collect(common_members(sets), settings)
}

fn union(sets: &[Option<&Set>], settings: &Settings) -> Set {
    collect(sets.iter().flatten().flat_map(|set| set.iter()), settings)
}

fn difference(sets: &[Option<&Set>], settings: &Settings) -> Set {
    let [Some(first), others @ ..] = sets else { return Set::default() };
    let others = || others.iter().flatten();
    // Either ask the others about each member of the first, or take each of theirs out of a copy.
    let asking = first.len() * others().count();
    let taking = others().map(|set| set.len()).sum::<usize>();
    if asking / 2 <= first.len() + taking {
        return collect(
            first.iter().filter(|member| !others().any(|set| set.contains(member))),
            settings,
        );
    }
    let mut rest = Set::clone(first);
    for set in others() {
        set.for_each(|member| _ = rest.remove(member));
    }
    rest
}

fn collect<'a>(members: impl Iterator<Item = Text<'a>>, settings: &Settings) -> Set {
    let mut set = Set::default();
    for member in members {
        _ = set.insert(&member, settings);
    }
    set
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::testing::Bench;

    fn numbers(words: &str) -> Vec<u32> {
        words.split(' ').filter_map(|word| word.parse().ok()).collect()
    }

    fn fill(bench: &mut Bench, key: &str, members: impl Iterator<Item = u32>) {
        for member in members {
            _ = bench.run(&format!("SADD {key} {member}"));
        }
    }

    #[test]
    fn popping_is_logged_as_what_was_popped() {
        let mut bench = Bench::default();
        fill(&mut bench, "s", 0..3000);
        for command in ["SPOP s", "SPOP s 5", "SPOP s 2000"] {
            let popped = numbers(&bench.run(command));
            assert!(bench.logged().starts_with("SREM s "));
            assert_eq!(numbers(&bench.logged()), popped);
        }
        assert_eq!(numbers(&bench.run("SPOP s 994")).len(), 994);
        assert_eq!((bench.logged(), bench.run("SCARD s")), ("DEL s".into(), ":0".into()));
    }

    #[test]
    fn a_sample_has_the_size_asked_for_and_reaches_every_member() {
        for size in [30, 600] {
            let mut bench = Bench::default();
            let mut seen = BTreeSet::new();
            fill(&mut bench, "s", 0..size);
            fastrand::seed(1);
            for count in [size / 4, size / 2].repeat(30) {
                let sample =
                    BTreeSet::from_iter(numbers(&bench.run(&format!("SRANDMEMBER s {count}"))));
                assert_eq!(sample.len(), count as usize);
                seen.extend(sample);
            }
            assert_eq!(seen.len(), size as usize);
            assert_eq!(numbers(&bench.run("SRANDMEMBER s -1000")).len(), 1000);
            assert!(
                bench
                    .run("SRANDMEMBER s -9223372036854775807")
                    .starts_with("-ERR value is out of range")
            );
        }
    }

    #[test]
    fn both_ways_to_a_difference_agree() {
        let mut bench = Bench::default();
        fill(&mut bench, "all", 0..100);
        fill(&mut bench, "few", 0..3);
        for others in ["few", "few few few absent few few few"] {
            assert_eq!(numbers(&bench.run(&format!("SDIFF all {others}"))), Vec::from_iter(3..100));
        }
    }
}
