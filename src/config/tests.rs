use std::fs;

use proptest::prelude::*;

use super::table::DECLARATIONS;
use super::*;

fn parse(args: &[&str]) -> Result<Settings, String> {
    match Invocation::parse(args.iter().map(Into::into)).map_err(|error| error.to_string())? {
        Invocation::Serve { settings, .. } => Ok(*settings),
        _ => Err("does not serve".into()),
    }
}

fn values(settings: &Settings) -> Vec<(&str, Vec<u8>)> {
    Setting::all().map(|(name, setting)| (name, setting.get(settings))).collect()
}

#[test]
fn every_default_parses_and_what_is_shown_parses_again() {
    let mut settings = Settings::blank();
    for own in DECLARATIONS {
        assert_eq!((own.parse)(&mut settings, own.default.as_bytes()), Ok(()), "{}", own.field);
        let shown = (own.show)(&settings);
        assert_eq!((own.parse)(&mut settings, &shown), Ok(()), "{}", own.field);
        assert_eq!((own.show)(&settings), shown);
    }
}

#[test]
fn options_are_read_as_redis_reads_them() {
    let settings = parse(&[
        "--save",
        "",
        "--SLAVEOF",
        "db1",
        "7000",
        "--requirepass",
        "--odd",
        "--repl-backlog-size 64mb",
        "--client-output-buffer-limit",
        "replica",
        "1k",
        "0",
        "0",
        "--save",
        "1 2",
        "--save",
        "3",
        "4",
    ])
    .unwrap();
    assert_eq!(settings.replicaof, Some(Endpoint { host: "db1".into(), port: 7000 }));
    assert_eq!(
        (settings.requirepass.as_slice(), settings.repl_backlog_size),
        (&b"--odd"[..], 64 << 20)
    );
    let limits = settings.client_output_buffer_limit;
    assert_eq!((limits.replica.hard, limits.pubsub.hard), (1000, 32 << 20));
    assert_eq!(Setting::named(b"save").unwrap().get(&settings), b"1 2 3 4");
}

#[test]
fn errors_name_the_place_and_the_cause() {
    let error = |args: &[&str]| parse(args).unwrap_err();
    assert_eq!(
        error(&["--prot", "1"]),
        "option --prot: unknown setting 'prot'; did you mean 'port'?"
    );
    assert_eq!(
        error(&["--requirepass=secret"]),
        "option --requirepass=...: unknown setting 'requirepass=...'; did you mean 'requirepass'?"
    );
    assert!(error(&["--port", "70000"]).ends_with("between 0 and 65535 inclusive"));
    assert!(error(&["--cluster-enabled", "yes"]).ends_with("cluster mode is not supported"));
    assert!(parse(&["--cluster-enabled", "no", "--hz", "50"]).is_ok());
}

#[test]
fn a_rewritten_file_gives_the_current_settings_and_keeps_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("a.conf");
    let included = dir.path().join("b.conf");
    fs::write(&included, "timeout 9\nsave 5 5\n").unwrap();
    let text = format!(
        "# Why\nMaxMemory 1mb\nslaveof a 1\nport 1\nport 2\ninclude {}",
        included.display()
    );
    fs::write(&file, text).unwrap();
    let mut settings = parse(&[file.to_str().unwrap()]).unwrap();
    settings.port = 3;
    settings.timeout = 0;
    settings.replicaof = None;
    settings.requirepass = b"a \"b\"\nport 4\xFF".into();
    settings.save = vec![SavePoint { seconds: 7, changes: 8 }];
    settings.client_output_buffer_limit.pubsub.hard = 1;

    fs::write(&file, rewritten(&file, &settings).unwrap()).unwrap();
    let first = fs::read_to_string(&file).unwrap();
    assert!(first.starts_with("# Why\nMaxMemory 1mb\nport 3\ninclude"), "{first}");
    assert_eq!(values(&parse(&[file.to_str().unwrap()]).unwrap()), values(&settings));
    fs::write(&file, rewritten(&file, &settings).unwrap()).unwrap();
    assert_eq!(fs::read_to_string(&file).unwrap(), first);
}

#[test]
fn globs() {
    for (pattern, text, expected) in [
        ("*", "", true),
        ("h?llo", "hallo", true),
        ("h*l*o", "heeello", true),
        ("h[^e]llo", "hello", false),
        ("h[b-a]llo", "hallo", true),
        ("a\\*", "a*", true),
        ("a\\*", "ab", false),
        ("*ab", "aab", true),
        ("*a", "b", false),
        ("[a", "a", true),
        ("a*b", "a", false),
    ] {
        assert_eq!(
            glob::matches(pattern.as_bytes(), text.as_bytes(), false),
            expected,
            "{pattern} {text}"
        );
    }
    assert!(!glob::matches(("a*".repeat(200) + "b").as_bytes(), &[b'a'; 2000], false));
}

proptest! {
    #[test]
    fn any_word_survives_quoting(word: Vec<u8>) {
        prop_assert_eq!(split_arguments(quote(&word).as_bytes()), Ok(vec![word]));
    }
}
