use crate::support::{Certificates, Client, Make, Port, Server, assert_converges};
use crate::user;

const HEADRACE: Make = Make::Headrace { shards: 2 };

#[test]
fn links_log_in_over_tls_with_every_make() {
    let certificates = Certificates::generate();
    for (upper, lower, extra_rule) in [
        (HEADRACE, Make::Redis, ""),
        (Make::Redis, HEADRACE, ""),
        (HEADRACE, HEADRACE, ""),
        (HEADRACE, HEADRACE, "+sync"),
    ] {
        let ports = [Port::reserve(), Port::reserve()];
        let primary =
            certificates.serve(Server::of(upper), ports[0].number()).password("one").start();
        primary.ok(format!("ACL SETUSER link on >link-secret +psync +replconf +ping {extra_rule}"));
        primary.ok("SET before 1");
        let replica = (certificates.serve(Server::of(lower), ports[1].number()).password("two"))
            .set("tls-replication", "yes")
            .set("masteruser", "link")
            .set("masterauth", "link-secret")
            .replica_of(ports[0].number())
            .start();
        assert_converges(&primary, &replica);
        // The stream is not subject to the replica's own users.
        replica.ok("ACL SETUSER default -@write resetkeys");
        let replies = primary.client().pipeline(["MULTI", "SET a 1", "INCR b", "EXEC", "WAIT 1 0"]);
        assert_eq!(replies[4], 1);
        assert_converges(&primary, &replica);
        let fell_back = replica.log().contains("NOPERM");
        assert_eq!(fell_back, upper == lower && extra_rule.is_empty());
        assert!(!(primary.log() + &replica.log()).contains("link-secret"));
    }
}

#[test]
fn a_wrong_masterauth_is_reported_and_can_be_put_right_live() {
    let primary = Server::redis().password("right").start();
    primary.ok("SET a 1");
    let replica =
        Server::headrace(1).set("masterauth", "mistyped").replica_of(primary.port()).start();
    replica.wait_for_log("WRONGPASS");
    assert!(!replica.log().contains("mistyped"));
    replica.ok("CONFIG SET masterauth right");
    assert_converges(&primary, &replica);
}

#[test]
fn no_replication_channel_yields_a_byte_without_permission() {
    let primary = Server::headrace(2).password("secret").start();
    let replica =
        Server::headrace(1).set("masterauth", "secret").replica_of(primary.port()).start();
    primary.ok("SET a 1");
    assert_converges(&primary, &replica);
    let resume = format!("PSYNC {} 1", primary.info().text("master_replid"));
    let requests = [
        "REPLCONF capa eof capa psync2 capa dual-channel",
        "REPLCONF rdb-only 1 rdb-channel 1",
        "REPLCONF set-rdb-client-id 1",
        "REPLCONF ACK 0",
        "SYNC",
        "PSYNC ? -1",
        &resume,
    ];
    let reader = user(&primary, "reader", "+@all -@admin ~* &*");
    for (mut client, code) in [(Client::connect(primary.port()), "NOAUTH"), (reader, "NOPERM")] {
        let replies = client.pipeline(requests);
        assert!(replies.iter().all(|reply| reply.is_error(code)), "{replies:?}");
        primary.run("INCR a");
        client.send("QUIT");
        assert_eq!(client.read_until_closed(), b"+OK\r\n");
    }
}

#[test]
fn deleting_the_user_of_a_link_ends_the_link() {
    let primary = Server::headrace(2).start();
    let mut link = user(&primary, "link", "+psync");
    link.send("PSYNC ? -1");
    crate::support::wait_until("the replica is attached", || {
        primary.info().int("connected_slaves") == 1
    });
    assert_eq!(primary.run("ACL DELUSER link"), 1);
    link.read_until_closed();
}
