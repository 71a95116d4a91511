//! The subcommands of `DEBUG` that the test suites of client libraries use.

use crate::support::Server;

#[test]
fn sample_replies_are_those_of_redis_to_the_byte() {
    let kinds =
        "string integer double bignum null array set map attrib push verbatim true false other";
    let samples: String =
        kinds.split(' ').map(|kind| format!("DEBUG PROTOCOL {kind}\r\n")).collect();
    let [ours, theirs] = [Server::headrace(2), Server::redis()].map(|server| {
        let server = server.start();
        [server.client(), server.client().resp3()].map(|mut client| {
            client.send_raw(format!("{samples}DEBUG ERROR \"MINE failed\"\r\nQUIT\r\n").as_bytes());
            client.read_until_closed().escape_ascii().to_string()
        })
    });
    assert_eq!(ours, theirs);
}

#[test]
fn an_object_is_described_as_by_redis() {
    let [ours, theirs] = [Server::headrace(2), Server::redis()].map(|server| {
        let server = server.start();
        server.ok("SET key value");
        server.ok("DEBUG LOG marker");
        server.wait_for_log("DEBUG LOG: marker");
        let fields: Vec<_> =
            server.run("DEBUG OBJECT key").text().split(' ').map(str::to_owned).collect();
        (fields.len(), fields[2..5].to_vec(), server.run("DEBUG OBJECT absent"))
    });
    assert_eq!(ours, theirs);
}
