//! The same commands get the same replies.

use crate::support::{Server, Value, seed};
use crate::workload::{Workload, state};

#[test]
fn random_commands_are_answered_as_by_valkey() {
    let ours = Server::headrace(2).set("stream-node-max-entries", 4).start();
    let theirs = Server::valkey().start();
    let mut workload = Workload::new(seed(), false);
    for (mut ours, mut theirs) in
        [(ours.client(), theirs.client()), (ours.client().resp3(), theirs.client().resp3())]
    {
        for _ in 0..3000 {
            let command = workload.command();
            assert_eq!(ours.run(&command), theirs.run(&command), "{command}");
        }
    }
    // Valkey has changed how it estimates a group's progress.
    let hidden = ["entries-read", "lag", "pending"];
    assert_eq!(state(&mut ours.client(), &hidden), state(&mut theirs.client(), &hidden));
}

#[test]
fn progress_is_estimated_as_by_redis() {
    let ours = Server::headrace(1).start();
    let theirs = Server::redis().start();
    let mut ours = ours.client();
    let mut theirs = theirs.client();
    let mut workload = Workload::new(seed(), false);
    for _ in 0..3000 {
        let command = workload.command();
        // Redis 7.0 makes no consumer for a claim that gets nothing.
        assert_eq!(ours.run(&command).is_error(""), theirs.run(&command).is_error(""), "{command}");
        assert_eq!(
            state(&mut ours, &["pending", "consumers"]),
            state(&mut theirs, &["pending", "consumers"]),
            "{command}"
        );
    }
}

