use std::fs;
use std::process::Command;

use crate::assert_error;
use crate::support::{Certificates, Port, Server};

fn is_answered(mut redis_cli: Command) -> bool {
    redis_cli.arg("PING").output().unwrap().stdout == b"PONG\n"
}

#[test]
fn client_certificates_are_checked_as_tls_auth_clients_says() {
    let ours = Certificates::generate();
    let foreign = Certificates::generate();
    let port = Port::reserve();
    let server = ours.serve(Server::headrace(2), port.number()).start();
    for (mode, expected) in
        [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])]
    {
        server.ok(format!("CONFIG SET tls-auth-clients {mode}"));
        let clients = [Some(&ours), None, Some(&foreign)];
        assert_eq!(
            clients.map(|it| is_answered(ours.redis_cli(port.number(), it))),
            expected,
            "{mode}"
        );
    }
}

#[test]
fn tls_is_turned_on_and_its_certificates_renewed_live() {
    let old = Certificates::generate();
    let new = Certificates::generate();
    let port = Port::reserve();
    let server = Server::headrace(2).start();
    let port = port.number();
    let accepts = |it: &Certificates| is_answered(it.redis_cli(port, Some(it)));
    assert_error(server.run(format!("CONFIG SET tls-port {port}")), "ERR CONFIG SET failed");
    let [ca, cert, key] = [&old.ca, &old.cert, &old.key].map(|path| path.display());
    server.ok(format!(
        "CONFIG SET tls-port {port} tls-ca-cert-file {ca} tls-cert-file {cert} tls-key-file {key}"
    ));
    assert!(accepts(&old) && !accepts(&new));

    let mismatch = server.run(format!("CONFIG SET tls-key-file {}", new.key.display()));
    assert!(mismatch.error().contains("does not belong to the certificate"), "{mismatch:?}");
    assert!(accepts(&old));

    for (from, to) in [(&new.ca, &old.ca), (&new.cert, &old.cert), (&new.key, &old.key)] {
        fs::copy(from, to).unwrap();
    }
    server.ok(format!("CONFIG SET tls-cert-file {cert}"));
    assert!(accepts(&new));
}

#[test]
fn a_missing_certificate_stops_the_start_and_is_named() {
    let certificates = Certificates::generate();
    let port = Port::reserve();
    let server = certificates.serve(Server::headrace(1), port.number());
    let mut server = server.set("tls-cert-file", "absent.crt").spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("absent.crt"), "{}", server.log());
}
