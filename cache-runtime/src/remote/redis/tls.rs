//! `rediss://`.

use std::io;
use std::sync::Arc;

use once_cell::sync::OnceCell;
use redis::{ConnectionAddr, ConnectionInfo};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use super::stream::Stream;
use crate::base::error::Error;

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

#[derive(Clone, Default)]
pub(super) struct Tls {
    /// `None` trusts the system's.
    roots: Option<Arc<RootCertStore>>,
    identity: Option<Arc<Identity>>,
    connector: OnceCell<TlsConnector>,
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
    pub(super) fn trusting(&self, server: &ConnectionInfo, pem: &[u8]) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        for root in certificates(server, pem, "root certificates")? {
            roots.add(root).map_err(|_| Error::Config("a root certificate is not valid".into()))?;
        }
        Ok(Self { roots: Some(roots.into()), identity: self.identity.clone(), ..Self::default() })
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
        let identity = Some(Arc::new((chain, key)));
        let tls = Self { roots: self.roots.clone(), identity, ..Self::default() };
        tls.config(RootCertStore::empty().into()).map_err(|_| unusable())?;
        Ok(tls)
    }

    fn config(&self, roots: Arc<RootCertStore>) -> Result<ClientConfig, rustls::Error> {
        let provider = CryptoProvider::get_default().cloned();
        let provider = provider.unwrap_or_else(|| aws_lc_rs::default_provider().into());
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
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
            let roots = self.roots.clone().unwrap_or_else(|| {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                roots.into()
            });
            self.config(roots).map(|config| Arc::new(config).into()).map_err(io::Error::other)
        })?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Box::new(connector.connect(name, socket).await?))
    }

    /// rustls panics if it has to choose a provider itself and the program was built with two.
    pub(super) fn prepare(server: &ConnectionInfo) {
        if is_tls(server) && CryptoProvider::get_default().is_none() {
            // Fails only if another thread has just installed one.
            let _ = aws_lc_rs::default_provider().install_default();
        }
    }
}
