use crate::command::testing::Bench;

#[test]
fn pops_from_several_keys_are_logged_as_plain_pops() {
    let mut bench = Bench::default();
    bench.run("ZADD z 1 a 2 b 3 c 4 d");
    for (command, logged) in [
        ("BZPOPMAX none z 0", "ZPOPMAX z"),
        ("ZMPOP 2 none z MIN", "ZPOPMIN z 1"),
        ("BZMPOP 0 1 z MAX COUNT 9", "ZPOPMAX z 2"),
        ("ZMPOP 1 z MIN", ""),
    ] {
        bench.run(command);
        assert_eq!(bench.logged(), logged, "{command}");
    }
    assert_eq!(bench.run("EXISTS z"), ":0");
}

#[test]
fn a_write_that_changes_nothing_is_not_logged() {
    let mut bench = Bench::default();
    bench.run("ZADD z 1 a");
    for command in [
        "ZADD z 1 a",
        "ZADD z GT 0 a",
        "ZADD none XX 1 a",
        "ZINCRBY z 0 a",
        "ZREM z b",
        "ZPOPMIN z 0",
        "ZREMRANGEBYSCORE z (1 2",
        "ZINTERSTORE out 2 z none",
    ] {
        bench.run(command);
        assert_eq!(bench.logged(), "", "{command}");
    }
    assert_eq!(bench.run("EXISTS none out"), ":0");
}

#[test]
fn a_range_of_members_is_logged_by_rank_if_their_scores_differ() {
    let mut bench = Bench::default();
    bench.run("ZADD z 0 a 0 b 0 c 0 d");
    bench.run("ZREMRANGEBYLEX z [d +");
    assert_eq!(bench.logged(), "ZREMRANGEBYLEX z [d +");
    bench.run("ZADD z 1 e");
    bench.run("ZRANGESTORE out z [b [c BYLEX");
    assert_eq!(bench.logged(), "ZRANGESTORE out z 1 2");
    bench.run("ZREMRANGEBYLEX z (a [c");
    assert_eq!(bench.logged(), "ZREMRANGEBYRANK z 1 2");
}

#[test]
fn geo_writes_are_logged_in_a_form_that_any_replica_repeats() {
    let mut bench = Bench::default();
    bench.run("GEOADD g CH 13.361389 38.115556 a 13.361389 38.115556 b");
    assert_eq!(bench.logged(), "ZADD g CH 3479099956230698 a 3479099956230698 b");
    let whole = "GEOSEARCHSTORE out g FROMMEMBER a BYRADIUS 1 m";
    bench.run(whole);
    assert_eq!(bench.logged(), whole);
    bench.run(&format!("{whole} COUNT 1"));
    assert_eq!(bench.logged(), "DEL out ZADD out 3479099956230698 a");
    bench.run("GEOSEARCHSTORE out g BYPOLYGON 3 13 38 14 38 13 39");
    assert_eq!(bench.logged(), "DEL out ZADD out 3479099956230698 a 3479099956230698 b");
}
