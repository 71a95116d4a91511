//! A throw-away certificate authority, made with the `openssl` command.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

/// An authority, and one certificate from it that serves both servers and clients. The name in it
/// is no host's, since Redis does not check names.
pub struct Certificates {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
    dir: TempDir,
}

impl Certificates {
    pub fn generate() -> Self {
        const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
        let dir = TempDir::new().unwrap();
        let path = |name| dir.path().join(name);
        let made = Self { ca: path("ca.crt"), cert: path("node.crt"), key: path("node.key"), dir };
        // Without an extension, older versions of openssl write an X.509 version 1 certificate.
        fs::write(made.dir().join("node.ext"), "extendedKeyUsage = serverAuth, clientAuth\n")
            .unwrap();
        made.openssl(&format!(
            "req -x509 {NEW_KEY} -subj /CN=authority -keyout ca.key -out ca.crt"
        ));
        made.openssl(&format!("req {NEW_KEY} -subj /CN=node -keyout node.key -out node.csr"));
        made.openssl(
            "x509 -req -in node.csr -CA ca.crt -CAkey ca.key -set_serial 1 -extfile node.ext -out node.crt",
        );
        made
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Runs `openssl` in the directory of these files.
    pub fn openssl(&self, arguments: &str) {
        let mut command = Command::new("openssl");
        let output = command.args(arguments.split(' ')).current_dir(self.dir()).output();
        let output = output.expect("cannot run openssl");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// Makes a server serve TLS on `port` with these files, beside its plain port.
    pub fn serve(&self, server: super::Builder, port: u16) -> super::Builder {
        server
            .set("tls-port", port)
            .set("tls-cert-file", self.cert.display())
            .set("tls-key-file", self.key.display())
            .set("tls-ca-cert-file", self.ca.display())
    }

    /// `redis-cli` for a TLS port, trusting this authority and showing the certificate of `client`.
    pub fn redis_cli(&self, port: u16, client: Option<&Self>) -> Command {
        let mut command = Command::new("redis-cli");
        command.args(["-p", &port.to_string(), "--tls", "--cacert"]).arg(&self.ca);
        if let Some(client) = client {
            command.arg("--cert").arg(&client.cert).arg("--key").arg(&client.key);
        }
        command
    }
}
