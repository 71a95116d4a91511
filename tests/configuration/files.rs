use std::fs;
use std::os::unix::fs::PermissionsExt;

use headrace::config::{self, Invocation, Setting};

use crate::refusal;
use crate::support::{Port, Server};

/// All the settings that a file gives.
fn settings_of(text: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let invocation = Invocation::parse([file.path().into()].into_iter()).unwrap();
    let Invocation::Serve { settings, .. } = invocation else { panic!("a file means serving") };
    Setting::all().map(|(name, setting)| (name, setting.get(&settings))).collect()
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    const CLEAN: &str =
        "port 7000\n# Café\nmaxmemory 2gb\nslaveof db 1\nrequirepass \"a b\"\nappendonly yes\n";
    let utf16 =
        |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let variants: [Vec<u8>; 10] = [
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        format!("\u{feff}{CLEAN}").into(),
        utf16(format!("\u{feff}{CLEAN}").replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN.into(), u16::to_le_bytes),
        CLEAN.replace("port ", "\tport\t ").replace('\n', " \t\n").into(),
        CLEAN.replace("maxmemory 2gb", "MaxMemory 2GB").replace("yes", "YES").into(),
        CLEAN.chars().map(|letter| letter as u8).collect(),
        CLEAN.trim_end().into(),
    ];
    let expected = settings_of(CLEAN.as_bytes());
    assert!(expected.contains(&("maxmemory", "2147483648".into())));
    for variant in variants {
        assert!(settings_of(&variant) == expected, "{}", variant.escape_ascii());
    }
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    for (line, expected) in [
        ("maxmemroy 1gb", "unknown setting 'maxmemroy'; did you mean 'maxmemory'?"),
        ("cluster-enabled yes", "cluster-enabled: cluster mode is not supported"),
        ("loadmodule search.so", "loadmodule: modules are not supported"),
        ("requirepass \"open", "Unbalanced quotes"),
        (
            "timeout 5 # seconds",
            "timeout: wrong number of arguments; a comment needs a line of its own",
        ),
        (
            "requirepass “a b”",
            "requirepass: wrong number of arguments (the line has typographic quotes",
        ),
        ("include server.conf", "includes are nested too deeply"),
    ] {
        let said = refusal(Server::headrace(1).config_file(format!("# First\n{line}\n")));
        assert!(said.contains(&format!("server.conf, line 2: {expected}")), "{said}");
    }
}

#[test]
fn every_setting_of_redis_and_valkey_is_known_and_takes_the_value_that_it_has_there() {
    let ours = Server::headrace(1).start();
    let mut problems = Vec::new();
    let peers = [Server::redis(), Server::valkey()].map(|peer| peer.start());
    for (name, value) in peers.iter().flat_map(|peer| peer.run("CONFIG GET *").pairs()) {
        let outcome =
            Setting::named(name.bytes()).map(|it| it.set(&mut Default::default(), value.bytes()));
        let is_shown =
            !ours.client().call([b"CONFIG", &b"GET"[..], name.bytes()]).items().is_empty();
        if !matches!(outcome, Some(Ok(_))) || !is_shown {
            problems.push((name, outcome));
        }
    }
    assert_eq!(problems, []);
}

#[test]
fn config_set_applies_on_every_core_and_all_or_nothing() {
    let server = Server::headrace(3).start();
    let mut clients = [(); 3].map(|()| server.client());
    for refused in [
        "timeout 5 maxclients 0",
        "timeout 5 databases 2",
        "timeout 5 dir /",
        "timeout 5 timeout 6",
    ] {
        assert!(
            server.run(format!("CONFIG SET {refused}")).is_error("ERR CONFIG SET failed"),
            "{refused}"
        );
    }
    server.ok("CONFIG SET notify-keyspace-events E$ hz 50");
    let mut listener = server.client();
    listener.run("SUBSCRIBE __keyevent@0__:set");
    for (client, key) in clients.iter_mut().zip(["a", "b", "c"]) {
        assert_eq!([client.config("timeout"), client.config("hz")], ["0", "50"]);
        client.ok(format!("SET {key} 1"));
        assert_eq!(listener.read()[2], key);
    }
}

#[test]
fn config_rewrite_keeps_comments_and_permissions() {
    let mut server = Server::headrace(1).config_file("# Why\ntimeout 100\n\n# Last\n").start();
    fs::set_permissions(server.config_path(), PermissionsExt::from_mode(0o640)).unwrap();
    server.ok("CONFIG SET timeout 200 masterauth 'a \"b\"'");
    server.ok("CONFIG REWRITE");
    let text = fs::read_to_string(server.config_path()).unwrap();
    assert!(text.starts_with("# Why\ntimeout 200\n\n# Last\n"), "{text}");
    assert_eq!(server.config_path().metadata().unwrap().permissions().mode() & 0o777, 0o640);
    server.restart();
    assert_eq!(server.client().config("masterauth"), "a \"b\"");
}

#[test]
fn a_rewritten_file_still_starts_redis() {
    let upstream = Port::reserve();
    let included = format!("replicaof 127.0.0.1 {}\n", upstream.number());
    let ours = Server::headrace(1).unset("shards").unset("pin-shards");
    let ours = ours.config_file("include more.conf\n").file("more.conf", &included).start();
    ours.ok("REPLICAOF NO ONE");
    ours.ok("CONFIG SET client-output-buffer-limit 'normal 2mb 1mb 3' notify-keyspace-events KEA");
    ours.ok("ACL SETUSER app on >pw ~a '(+get ~b)'");
    ours.ok("CONFIG REWRITE");
    let text = fs::read(ours.config_path()).unwrap();
    let redis = Server::redis().config_file(text).file("more.conf", &included).start();
    assert_eq!(redis.run("ROLE")[0], "master");
    assert_eq!(redis.run("ACL DRYRUN app GET b"), "OK");
    for name in ["client-output-buffer-limit", "notify-keyspace-events"] {
        assert_eq!(redis.client().config(name), ours.client().config(name));
    }
}

#[test]
fn a_value_in_a_legacy_encoding_keeps_its_bytes_and_is_pointed_out() {
    let server = Server::headrace(1).config_file(b"# Caf\xe9\nmasteruser jos\xe9\n").start();
    assert_eq!(server.run("CONFIG GET masteruser")[1].bytes(), b"jos\xe9");
    assert!(
        server.log().contains("line 2: the line is not UTF-8") && !server.log().contains("line 1")
    );
}

#[test]
fn config_rewrite_reads_relative_paths_as_the_start_did() {
    let server = Server::headrace(1).config_file("include more.conf\ndir ./\n");
    let server = server.file("more.conf", "timeout 77\n").file("data/keep", "");
    let mut server = server.set("enable-protected-configs", "local").start();
    server.ok("CONFIG SET dir data");
    server.ok("CONFIG REWRITE");
    server.restart();
    assert!(server.client().config("dir").ends_with("/data"));
    assert_eq!(server.client().config("timeout"), "77");
}

#[test]
fn the_settings_page_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/settings.md");
    if std::env::var_os("HEADRACE_UPDATE_DOCS").is_some() {
        fs::write(path, config::markdown()).unwrap();
    }
    let is_current = fs::read_to_string(path).unwrap() == config::markdown();
    assert!(
        is_current,
        "run `HEADRACE_UPDATE_DOCS=1 cargo test --test configuration settings_page`"
    );
}
