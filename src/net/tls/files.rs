//! Reading certificates and keys.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// A reason why TLS cannot be set up.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot use the TLS {role} {path:?}: {cause}")]
    File { role: &'static str, path: PathBuf, cause: String },
    #[error("verifying TLS peers needs tls-ca-cert-file or tls-ca-cert-dir")]
    NoAuthorities,
    #[error("invalid tls-protocols {0:?}: name TLSv1.2, TLSv1.3 or both")]
    Protocols(String),
    #[error("cannot set up TLS: {0}")]
    Other(String),
}

impl TlsError {
    pub(super) fn file(role: &'static str, path: &Path, cause: impl Display) -> Self {
        Self::File { role, path: path.to_owned(), cause: cause.to_string() }
    }
}

/// Where the certificates of the trusted authorities are. Both places count.
#[derive(Clone, Copy, Debug, Default)]
pub struct Authorities<'a> {
    pub file: Option<&'a Path>,
    pub dir: Option<&'a Path>,
}

impl Authorities<'_> {
    pub(super) fn load(self) -> Result<RootCertStore, TlsError> {
        let mut roots = RootCertStore::empty();
        if let Some(path) = self.file {
            const ROLE: &str = "CA certificate";
            for certificate in certificates(ROLE, path)? {
                roots.add(certificate).map_err(|cause| TlsError::file(ROLE, path, cause))?;
            }
        }
        if let Some(dir) = self.dir {
            const ROLE: &str = "CA directory";
            let entries = fs::read_dir(dir).map_err(|cause| TlsError::file(ROLE, dir, cause))?;
            // Such a directory often holds keys and revocation lists too.
            for path in entries.flatten().map(|entry| entry.path()).filter(|path| path.is_file()) {
                roots.add_parsable_certificates(certificates(ROLE, &path).unwrap_or_default());
            }
            if roots.is_empty() {
                return Err(TlsError::file(ROLE, dir, "it holds no PEM certificate"));
            }
        }
        if roots.is_empty() { Err(TlsError::NoAuthorities) } else { Ok(roots) }
    }
}

pub(super) fn certificates(
    role: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let text = read(role, path)?;
    match CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => {
            Err(TlsError::file(role, path, "it holds no PEM certificate"))
        }
        Ok(chain) => Ok(chain),
        Err(cause) => Err(TlsError::file(role, path, describe(&cause))),
    }
}

pub(super) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    const ROLE: &str = "private key";
    let text = read(ROLE, path)?;
    PrivateKeyDer::from_pem_slice(&text).map_err(|cause| {
        let cause = match cause {
            _ if memchr::memmem::find(&text, b"ENCRYPTED").is_some() => {
                "it is encrypted; decrypt it with `openssl pkey`"
            }
            pem::Error::NoItemsFound => "it holds no PEM private key",
            other => describe(&other),
        };
        TlsError::file(ROLE, path, cause)
    })
}

/// The parser's own messages quote the file, which may be a secret.
fn describe(error: &pem::Error) -> &'static str {
    match error {
        pem::Error::MissingSectionEnd { .. } => "it ends in the middle of a PEM section",
        _ => "it is not valid PEM",
    }
}

fn read(role: &'static str, path: &Path) -> Result<Vec<u8>, TlsError> {
    let text = fs::read(path).map_err(|cause| TlsError::file(role, path, cause))?;
    Ok(text.strip_prefix("\u{feff}".as_bytes()).map(<[u8]>::to_vec).unwrap_or(text))
}
