//! The certificates that the settings name, loaded and ready for connections.

use std::path::{Path, PathBuf};

use crate::config::{Settings, TlsAuthClients};
use crate::net::{Authorities, ClientAuth, TlsAcceptor, TlsConnector, TlsError};

#[derive(Clone, Debug, Default)]
pub(crate) struct Tls {
    /// There is one if `tls-port` is set.
    pub acceptor: Option<TlsAcceptor>,
    /// There is one if `tls-replication` is on.
    pub connector: Option<TlsConnector>,
}

impl Tls {
    /// Reads the files, so doing it again takes up renewed certificates.
    pub(crate) fn load(settings: &Settings) -> Result<Self, TlsError> {
        let authorities = Authorities {
            file: settings.tls_ca_cert_file.as_deref(),
            dir: settings.tls_ca_cert_dir.as_deref(),
        };
        let server_identity = || identity("tls", &settings.tls_cert_file, &settings.tls_key_file);
        let acceptor = (settings.tls_port != 0).then(|| {
            let (certificate, key) = server_identity()?;
            let client_auth = match settings.tls_auth_clients {
                TlsAuthClients::Yes => ClientAuth::Required,
                TlsAuthClients::Optional => ClientAuth::Optional,
                TlsAuthClients::No => ClientAuth::No,
            };
            TlsAcceptor::new(certificate, key, authorities, client_auth, &settings.tls_protocols)
        });
        let connector = settings.tls_replication.then(|| {
            let own = match &settings.tls_client_cert_file {
                None => server_identity()?,
                certificate => identity("tls-client", certificate, &settings.tls_client_key_file)?,
            };
            TlsConnector::new(Some(own), authorities, &settings.tls_protocols)
        });
        Ok(Self { acceptor: acceptor.transpose()?, connector: connector.transpose()? })
    }
}

fn identity<'a>(
    prefix: &str,
    certificate: &'a Option<PathBuf>,
    key: &'a Option<PathBuf>,
) -> Result<(&'a Path, &'a Path), TlsError> {
    let missing = || TlsError::Other(format!("it needs {prefix}-cert-file and {prefix}-key-file"));
    certificate.as_deref().zip(key.as_deref()).ok_or_else(missing)
}
