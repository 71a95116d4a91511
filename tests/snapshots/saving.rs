//! When the dump file is saved and loaded, and what happens meanwhile.

use std::fs;
use std::io::Write;
use std::process::Command;

use crate::support::{Client, Info, Server, Writer, seed, wait_for, wait_until, words};
use crate::{FILE, assert_passes_check, saved_file, started_from, wait_for_bgsave};

fn files_in(server: &Server) -> Vec<String> {
    let names =
        server.dir().read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.ends_with(".rdb")).collect()
}

#[test]
fn a_background_save_holds_the_data_at_its_cut_whatever_follows() {
    for shards in [1, 4] {
        let server = Server::headrace(shards).start();
        let mut client = server.client();
        let mut writer = Writer::new(seed()).keys_per_type(400);
        client.ok("DEBUG POPULATE 20000 S");
        writer.write(&mut client, 2000);
        let mut commands = Vec::from(["DEBUG DIGEST", "BGSAVE"].map(words));
        for upheaval in ["SWAPDB 0 9", "SWAPDB 9 1", "FLUSHDB", "SWAPDB 1 15"] {
            commands.extend(writer.batch(200));
            commands.push(words(upheaval));
        }
        let replies = client.try_pipeline(&commands).unwrap();
        wait_for_bgsave(&server);
        assert_passes_check(&server);
        assert_eq!(started_from(&server, Server::redis()).digest(), replies[0].text());
        assert!(server.info().int("rdb_changes_since_last_save") > 0);
    }
}

#[test]
fn a_background_save_in_a_transaction_holds_all_of_it() {
    let server = Server::headrace(2).start();
    let replies =
        server.client().pipeline(["MULTI", "SET a 1", "BGSAVE", "SET b 2", "EXEC", "SET c 3"]);
    assert_eq!(replies[4], ["OK", "Background saving scheduled", "OK"]);
    wait_for_bgsave(&server);
    assert_eq!(started_from(&server, Server::redis()).run("EXISTS a b b c c c c"), 3);
}

#[test]
fn a_save_point_saves_once_it_is_reached() {
    let mut server = Server::headrace(2).set("save", "1 3").start();
    let started = server.run("LASTSAVE").int();
    server.ok("MSET a 1 b 2 c 3");
    wait_until("the save point is reached", || server.run("LASTSAVE").int() > started);
    assert_eq!(server.info().int("rdb_changes_since_last_save"), 0);
    server.kill();
    server.restart();
    assert_eq!(server.run("DBSIZE"), 3);
    let info = server.info();
    assert_eq!(
        (info.int("rdb_changes_since_last_save"), info.int("rdb_last_load_keys_loaded")),
        (0, 3)
    );
}

#[test]
fn an_exit_saves_if_there_are_save_points_or_it_is_told_to() {
    let cases = [
        ("900 1", None, 1),
        ("900 1", Some(""), 1),
        ("900 1", Some("NOSAVE"), 0),
        ("", Some(""), 0),
        ("", Some("SAVE"), 1),
    ];
    for (points, options, kept) in cases {
        let mut server = Server::headrace(2).set("save", points).start();
        server.ok("SET k v");
        assert!(
            options
                .map_or_else(|| None, |it| Some(server.shutdown(it)))
                .unwrap_or_else(|| server.terminate())
                .success()
        );
        server.restart();
        assert_eq!(server.run("DBSIZE"), kept, "save {points:?}, SHUTDOWN {options:?}");
    }
}

#[test]
fn flushall_empties_the_file_and_outlasts_a_running_save() {
    let server = Server::headrace(1).set("save", "900 1").start();
    server.ok("DEBUG POPULATE 50000");
    // The walk advances between turns, and a single shard runs this pipeline in one.
    let replies = server.client().pipeline(["BGSAVE", "BGSAVE", "INFO persistence", "FLUSHALL"]);
    assert_eq!(replies[0], "Background saving started");
    assert_eq!(replies[1].error(), "ERR Background save already in progress");
    assert_eq!(Info(replies[2].text()).int("current_save_keys_total"), 50_000);
    assert_eq!(replies[3], "OK");
    assert_eq!(started_from(&server, Server::redis()).run("DBSIZE"), 0);
    let emptied = saved_file(&server);
    wait_for_bgsave(&server);
    assert_eq!((saved_file(&server), files_in(&server)), (emptied, vec![FILE.to_owned()]));
    assert_eq!(server.info().text("rdb_last_bgsave_status"), "ok");
}

