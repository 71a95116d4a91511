//! What depends on the clock, and what is logged in its place.

use crate::command::testing::Bench;

fn with_two_entries() -> Bench {
    let mut bench = Bench::default();
    for line in ["XADD s 1 a b", "XADD s 2 a b", "XGROUP CREATE s g 0"] {
        assert!(!bench.run(line).starts_with('-'));
    }
    bench
}

#[test]
fn a_generated_id_never_goes_back_and_is_logged() {
    let mut bench = Bench::default();
    bench.run("XADD s * a b");
    assert_eq!(bench.logged(), "XADD s 1000000-0 a b");
    bench.now -= 5;
    bench.run("XADD s MINID ~ 2000000 LIMIT 1 * a b");
    assert_eq!(bench.logged(), "XADD s MAXLEN = 2 1000000-1 a b");
    bench.run("XTRIM s MAXLEN ~ 0");
    assert_eq!(bench.logged(), "XTRIM s MAXLEN = 0");
}

#[test]
fn a_group_read_is_logged_as_its_outcome() {
    let mut bench = with_two_entries();
    bench.run("XREADGROUP GROUP g c COUNT 1 STREAMS s >");
    assert_eq!(
        bench.logged(),
        "XGROUP CREATECONSUMER s g c \
         XCLAIM s g c 0 1-0 TIME 1000000 RETRYCOUNT 1 FORCE JUSTID LASTID 1-0 \
         XGROUP SETID s g 1-0 ENTRIESREAD 1"
    );
    bench.run("XREADGROUP GROUP g c NOACK STREAMS s >");
    assert_eq!(bench.logged(), "XGROUP SETID s g 2-0 ENTRIESREAD 2");
    bench.run("XREADGROUP GROUP g c STREAMS s >");
    assert_eq!(bench.logged(), "");
}

#[test]
fn only_an_idle_entry_is_claimed_and_only_that_is_activity() {
    let mut bench = with_two_entries();
    bench.run("XREADGROUP GROUP g c COUNT 1 STREAMS s >");
    bench.now += 99;
    assert_eq!(bench.run("XCLAIM s g d 100 1 JUSTID"), "*0");
    assert!(bench.run("XINFO CONSUMERS s g").ends_with("idle :0 $8 inactive :-1"));
    bench.now += 1;
    assert_eq!(bench.run("XCLAIM s g d 100 1 JUSTID"), "*1 $3 1-0");
    bench.now += 7;
    assert!(bench.run("XINFO CONSUMERS s g").ends_with("idle :7 $8 inactive :7"));
    assert_eq!(bench.run("XPENDING s g IDLE 7 - + 9"), "*1 *4 $3 1-0 $1 d :7 :1");
    assert_eq!(bench.run("XPENDING s g IDLE 8 - + 9"), "*0");
}
