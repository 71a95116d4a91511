//! The declarations of the sorted set commands.

use super::{algebra, members, pop, range};
use crate::command::{
    Access, Flags as F, Floats, Growth, INSPECTS_KEY, Keys, READS_KEY, Spec, UPDATES_KEY,
    WRITES_KEY, arg,
};

const DESTINATION: Keys = Keys::at(1, Access::WRITE);
const SOURCES: &[Keys] = &[Keys::counted(1, Access::READ)];
const DESTINATION_AND_SOURCES: &[Keys] = &[DESTINATION, Keys::counted(2, Access::READ)];
const AWAITED: &[Keys] = &[Keys::range(1, -2, 1, Access::READ_WRITE)];

pub(crate) const COMMANDS: &[Spec] = &[
    Spec::new("zadd", -4, members::zadd).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(WRITES_KEY).rehearsed_if(members::has_options).floats(members::scores).doc("1.2.0", "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]", "Adds members, or changes their scores."),
    Spec::new("zincrby", 4, members::zincrby).flags(&[F::WRITE, F::DENYOOM, F::FAST]).keys(UPDATES_KEY).floats(|_| Some(Floats::Run { first: 2, len: 1 })).doc("1.2.0", "key increment member", "Adds to a member's score."),
    Spec::new("zrem", -3, members::zrem).flags(&[F::WRITE, F::FAST]).keys(WRITES_KEY).doc("1.2.0", "key member [member ...]", "Removes members."),
    Spec::new("zcard", 2, members::zcard).flags(&[F::READONLY, F::FAST]).keys(INSPECTS_KEY).doc("1.2.0", "key", "Counts the members."),
    Spec::new("zscore", 3, members::zscore).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc("1.2.0", "key member", "Gives a member's score."),
    Spec::new("zmscore", -3, members::zmscore).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc("6.2.0", "key member [member ...]", "Gives the scores of several members."),
    Spec::new("zrank", -3, members::zrank).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc("2.0.0", "key member [WITHSCORE]", "Gives a member's place, counted from the lowest score."),
    Spec::new("zrevrank", -3, members::zrevrank).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc("2.0.0", "key member [WITHSCORE]", "Gives a member's place, counted from the highest score."),
    Spec::new("zrandmember", -2, members::zrandmember).flags(&[F::READONLY]).keys(READS_KEY).doc("6.2.0", "key [count [WITHSCORES]]", "Picks members at random."),
    Spec::new("zscan", -3, members::zscan).flags(&[F::READONLY]).keys(READS_KEY).doc("2.8.0", "key cursor [MATCH pattern] [COUNT count]", "Walks through the members and scores, a few at a time."),
    Spec::new("zcount", 4, range::zcount).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc("2.0.0", "key min max", "Counts the members between two scores."),
    Spec::new("zlexcount", 4, range::zlexcount).flags(&[F::READONLY, F::FAST]).keys(READS_KEY).doc("2.8.9", "key min max", "Counts the members between two strings."),
    Spec::new("zrange", -4, range::zrange).flags(&[F::READONLY]).keys(READS_KEY).doc("1.2.0", "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]", "Lists the members between two ranks, scores or strings."),
    Spec::new("zrangestore", -5, range::zrangestore).flags(&[F::WRITE, F::DENYOOM]).growth(Growth::Unknown).keys(&[DESTINATION, Keys::at(2, Access::READ)]).rehearsed().floats(bounds_by_score).doc("6.2.0", "dst src min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]", "Copies a range of members to another key."),
    Spec::new("zrevrange", -4, range::zrevrange).flags(&[F::READONLY]).keys(READS_KEY).doc("1.2.0", "key start stop [WITHSCORES]", "Lists the members between two ranks, highest first."),
    Spec::new("zrangebyscore", -4, range::zrangebyscore).flags(&[F::READONLY]).keys(READS_KEY).doc("1.0.5", "key min max [WITHSCORES] [LIMIT offset count]", "Lists the members between two scores."),
    Spec::new("zrevrangebyscore", -4, range::zrevrangebyscore).flags(&[F::READONLY]).keys(READS_KEY).doc("2.2.0", "key max min [WITHSCORES] [LIMIT offset count]", "Lists the members between two scores, highest first."),
    Spec::new("zrangebylex", -4, range::zrangebylex).flags(&[F::READONLY]).keys(READS_KEY).doc("2.8.9", "key min max [LIMIT offset count]", "Lists the members between two strings."),
    Spec::new("zrevrangebylex", -4, range::zrevrangebylex).flags(&[F::READONLY]).keys(READS_KEY).doc("2.8.9", "key max min [LIMIT offset count]", "Lists the members between two strings, last first."),
    Spec::new("zremrangebyrank", 4, range::zremrangebyrank).flags(&[F::WRITE]).keys(WRITES_KEY).doc("2.0.0", "key start stop", "Removes the members between two ranks."),
    Spec::new("zremrangebyscore", 4, range::zremrangebyscore).flags(&[F::WRITE]).keys(WRITES_KEY).floats(|_| Some(Floats::Run { first: 2, len: 2 })).doc("1.2.0", "key min max", "Removes the members between two scores."),
    Spec::new("zremrangebylex", 4, range::zremrangebylex).flags(&[F::WRITE]).keys(WRITES_KEY).doc("2.8.9", "key min max", "Removes the members between two strings."),
    Spec::new("zpopmin", -2, pop::zpopmin).flags(&[F::WRITE, F::FAST]).keys(UPDATES_KEY).rehearsed_if(|args| args.len() > 3).doc("5.0.0", "key [count]", "Takes out the members with the lowest scores."),
    Spec::new("zpopmax", -2, pop::zpopmax).flags(&[F::WRITE, F::FAST]).keys(UPDATES_KEY).rehearsed_if(|args| args.len() > 3).doc("5.0.0", "key [count]", "Takes out the members with the highest scores."),
    Spec::new("zmpop", -4, pop::zmpop).flags(&[F::WRITE]).keys(&[Keys::counted(1, Access::READ_WRITE)]).rehearsed().doc("7.0.0", "numkeys key [key ...] <MIN|MAX> [COUNT count]", "Takes members from one end of the first key that has any."),
    Spec::new("bzpopmin", -3, pop::bzpopmin).flags(&[F::WRITE, F::FAST, F::BLOCKING]).keys(AWAITED).doc("5.0.0", "key [key ...] timeout", "Takes out the lowest member of the first key that has any, or waits for one."),
    Spec::new("bzpopmax", -3, pop::bzpopmax).flags(&[F::WRITE, F::FAST, F::BLOCKING]).keys(AWAITED).doc("5.0.0", "key [key ...] timeout", "Takes out the highest member of the first key that has any, or waits for one."),
    Spec::new("bzmpop", -5, pop::bzmpop).flags(&[F::WRITE, F::BLOCKING]).keys(&[Keys::counted(2, Access::READ_WRITE)]).rehearsed().doc("7.0.0", "timeout numkeys key [key ...] <MIN|MAX> [COUNT count]", "Takes members from one end of the first key that has any, or waits for some."),
    Spec::new("zunion", -3, algebra::zunion).flags(&[F::READONLY]).keys(SOURCES).doc("6.2.0", "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]", "Lists the members that are in any of the keys."),
    Spec::new("zinter", -3, algebra::zinter).flags(&[F::READONLY]).keys(SOURCES).doc("6.2.0", "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]", "Lists the members that are in all of the keys."),
    Spec::new("zdiff", -3, algebra::zdiff).flags(&[F::READONLY]).keys(SOURCES).doc("6.2.0", "numkeys key [key ...] [WITHSCORES]", "Lists the members that only the first key has."),
    Spec::new("zintercard", -3, algebra::zintercard).flags(&[F::READONLY]).keys(SOURCES).doc("7.0.0", "numkeys key [key ...] [LIMIT limit]", "Counts the members that are in all of the keys."),
    Spec::new("zunionstore", -4, algebra::zunionstore).flags(&[F::WRITE, F::DENYOOM]).growth(Growth::Unknown).keys(DESTINATION_AND_SOURCES).rehearsed().floats(weights).doc("2.0.0", "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>]", "Stores the members that are in any of the keys."),
    Spec::new("zinterstore", -4, algebra::zinterstore).flags(&[F::WRITE, F::DENYOOM]).growth(Growth::Unknown).keys(DESTINATION_AND_SOURCES).rehearsed().floats(weights).doc("2.0.0", "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM|MIN|MAX>]", "Stores the members that are in all of the keys."),
    Spec::new("zdiffstore", -4, algebra::zdiffstore).flags(&[F::WRITE, F::DENYOOM]).growth(Growth::Unknown).keys(DESTINATION_AND_SOURCES).rehearsed().doc("6.2.0", "destination numkeys key [key ...]", "Stores the members that only the first key has."),
];

fn bounds_by_score(zrangestore: &[&[u8]]) -> Option<Floats> {
    let is_by_score = zrangestore[5..].iter().any(|word| arg::is(word, "BYSCORE"));
    is_by_score.then_some(Floats::Run { first: 3, len: 2 })
}

fn weights(args: &[&[u8]]) -> Option<Floats> {
    let first = 3 + arg::count(args[2]).ok()?;
    Some(Floats::AmongOptions { first, except_after: None })
}
