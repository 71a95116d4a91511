//! The append-only files of Redis and Valkey.

use std::collections::BTreeMap;
use std::fs;

use crate::support::{Make, Server, Writer, seed};
use crate::{assert_survives, contents, durable, rewrite};

const DIR: &str = "appendonlydir";

/// The files of a real server, with a base and an increment, and the digest of its data.
fn written_by(make: Make, preamble: &str) -> (BTreeMap<String, Vec<u8>>, String) {
    let source = Server::of(make)
        .set("appendonly", "yes")
        .set("appendfsync", "always")
        .set("aof-use-rdb-preamble", preamble)
        .set("aof-timestamp-enabled", "yes")
        .start();
    let mut writer = Writer::new(seed());
    let mut client = source.client();
    writer.write(&mut client, 300);
    let library = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";
    assert_eq!(client.call(["FUNCTION", "LOAD", library]), "kept");
    client.run("XADD stream * field value");
    client.ok("XGROUP CREATE stream group 0");
    client.run("XREADGROUP GROUP group consumer STREAMS stream >");
    rewrite(&source);
    writer.write(&mut client, 300);
    (contents(&source.dir().join(DIR)), source.digest())
}

/// The import happens once: what is written after it is not replaced by the old files.
fn assert_imported(server: &mut Server, digest: &str) {
    assert_eq!(server.digest(), digest);
    assert_eq!(server.run("FCALL one 0"), 1);
    assert_eq!(server.run("XPENDING stream group")[0], 1);
    server.ok("SET after import");
    assert_survives(server);
    assert_eq!(server.run("GET after"), "import");
}

#[test]
fn files_of_several_parts_or_of_one_are_imported_and_left_untouched() {
    for (make, preamble) in [(Make::Redis, "yes"), (Make::Redis, "no"), (Make::Valkey, "yes")] {
        let (files, digest) = written_by(make, preamble);
        let put = |it: crate::Builder, (name, bytes)| it.file(&format!("{DIR}/{name}"), bytes);
        let mut server = files.iter().fold(durable(3), put).start();
        assert_imported(&mut server, &digest);
        for (name, now) in contents(&server.dir().join(DIR)) {
            let fence = now.strip_prefix(&files[&name][..]).unwrap();
            assert_eq!(fence.starts_with(b"\"Headrace"), name.ends_with(".manifest"));
            assert_eq!(fence.is_empty(), !name.ends_with(".manifest"));
        }
        assert_eq!(contents(&server.dir().join(DIR)).len(), files.len());

        let part = |kind| &files.iter().rfind(|(name, _)| name.contains(kind)).unwrap().1[..];
        let torn = b"*1\r\n$5\r\nMULTI\r\n*2\r\n$4\r\nINCR\r\n$4\r\ntorn\r\n*1\r\n$4\r\nEX";
        let single = [part(".base."), part(".incr."), torn].concat();
        let mut server = durable(1).file("appendonly.aof", &single).start();
        assert!(server.log().contains("Ignoring a torn tail"));
        assert_imported(&mut server, &digest);
        assert!(fs::read(server.dir().join("appendonly.aof")).unwrap() == single);
    }
}

#[test]
fn a_file_that_cannot_be_imported_refuses_the_start() {
    let manifest = "appendonlydir/appendonly.aof.manifest";
    let set = "*2\r\n$4\r\nINCR\r\n$1\r\nk\r\n";
    for (name, text, complaint) in [
        ("appendonly.aof", format!("{set}garbage\r\n{set}"), "appendonly.aof: at offset 21"),
        ("appendonly.aof", format!("{set}*1\r\n$4\r\nWHAT\r\n"), "at offset 21: WHAT"),
        (manifest, "file gone.aof seq 1 type i\n".into(), "gone.aof"),
        (manifest, "file ../outside seq 1 type i\n".into(), "line 1"),
    ] {
        let mut server = durable(1).file(name, text).spawn();
        assert_eq!(server.wait_for_exit().code(), Some(1));
        assert!(server.log().contains(complaint), "no {complaint:?}");
    }
}
