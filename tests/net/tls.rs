//! TLS, against Redis's OpenSSL and against ourselves.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use headrace::net::{Authorities, ClientAuth, TlsAcceptor, TlsConnector};

use super::support::{Certificates, Port, Server, encode};
use super::*;

fn trusting(authority: &Certificates) -> Authorities<'_> {
    Authorities { file: Some(&authority.ca), dir: None }
}

fn acceptor(ours: &Certificates, auth: ClientAuth, protocols: &str) -> TlsAcceptor {
    TlsAcceptor::new(&ours.cert, &ours.key, trusting(ours), auth, protocols).unwrap()
}

/// Runs a `redis-cli` against a ring that answers anything with PONG. Returns the ring's error.
fn ping(acceptor: &TlsAcceptor, cli: impl FnOnce(u16) -> Command) -> Result<(), String> {
    let mut ring = Ring::new().unwrap();
    let mut cli = cli(listen(&mut ring).port());
    let mut failure = None;
    let handle = |ring: &mut Ring, event| match event {
        Event::Accepted(_, accepted) => drop(ring.adopt(accepted, Some(acceptor), 0)),
        Event::Received(id, chunk) => {
            assert_eq!(ring.bytes(&chunk), b"*1\r\n$4\r\nPING\r\n");
            ring.send(id, &mut b"+PONG\r\n".to_vec());
        }
        Event::Closed(id, error) => {
            failure = failure.take().or(error);
            ring.close(id);
        }
        other => panic!("unexpected {other:?}"),
    };
    let output = serve_during(&mut ring, handle, || cli.arg("PING").output().unwrap());
    if output.stdout == b"PONG\n" { Ok(()) } else { Err(failure.unwrap().to_string()) }
}

#[test]
fn redis_cli_is_admitted_by_its_certificate() {
    let ours = Certificates::generate();
    let strangers = Certificates::generate();
    for protocols in ["TLSv1.2", "tlsv1.3"] {
        for (auth, admitted) in [
            (ClientAuth::Required, [true, false, false]),
            (ClientAuth::Optional, [true, true, false]),
            (ClientAuth::No, [true, true, true]),
        ] {
            let acceptor = acceptor(&ours, auth, protocols);
            for (client, admitted) in
                [Some(&ours), None, Some(&strangers)].into_iter().zip(admitted)
            {
                match ping(&acceptor, |port| ours.redis_cli(port, client)) {
                    Ok(()) => assert!(admitted, "{auth:?} on {protocols}"),
                    Err(cause) => assert!(!admitted && cause.contains("certificate"), "{cause}"),
                }
            }
        }
    }
}

#[test]
fn a_real_redis_is_reached_only_if_its_authority_is_trusted() {
    let ours = Certificates::generate();
    let strangers = Certificates::generate();
    let port = Port::reserve();
    let _redis = ours.serve(Server::redis(), port.number()).start();
    let address = ([127, 0, 0, 1], port.number()).into();
    let value = pattern(3 << 20);
    let mut ring = Ring::new().unwrap();

    for protocols in ["TLSv1.2", "TLSv1.3"] {
        let by_dir = Authorities { file: None, dir: Some(ours.dir()) };
        let connector =
            TlsConnector::new(Some((&ours.cert, &ours.key)), by_dir, protocols).unwrap();
        let id = ring.connect(address, Some((&connector, "some.other.name"))).unwrap();
        ring.send(id, &mut encode([&b"ECHO"[..], &value]));
        ring.send_bytes(id, Bytes::from_static(b"QUIT\r\n"));
        assert!(matches!(next(&mut ring), Event::Connected(_)));
        let expected =
            [format!("${}\r\n", value.len()).as_bytes(), &value, b"\r\n+OK\r\n"].concat();
        assert!(read_to_end(&mut ring).0 == expected);
        ring.close(id);
    }

    let connector =
        TlsConnector::new(Some((&ours.cert, &ours.key)), trusting(&strangers), "").unwrap();
    ring.connect(address, Some((&connector, "127.0.0.1"))).unwrap();
    let event = next(&mut ring);
    assert!(
        matches!(event, Event::Closed(_, Some(error)) if error.to_string().contains("certificate"))
    );
}

#[test]
fn a_long_queue_sent_before_the_handshake_arrives_whole_before_the_close() {
    let ours = Certificates::generate();
    let connector = TlsConnector::new(Some((&ours.cert, &ours.key)), trusting(&ours), "").unwrap();
    let mut ring = Ring::new().unwrap();
    let address = listen(&mut ring);
    ring.connect(address, Some((&connector, ""))).unwrap();
    let accepted = accept(&mut ring);
    let server = ring.adopt(accepted, Some(&acceptor(&ours, ClientAuth::Required, "")), 0);
    ring.send_bytes(server, pattern(8 << 20).into());
    assert_eq!(ring.unsent(server), 8 << 20);
    ring.close_after_sending(server);
    assert!(matches!(read_to_end(&mut ring), (bytes, None) if bytes == pattern(8 << 20)));
}

#[test]
fn a_peer_without_tls_is_named_as_such() {
    let acceptor = acceptor(&Certificates::generate(), ClientAuth::No, "");
    for (input, cause) in
        [("PING\r\n", "does not seem to speak TLS"), ("", "during the TLS handshake")]
    {
        let mut ring = Ring::new().unwrap();
        dial(listen(&mut ring)).write_all(input.as_bytes()).unwrap();
        let accepted = accept(&mut ring);
        ring.adopt(accepted, Some(&acceptor), 0);
        let (received, error) = read_to_end(&mut ring);
        assert!(received.is_empty() && error.unwrap().to_string().contains(cause));
    }
}

#[test]
fn bad_settings_name_the_file_and_the_cause() {
    let ours = Certificates::generate();
    ours.openssl("pkey -in node.key -aes128 -passout pass:secret -out locked.key");
    let pem = fs::read_to_string(&ours.cert).unwrap();
    fs::write(ours.dir().join("cut.crt"), &pem[..200]).unwrap();
    fs::write(ours.dir().join("windows.crt"), format!("\u{feff}{}", pem.replace('\n', "\r\n")))
        .unwrap();
    let load = |cert: &str, key: &str, ca: Option<&Path>, protocols| {
        let cert = ours.dir().join(cert);
        let key = ours.dir().join(key);
        let authorities = Authorities { file: ca, dir: None };
        TlsAcceptor::new(&cert, &key, authorities, ClientAuth::Required, protocols)
    };
    let ca = Some(&*ours.ca);
    load("windows.crt", "node.key", ca, "TLSv1.1 TLSv1.2").unwrap();
    for (outcome, cause) in [
        (load("absent.crt", "node.key", ca, ""), "absent.crt\": No such file"),
        (load("node.key", "node.key", ca, ""), "node.key\": it holds no PEM certificate"),
        (load("cut.crt", "node.key", ca, ""), "cut.crt\": it ends in the middle"),
        (load("node.crt", "node.crt", ca, ""), "node.crt\": it holds no PEM private key"),
        (load("node.crt", "ca.key", ca, ""), "ca.key\": it does not belong to the certificate"),
        (load("node.crt", "locked.key", ca, ""), "locked.key\": it is encrypted"),
        (load("node.crt", "node.key", None, ""), "needs tls-ca-cert-file"),
        (load("node.crt", "node.key", ca, "TLSv1.1"), "invalid tls-protocols"),
    ] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
