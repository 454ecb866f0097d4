//! `rediss://`.

use redis::cluster::ClusterClientBuilder;
use redis::{Client, ConnectionAddr, ConnectionInfo, RedisResult, TlsCertificates};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::base::error::Error;

#[derive(Clone, Default)]
pub(super) struct Tls(Option<TlsCertificates>);

impl Tls {
    pub(super) fn trusting(pem: Vec<u8>) -> Result<Self, Error> {
        let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
        if !certificates.is_ok_and(|certificates| !certificates.is_empty()) {
            return Err(Error::Config("the root certificates are not in PEM form".into()));
        }
        Ok(Self(Some(TlsCertificates { client_tls: None, root_cert: Some(pem) })))
    }

    pub(super) fn client(&self, node: ConnectionInfo) -> RedisResult<Client> {
        match &self.0 {
            Some(certificates) => Client::build_with_tls(node, certificates.clone()),
            None => Client::open(node),
        }
    }

    pub(super) fn cluster(&self, cluster: ClusterClientBuilder) -> ClusterClientBuilder {
        self.0.iter().cloned().fold(cluster, ClusterClientBuilder::certs)
    }

    /// rustls panics if it has to choose a provider itself and the program was built with two.
    pub(super) fn prepare(node: &ConnectionInfo) {
        if matches!(node.addr(), ConnectionAddr::TcpTls { .. })
            && CryptoProvider::get_default().is_none()
        {
            // Fails only if another thread has just installed one.
            let _ = aws_lc_rs::default_provider().install_default();
        }
    }
}
