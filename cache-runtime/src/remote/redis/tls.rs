//! `rediss://`.

use std::io;
use std::sync::Arc;

use once_cell::sync::OnceCell;
use redis::{ConnectionAddr, ConnectionInfo};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_rustls::TlsConnector;

use super::stream::Stream;
use crate::base::error::Error;

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

#[derive(Clone)]
pub(super) struct Tls {
    trust: Trust,
    identity: Option<Arc<Identity>>,
    connector: OnceCell<TlsConnector>,
}

/// Whose certificate a server may show.
#[derive(Clone)]
enum Trust {
    System,
    Roots(Arc<RootCertStore>),
    /// The URL ends with `#insecure`.
    Anyone,
}

fn is_tls(server: &ConnectionInfo) -> bool {
    matches!(server.addr(), ConnectionAddr::TcpTls { .. })
}

fn certificates(
    server: &ConnectionInfo,
    pem: &[u8],
    what: &str,
) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    all.filter(|all| !all.is_empty() && is_tls(server)).ok_or_else(|| {
        Error::Config(format!("{what} must be in PEM form, and the URL `rediss://`"))
    })
}

impl Tls {
    pub(super) fn new(servers: &[ConnectionInfo]) -> Self {
        // rustls panics if it has to choose a provider itself and the program was built with two.
        if servers.iter().any(is_tls) && CryptoProvider::get_default().is_none() {
            // Fails only if another thread has just installed one.
            let _ = aws_lc_rs::default_provider().install_default();
        }
        let is_insecure = |server: &ConnectionInfo| {
            matches!(server.addr(), ConnectionAddr::TcpTls { insecure: true, .. })
        };
        Self::with(
            if servers.iter().all(is_insecure) { Trust::Anyone } else { Trust::System },
            None,
        )
    }

    fn with(trust: Trust, identity: Option<Arc<Identity>>) -> Self {
        Self { trust, identity, connector: OnceCell::new() }
    }

    pub(super) fn trusting(&self, server: &ConnectionInfo, pem: &[u8]) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        for root in certificates(server, pem, "root certificates")? {
            roots.add(root).map_err(|_| Error::Config("a root certificate is not valid".into()))?;
        }
        Ok(Self::with(Trust::Roots(roots.into()), self.identity.clone()))
    }

    pub(super) fn showing(
        &self,
        server: &ConnectionInfo,
        chain: &[u8],
        key: &[u8],
    ) -> Result<Self, Error> {
        let chain = certificates(server, chain, "a client certificate")?;
        // The parser's error may quote a line of the key.
        let unusable = || Error::Config("the key must be the certificate's, in PEM form".into());
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| unusable())?;
        let tls = Self::with(self.trust.clone(), Some(Arc::new((chain, key))));
        tls.config(Some(RootCertStore::empty().into())).map_err(|_| unusable())?;
        Ok(tls)
    }

    /// `None` if any certificate will do.
    fn roots(&self) -> io::Result<Option<Arc<RootCertStore>>> {
        match &self.trust {
            Trust::Anyone => Ok(None),
            Trust::Roots(roots) => Ok(Some(Arc::clone(roots))),
            Trust::System => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                if roots.is_empty() {
                    let cause = "the system has no root certificates; install them, or use `root_certificates`";
                    return Err(io::Error::other(cause));
                }
                Ok(Some(roots.into()))
            }
        }
    }

    fn config(&self, roots: Option<Arc<RootCertStore>>) -> Result<ClientConfig, rustls::Error> {
        let provider = CryptoProvider::get_default().cloned();
        let provider = provider.unwrap_or_else(|| aws_lc_rs::default_provider().into());
        let anyone = AnyCertificate(provider.signature_verification_algorithms);
        let config =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let config = match roots {
            Some(roots) => config.with_root_certificates(roots),
            None => config.dangerous().with_custom_certificate_verifier(Arc::new(anyone)),
        };
        match self.identity.as_deref() {
            Some((chain, key)) => config.with_client_auth_cert(chain.clone(), key.clone_key()),
            None => Ok(config.with_no_client_auth()),
        }
    }

    pub(super) async fn connect(
        &self,
        host: &str,
        socket: impl Stream + 'static,
    ) -> io::Result<Box<dyn Stream>> {
        let connector = self.connector.get_or_try_init(|| {
            let config = self.config(self.roots()?).map_err(io::Error::other)?;
            io::Result::Ok(Arc::new(config).into())
        })?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Box::new(connector.connect(name, socket).await?))
    }
}

/// Checks only that the server holds the key of the certificate which it shows.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
