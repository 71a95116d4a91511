//! `MIGRATE`, to and from a real server.

use crate::support::{Server, assert_converges, wait_for_sync};
use crate::values;

#[test]
fn every_type_moves_to_redis_and_back() {
    let ours = Server::headrace(3).start();
    let redis = Server::redis().password("secret").start();
    let replica = Server::redis().replica_of(ours.port()).start();
    wait_for_sync(&ours, &replica);
    ours.client().try_pipeline(&values::fixture()).unwrap();
    let digest = ours.digest();
    let keys = ours.run("KEYS *").texts().join(" ");
    ours.ok(format!(
        "MIGRATE 127.0.0.1 {} '' 0 60000 AUTH secret KEYS absent {keys}",
        redis.port()
    ));
    assert_eq!(ours.run("DBSIZE"), 0);
    assert_converges(&ours, &replica);
    assert_eq!(redis.digest(), digest);
    redis.ok(format!("MIGRATE 127.0.0.1 {} '' 0 60000 KEYS {keys}", ours.port()));
    assert_eq!(ours.digest(), digest);
}

#[test]
fn a_key_leaves_only_once_the_target_has_it() {
    let ours = Server::headrace(2).start();
    let redis = Server::redis().start();
    let migrate = |rest: &str| ours.run(format!("MIGRATE 127.0.0.1 {} {rest}", redis.port()));
    ours.ok("MSET taken ours free ours");
    redis.ok("SET taken theirs");
    assert_eq!(migrate("absent 0 60000"), "NOKEY");
    assert!(migrate("free 99 60000").error().ends_with("ERR DB index is out of range"));
    assert!(migrate("'' 0 60000 KEYS taken free").error().contains("BUSYKEY"));
    assert_eq!(ours.run("KEYS *"), ["taken"]);
    assert_eq!(redis.run("MGET taken free"), ["theirs", "ours"]);
    assert_eq!(migrate("taken 0 60000 COPY REPLACE"), "OK");
    assert_eq!(redis.run("GET taken"), "ours");
    redis.freeze();
    assert!(migrate("taken 1 50").is_error("IOERR"));
    redis.thaw();
    assert_eq!(ours.run("GET taken"), "ours");
}
