//! The TLS settings of each side of a connection.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, RootCertStore, ServerConfig,
    ServerConnection, SignatureScheme, StreamOwned, SupportedProtocolVersion,
};

use super::{Authorities, Session, TlsError, files};

/// Whether clients must show a certificate: `tls-auth-clients`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    Required,
    /// A certificate that is shown must be valid.
    Optional,
    No,
}

/// The settings for incoming connections.
#[derive(Clone, Debug)]
pub struct TlsAcceptor(Arc<ServerConfig>);

impl TlsAcceptor {
    /// `protocols` is the text of `tls-protocols`; empty means TLS 1.2 and 1.3.
    pub fn new(
        cert_file: &Path,
        key_file: &Path,
        authorities: Authorities<'_>,
        client_auth: ClientAuth,
        protocols: &str,
    ) -> Result<Self, TlsError> {
        let provider = provider();
        let identity = identity(cert_file, key_file, &provider)?;
        let verifier = if client_auth == ClientAuth::No {
            WebPkiClientVerifier::no_client_auth()
        } else {
            let roots = Arc::new(authorities.load()?);
            let mut builder = WebPkiClientVerifier::builder_with_provider(roots, provider.clone());
            if client_auth == ClientAuth::Optional {
                builder = builder.allow_unauthenticated();
            }
            builder.build().map_err(|cause| TlsError::Other(cause.to_string()))?
        };
        let config = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions(protocols)?)
            .map_err(|cause| TlsError::Other(cause.to_string()))?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity);
        Ok(Self(Arc::new(config)))
    }

    pub(in crate::net) fn session(&self) -> io::Result<Box<Session>> {
        ServerConnection::new(self.0.clone()).map(Session::new).map_err(io::Error::other)
    }
}

/// The settings for outgoing connections. As in Redis, the server's certificate must come from a
/// trusted authority, and the name in it is not checked: nodes find each other by IP address.
#[derive(Clone, Debug)]
pub struct TlsConnector(Arc<ClientConfig>);

impl TlsConnector {
    /// `own` is the certificate and key to show, if any. `protocols` is the text of `tls-protocols`.
    pub fn new(
        own: Option<(&Path, &Path)>,
        authorities: Authorities<'_>,
        protocols: &str,
    ) -> Result<Self, TlsError> {
        let provider = provider();
        let own = own.map(|(cert, key)| identity(cert, key, &provider)).transpose()?;
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions(protocols)?)
            .map_err(|cause| TlsError::Other(cause.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyName {
                roots: authorities.load()?,
                algorithms,
            }));
        let mut config = match own {
            Some(own) => builder.with_client_cert_resolver(own),
            None => builder.with_no_client_auth(),
        };
        // Sessions are cached by host name, which several nodes may share.
        config.resumption = Resumption::disabled();
        Ok(Self(Arc::new(config)))
    }

    pub(in crate::net) fn session(&self, name: &str, ip: IpAddr) -> io::Result<Box<Session>> {
        self.connection(name, ip).map(Session::new)
    }

    /// For a tool that has no ring: TLS on a blocking socket to the server `name`.
    pub(crate) fn wrap(
        &self,
        socket: TcpStream,
        name: &str,
    ) -> io::Result<impl Read + Write + use<>> {
        Ok(StreamOwned::new(self.connection(name, socket.peer_addr()?.ip())?, socket))
    }

    fn connection(&self, name: &str, ip: IpAddr) -> io::Result<ClientConnection> {
        let name = ServerName::try_from(name.to_owned()).unwrap_or_else(|_| ip.into());
        ClientConnection::new(self.0.clone(), name).map_err(io::Error::other)
    }
}

#[allow(deprecated, reason = "`ring` lacks post-quantum key exchange, but is quick to build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn identity(
    cert_file: &Path,
    key_file: &Path,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, TlsError> {
    let chain = files::certificates("certificate", cert_file)?;
    let key = provider.key_provider.load_private_key(files::private_key(key_file)?);
    let key = key.map_err(|cause| TlsError::file("private key", key_file, cause))?;
    let identity = CertifiedKey::new(chain, key);
    match identity.keys_match() {
        Ok(()) => Ok(Arc::new(identity.into())),
        Err(Error::InconsistentKeys(_)) => {
            let cause = format!("it does not belong to the certificate {cert_file:?}");
            Err(TlsError::file("private key", key_file, cause))
        }
        Err(cause) => {
            let cause = format!("it is not a valid X.509 version 3 certificate ({cause})");
            Err(TlsError::file("certificate", cert_file, cause))
        }
    }
}

/// rustls has no TLS 1.0 or 1.1. A list may name them, as long as it names a later version too.
fn versions(protocols: &str) -> Result<Vec<&'static SupportedProtocolVersion>, TlsError> {
    if protocols.trim().is_empty() {
        return Ok(vec![&TLS13, &TLS12]);
    }
    let invalid = || TlsError::Protocols(protocols.to_owned());
    let mut versions = Vec::new();
    for name in protocols.to_ascii_lowercase().split_whitespace() {
        match name {
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            "tlsv1" | "tlsv1.1" => {}
            _ => return Err(invalid()),
        }
    }
    if versions.is_empty() { Err(invalid()) } else { Ok(versions) }
}

/// Verifies a server's chain, dates and signatures: everything but its name.
#[derive(Debug)]
struct AnyName {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
