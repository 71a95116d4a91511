use std::io::{BufRead, BufReader};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

use crate::support::{Builder, Certificates, HEADRACE, Port, Server, wait_for, wait_for_sync};

fn command(member: &Server, options: &[&str]) -> Command {
    let mut command = Command::new(HEADRACE);
    command.arg("topology").arg(address(member)).args(options).env_remove("REDISCLI_AUTH");
    command
}

fn run(member: &Server, options: &[&str]) -> Output {
    command(member, options).output().unwrap()
}

fn address(server: &Server) -> String {
    format!("127.0.0.1:{}", server.port())
}

fn chain<const N: usize>(members: [Builder; N]) -> [Server; N] {
    let members = members.map(|member| member.set("repl-diskless-sync-delay", 0).start());
    for pair in members.windows(2) {
        pair[1].follow(pair[0].port());
        wait_for_sync(&pair[0], &pair[1]);
    }
    members
}

#[test]
fn draws_a_mixed_chain_from_any_member() {
    let members = chain([Server::redis(), Server::headrace(2), Server::valkey()]);
    for member in &members {
        let tree: Value = wait_for("every link has a lag", || {
            let tree: Value = serde_json::from_slice(&run(member, &["--json"]).stdout).unwrap();
            let relay = &tree["replicas"][0];
            (relay["lag_bytes"] == 0 && relay["replicas"][0]["lag_bytes"] == 0).then_some(tree)
        });
        let nodes = [&tree, &tree["replicas"][0], &tree["replicas"][0]["replicas"][0]];
        assert_eq!(
            nodes.map(|it| it["address"].as_str().unwrap()),
            members.each_ref().map(address)
        );
        assert_eq!(nodes.map(|it| it["server"].as_str().unwrap()), ["redis", "headrace", "valkey"]);
        assert_eq!(nodes.map(|it| it["link"].as_str()), [None, Some("up"), Some("up")]);
        assert_eq!(nodes.map(|it| it["lag_ms"].is_u64()), [false, false, true]);
    }
    let text = String::from_utf8(run(&members[0], &[]).stdout).unwrap();
    assert!(text.contains(&format!("\n   └─ {}  valkey ", address(&members[2]))), "{text}");
}

#[test]
fn a_watch_outlives_the_member_that_it_began_with() {
    let [mut primary, _replica] = chain([Server::redis(), Server::valkey()]);
    let mut watch =
        command(&primary, &["--watch", "--json"]).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines().take(60);
    let mut trees = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(trees.next().unwrap()["role"], "primary");
    primary.kill();
    assert!(trees.any(|tree| tree["error"].is_string() && tree["replicas"][0]["link"] == "down"));
    drop(trees);
    assert!(watch.wait().unwrap().success(), "it ends when nobody reads");
}

#[test]
fn logs_in_where_it_must_and_says_when_it_cannot() {
    let server = Server::headrace(1).start();
    server.client().pipeline(["ACL SETUSER viewer on >look +info", "CONFIG SET requirepass pw"]);
    assert!(run(&server, &["--pass", "pw"]).status.success());
    assert!(run(&server, &["--user", "viewer", "--pass", "look"]).status.success());
    for (options, cause) in
        [(&[][..], "NOAUTH"), (&["--pass", "no"], "WRONGPASS"), (&["--wacth"], "Usage")]
    {
        let output = run(&server, options);
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
}

#[test]
fn follows_links_over_tls_and_trusts_only_the_given_authority() {
    let ours = Certificates::generate();
    let foreign = Certificates::generate();
    let ports = [Port::reserve(), Port::reserve()];
    let [upper, lower] = ports.each_ref().map(Port::number);
    let primary = ours.serve(Server::redis(), upper).start();
    let replica = ours.serve(Server::headrace(2), lower).set("tls-replication", "yes");
    let replica = replica.replica_of(upper).start();
    wait_for_sync(&primary, &replica);
    let run = |options: &str| {
        let mut command = Command::new(HEADRACE);
        command.args(["topology", &format!("127.0.0.1:{lower}"), "--json"]);
        command.args(options.split_whitespace()).current_dir(ours.dir()).output().unwrap()
    };

    let output = run("--tls --cacert ca.crt --cert node.crt --key node.key");
    let tree: Value = serde_json::from_slice(&output.stdout).unwrap();
    let nodes = [&tree, &tree["replicas"][0]];
    assert_eq!(nodes.map(|it| it["server"].as_str()), [Some("redis"), Some("headrace")]);
    assert_eq!(nodes[1]["address"], format!("127.0.0.1:{lower}"));

    replica.ok("CONFIG SET tls-auth-clients optional");
    assert!(run("--tls --cacertdir .").status.success());
    for (options, cause) in [
        (&*format!("--tls --cacert {}", foreign.ca.display()), "invalid peer certificate"),
        ("", "a TLS port needs --tls"),
        ("--tls", "needs --cacert"),
        ("--cacert ca.crt", "need --tls"),
    ] {
        let output = run(options);
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
}