#[test]
fn a_failed_save_keeps_the_old_file_and_stops_writes_until_one_succeeds() {
    let server =
        Server::headrace(2).set("save", "900 1").launcher("prlimit --fsize=100000").start();
    server.ok("SAVE");
    let old = saved_file(&server);
    server.ok("DEBUG POPULATE 10000");
    server.run("BGSAVE");
    wait_for_bgsave(&server);
    assert_eq!(server.info().text("rdb_last_bgsave_status"), "err");
    assert!(server.run("SAVE").error().contains("File too large"));
    assert!(server.run("SET k v").is_error("MISCONF"));
    assert!(server.run("SHUTDOWN").is_error("ERR Errors trying to SHUTDOWN"));
    assert_eq!((saved_file(&server), files_in(&server)), (old, vec![FILE.to_owned()]));

    server.ok("CONFIG SET stop-writes-on-bgsave-error no");
    server.ok("FLUSHDB");
    server.ok("CONFIG SET stop-writes-on-bgsave-error yes");
    assert!(server.run("SET k v").is_error("MISCONF"));
    server.ok("SAVE");
    server.ok("SET k v");
}

#[test]
fn commands_are_refused_until_the_file_has_loaded() {
    let redis = Server::redis().start();
    redis.client().pipeline(["DEBUG POPULATE 20000", "SAVE"]);
    let file = saved_file(&redis);

    // A pipe makes a file that loads only as fast as the test writes it.
    let builder = Server::headrace(2);
    let path = builder.dir().join(FILE);
    assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
    let mut pipe = fs::OpenOptions::new().read(true).write(true).open(&path).unwrap();
    let server = builder.spawn();
    let mut client = wait_for("the server listens", || Client::try_connect(server.port()).ok());
    let (most, rest) = file.split_at(file.len() - 100);
    pipe.write_all(most).unwrap();
    assert!(client.run("GET key:1").is_error("LOADING"));
    let info = client.info();
    assert!(info.int("loading") == 1 && info.int("loading_loaded_bytes") > 0);

    pipe.write_all(rest).unwrap();
    drop(pipe);
    wait_until("the file has loaded", || client.info().int("loading") == 0);
    assert_eq!(server.digest(), redis.digest());
}

#[test]
fn a_reload_keeps_the_data_even_if_the_file_is_bad() {
    let server = Server::headrace(3).start();
    Writer::new(seed()).write(&mut server.client(), 500);
    let before = server.digest();
    server.ok("DEBUG RELOAD");
    assert_eq!(server.digest(), before);
    fs::write(server.dir().join(FILE), &saved_file(&server)[..500]).unwrap();
    assert!(server.run("DEBUG RELOAD NOSAVE").error().ends_with("at byte offset 500"));
    assert_eq!(server.digest(), before);
}

#[test]
fn eviction_history_survives_a_reload() {
    for (policy, option, read) in
        [("allkeys-lru", "IDLETIME", "OBJECT IDLETIME k"), ("allkeys-lfu", "FREQ", "OBJECT FREQ k")]
    {
        let server = Server::headrace(1).set("maxmemory-policy", policy).start();
        server.ok("SET other v");
        let payload = server.run("DUMP other");
        assert_eq!(
            server.client().call([
                b"RESTORE",
                &b"k"[..],
                b"0",
                payload.bytes(),
                option.as_bytes(),
                b"200"
            ]),
            "OK"
        );
        server.ok("DEBUG RELOAD");
        assert!((195..300).contains(&server.run(read).int()), "{policy}");
    }
}
