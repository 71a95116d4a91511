//! Servers that follow each other in one directory. Each sees the writes of those before it, or
//! refuses to start and names the remedy.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Output};
use std::time::SystemTime;

use crate::support::{HEADRACE, Make, Server, wait_until};
use crate::{LOG_DIR, contents, server, wait_for_rewrite};

const REDIS_DIR: &str = "appendonlydir";
const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
const EXPORT: &str = "run 'headrace export-aof'";
const OURS: [Make; 2] = [Make::Headrace { shards: 1 }, Make::Headrace { shards: 3 }];

#[derive(Clone, Copy)]
enum Stop {
    Kill,
    /// It saves the dump file.
    Clean,
}

/// A directory, and how many runs have added to its list.
struct Turns {
    server: Server,
    runs: i64,
}

impl Turns {
    fn first(make: Make, appendonly: &str, stop: Stop) -> Self {
        let builder = server(make).set("appendonly", appendonly).set("appendfsync", "always");
        let mut turns = Self { server: builder.start(), runs: 0 };
        turns.write();
        turns.stop(stop);
        turns
    }

    fn configure(&mut self, make: Make, appendonly: &str) {
        self.server.set_make(make);
        self.server.unset_on_restart("dual-channel-replication-enabled");
        self.server.set_on_restart("appendonly", appendonly);
    }

    #[track_caller]
    fn start(&mut self, make: Make, appendonly: &str) {
        self.configure(make, appendonly);
        self.server.restart();
        self.write();
    }

    #[track_caller]
    fn write(&mut self) {
        self.runs += 1;
        assert_eq!(self.server.run("RPUSH runs x"), self.runs);
        wait_for_rewrite(&self.server);
    }

    fn stop(&mut self, stop: Stop) {
        match stop {
            Stop::Kill => self.server.kill(),
            Stop::Clean => assert!(self.server.shutdown("SAVE").success()),
        }
    }

    #[track_caller]
    fn run(&mut self, make: Make, appendonly: &str, stop: Stop) {
        self.start(make, appendonly);
        self.stop(stop);
    }

    #[track_caller]
    fn refuses(&mut self, make: Make, appendonly: &str, remedy: &str) {
        let known = self.server.log().len();
        self.configure(make, appendonly);
        self.server.respawn();
        assert_eq!(self.server.wait_for_exit().code(), Some(1));
        assert!(self.server.log()[known..].contains(remedy), "no {remedy:?}");
    }

    fn try_export(&self) -> Output {
        let mut command = Command::new(HEADRACE);
        command.args(["export-aof", "--appendonly", "yes", "--shards", "3", "--pin-shards", "no"]);
        command.arg("--dir").arg(self.server.dir()).output().unwrap()
    }

    #[track_caller]
    fn export(&self) {
        let output = self.try_export();
        assert!(output.status.success(), "{output:?}");
    }

    /// Leaves the directory as Headrace 0.1.0 would have, which put up no fence.
    fn remove_fence(&self) {
        let path = self.server.dir().join(MANIFEST);
        let text = fs::read_to_string(&path).unwrap();
        let rest: String = text.split_inclusive('\n').filter(|it| !it.contains(EXPORT)).collect();
        match rest.is_empty() {
            true => fs::remove_file(path).unwrap(),
            false => fs::write(path, rest).unwrap(),
        }
    }

    fn move_away(&self, name: &str) {
        let path = self.server.dir().join(name);
        fs::rename(&path, path.with_added_extension(self.runs.to_string())).unwrap();
    }
}

/// As a copy does.
fn touch(path: &Path) {
    File::open(path).unwrap().set_modified(SystemTime::now()).unwrap();
}

#[test]
fn redis_refuses_until_the_data_is_exported_and_then_neither_misses_a_write() {
    for (ours, theirs) in OURS.into_iter().zip([Make::Redis, Make::Valkey]) {
        for (first, stop) in [(theirs, Stop::Kill), (theirs, Stop::Clean), (ours, Stop::Kill)] {
            let mut turns = Turns::first(first, "yes", stop);
            for _ in 0..2 {
                turns.run(ours, "yes", stop);
                turns.refuses(theirs, "yes", EXPORT);
                turns.export();
                turns.run(theirs, "yes", stop);
            }
            turns.run(ours, "yes", stop);
        }
    }
}

#[test]
fn redis_without_appendonly_starts_only_if_the_dump_file_has_everything() {
    for (ours, theirs) in OURS.into_iter().zip([Make::Valkey, Make::Redis]) {
        let mut turns = Turns::first(ours, "yes", Stop::Clean);
        turns.run(theirs, "no", Stop::Clean);
        turns.run(ours, "yes", Stop::Kill);
        turns.refuses(theirs, "no", EXPORT);
        turns.export();
        turns.run(theirs, "no", Stop::Clean);
        turns.run(ours, "no", Stop::Clean);
        turns.refuses(theirs, "yes", EXPORT);
        turns.run(ours, "yes", Stop::Kill);
    }
}