#[test]
fn odd_arguments_are_answered_as_by_valkey() {
    const MAX: &str = "18446744073709551615";
    let script = format!(
        "SET w v; XADD w * a b; XLEN w; XREAD STREAMS w 0; XACK w g 1; XGROUP CREATE w g 0 MKSTREAM; XINFO GROUPS w;
        XADD s 0-0 a b; XADD s 0-* a b; XADD s 0-1 a b; XADD s * a b c; XADD s - a b; XADD s 1-x a b; XADD s 07-+1 a b;
        XADD s 8--0 a b; XADD s 9--1 a b; XADD s 9- a b; XADD s MAXLEN -1 9 a b; XADD s MAXLEN 1 LIMIT 1 9 a b;
        XADD s LIMIT 1 9 a b; XADD s MAXLEN 1 MINID 1 9 a b; XADD s MAXLEN ~ 1; XADD n NOMKSTREAM * a b;
        XADD m 5-{MAX} a b; XADD m 5-* a b; XADD m {MAX}-7 a b; XADD m * a b; XADD m {MAX}-{MAX} a b; XADD m * a b;
        XRANGE m ({MAX}-{MAX} +; XRANGE m - (0-0; XRANGE m (- +; XRANGE m ( +; XRANGE m (5 ({MAX}; XREVRANGE m + 5;
        XRANGE m - + COUNT 0; XRANGE n - + COUNT 0; XRANGE m - + COUNT; XREAD STREAMS m {MAX}-{MAX}; XREAD STREAMS m n + +;
        XTRIM s LIMIT 0; XTRIM s LIMIT 1; XTRIM s MAXLEN ~; XTRIM s MINID x; XTRIM s MAXLEN 1 x; XTRIM n MAXLEN 0;
        XDEL n x; XDEL s 0-1 x; XDEL s 0-1 0-1; XSETID n 1; XSETID s 1; XSETID s 9 ENTRIESADDED 1; XSETID s 9 ENTRIESADDED -1;
        XSETID s 9 MAXDELETEDID 10; XSETID s 9 x; XSETID s 20 MAXDELETEDID 15; XSETID s 10;
        XREAD STREAMS s m 0; XREAD COUNT 1 STREAMS; XREAD NOACK STREAMS s 0; XREAD GROUP g c STREAMS s 0; XREAD STREAMS s >;
        XREAD BLOCK -1 STREAMS s 0; XREAD BLOCK x STREAMS s 0; XREAD COUNT -1 STREAMS s 0; XREADGROUP COUNT 1 NOACK STREAMS s >;
        XGROUP CREATE n g 0; XGROUP CREATE n g x MKSTREAM; XLEN n; XGROUP CREATE s g 0 x; XGROUP CREATE s g 0 ENTRIESREAD -2;
        XGROUP CREATE s g 0; XGROUP CREATE s g 0; XGROUP SETID s x 0; XGROUP SETID s g -; XGROUP SETID s g 0 MKSTREAM;
        XGROUP DESTROY s x; XGROUP DESTROY n x; XGROUP x; XGROUP CREATE s STREAMS 0; XREADGROUP GROUP STREAMS STREAMS STREAMS s >;
        XREADGROUP GROUP g c STREAMS s $; XREADGROUP GROUP g c STREAMS s +; XREADGROUP GROUP g c STREAMS s m >;
        XREADGROUP GROUP g c STREAMS s m > >; XPENDING s g; XREADGROUP GROUP g c STREAMS s s > 0; XDEL s 7-1;
        XREADGROUP GROUP g c STREAMS s 0; XPENDING s x; XPENDING s g - +; XPENDING s g IDLE 1 -; XPENDING s g - + 0;
        XPENDING s g IDLE 999999 - + 9 c; XPENDING s g - + 9 x; XACK s x x; XACK s g 8 x; XCLAIM s x c 0 1; XCLAIM s g c x 1;
        XCLAIM s g c 0 1 TIME; XCLAIM s g c 0 1 IDLE x; XCLAIM s g c 0 1 LASTID x; XAUTOCLAIM s g c x 0;
        XAUTOCLAIM s g c 0 0 COUNT 0; XAUTOCLAIM s g c 0 0 COUNT 8070450532247928833; XAUTOCLAIM s g d 0 0 COUNT 1;
        XINFO STREAM n; XINFO STREAM s x; XINFO STREAM s FULL COUNT x; XINFO CONSUMERS s x; XINFO STREAM m; XINFO STREAM m FULL"
    );
    let ours = Server::headrace(3).start();
    let theirs = Server::valkey().start();
    let mut ours = ours.client();
    let mut theirs = theirs.client();
    for command in script.split(';').map(str::trim) {
        assert_eq!(ours.run(command), theirs.run(command), "{command}");
    }
}

#[test]
fn rough_trims_stop_where_those_of_redis_do() {
    let servers = [Server::headrace(1), Server::redis()]
        .map(|it| it.set("stream-node-max-entries", 10).start());
    let adds = (1..=2000).map(|id| format!("XADD s {id} a b"));
    let trims = [
        "MAXLEN ~ 0",
        "MAXLEN ~ 0 LIMIT 25",
        "MINID ~ 1055",
        "MAXLEN 933",
        "MAXLEN ~ 925",
        "MAXLEN ~ 5 LIMIT 0",
    ];
    let commands: Vec<_> = adds.chain(trims.map(|trim| format!("XTRIM s {trim}"))).collect();
    let [ours, theirs] = servers.map(|server| server.client().pipeline(&commands).split_off(2000));
    assert_eq!(ours, theirs);
}

#[test]
fn events_are_those_of_valkey() {
    let events = |server: Server| {
        let mut client = server.client();
        let mut listener = server.client();
        let mut workload = Workload::new(1, false);
        listener.run("PSUBSCRIBE __keyspace*");
        client.pipeline((0..1000).map(|_| workload.command()));
        client.run("PUBLISH __keyspace end");
        let messages = std::iter::repeat_with(|| listener.read());
        messages.take_while(|message| message.items()[3] != "end").collect::<Vec<Value>>()
    };
    let [ours, theirs] = [Server::headrace(2), Server::valkey()]
        .map(|it| events(it.set("notify-keyspace-events", "Kt").start()));
    assert!(ours.len() > 100);
    assert_eq!(ours, theirs);
}