#[test]
fn appendonly_can_change_from_run_to_run() {
    for ours in OURS {
        let mut turns = Turns::first(ours, "no", Stop::Clean);
        assert!(!turns.server.dir().join(REDIS_DIR).exists());
        for stop in [Stop::Kill, Stop::Clean] {
            turns.run(ours, "yes", stop);
            turns.run(ours, "no", Stop::Clean);
        }
        turns.start(ours, "yes");
        turns.server.ok("CONFIG SET appendonly no");
        wait_until("the log is at rest", || turns.server.run("WAITAOF 0 0 0")[0] == 0);
        turns.write();
        turns.server.run("BGSAVE");
        crate::wait_for_stat(&turns.server, "rdb_changes_since_last_save", |count| count == 0);
        turns.stop(Stop::Kill);
        turns.run(ours, "yes", Stop::Kill);

        // A dump file that the log has passed is never the newer, whatever its time.
        touch(&turns.server.dir().join("dump.rdb"));
        turns.run(ours, "yes", Stop::Kill);
        touch(&turns.server.dir().join("dump.rdb"));
        turns.run(ours, "no", Stop::Clean);
    }
}

#[test]
fn what_redis_has_written_since_is_not_ignored() {
    for ours in OURS {
        let mut turns = Turns::first(Make::Redis, "yes", Stop::Kill);
        turns.refuses(ours, "no", "Start with 'appendonly yes'");
        turns.run(ours, "yes", Stop::Clean);
        turns.start(Make::Redis, "no");
        turns.server.ok("CONFIG SET appendonly yes");
        wait_for_rewrite(&turns.server);
        turns.write();
        turns.stop(Stop::Kill);
        let log = contents(&turns.server.dir().join(LOG_DIR));
        turns.refuses(ours, "yes", "headrace-log away to start from");
        assert!(!turns.try_export().status.success());
        assert!(contents(&turns.server.dir().join(LOG_DIR)) == log);
        turns.move_away(LOG_DIR);
        turns.run(ours, "yes", Stop::Kill);
    }
}

#[test]
fn a_directory_without_a_fence_opens_whole_and_gets_one() {
    for ours in OURS {
        for (first, stop) in
            [(Make::Redis, Stop::Clean), (Make::Redis, Stop::Kill), (ours, Stop::Clean)]
        {
            let mut turns = Turns::first(first, "yes", stop);
            turns.run(ours, "yes", stop);
            turns.remove_fence();
            turns.run(ours, "yes", Stop::Kill);
            turns.refuses(Make::Redis, "yes", EXPORT);
        }
        let mut turns = Turns::first(ours, "yes", Stop::Clean);
        turns.run(ours, "no", Stop::Clean);
        turns.remove_fence();
        turns.run(ours, "yes", Stop::Kill);
    }
}

#[test]
fn an_unrelated_dump_file_that_is_newer_than_the_log_is_a_question_for_the_operator() {
    for ours in OURS {
        let mut turns = Turns::first(ours, "yes", Stop::Kill);
        let other = Turns::first(Make::Redis, "no", Stop::Clean);
        fs::copy(other.server.dir().join("dump.rdb"), turns.server.dir().join("dump.rdb")).unwrap();
        turns.refuses(ours, "yes", "dump.rdb away to do without it");
        turns.move_away("dump.rdb");
        turns.run(ours, "yes", Stop::Kill);
    }
}

#[test]
fn an_export_needs_a_stopped_server_removes_nothing_and_can_be_repeated() {
    let mut turns = Turns::first(Make::Redis, "yes", Stop::Kill);
    let mut theirs = contents(&turns.server.dir().join(REDIS_DIR));
    turns.start(OURS[0], "yes");
    let refused = turns.try_export();
    assert!(String::from_utf8_lossy(&refused.stdout).contains("another server"), "{refused:?}");
    turns.stop(Stop::Kill);
    let log = contents(&turns.server.dir().join(LOG_DIR));
    turns.export();
    turns.export();

    let paths = fs::read_dir(turns.server.dir()).unwrap().map(|it| it.unwrap().path());
    let kept: Vec<_> = paths.filter(|it| it.to_string_lossy().contains(LOG_DIR)).collect();
    assert!(kept.len() == 1 && contents(&kept[0]) == log);
    let now = contents(&turns.server.dir().join(REDIS_DIR));
    theirs.retain(|_, bytes| !now.values().any(|it| it == bytes));
    assert!(theirs.is_empty(), "{:?}", theirs.keys());
    turns.run(OURS[1], "yes", Stop::Kill);
}
