//! HTTPS for the public listener, from files that may change or from an ACME server.

use std::{
    fs::DirBuilder,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use futures_util::{FutureExt, StreamExt, future::BoxFuture};
use rustls_acme::{AcmeConfig, caches::DirCache, is_tls_alpn_challenge};
use tokio::{net::TcpStream, sync::watch};
use tokio_rustls::{
    LazyConfigAcceptor,
    rustls::{
        self, ClientConfig, ServerConfig,
        crypto::aws_lc_rs::default_provider,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
    server::TlsStream,
};
use tracing::{info, warn};

use crate::config::{Tls, read_text};

/// How often the certificate files are looked at.
const RELOAD: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Acceptor {
    config: watch::Receiver<Arc<ServerConfig>>,
    /// For the handshake by which an ACME server checks the domain.
    challenge: Option<Arc<ServerConfig>>,
}

impl Acceptor {
    /// The acceptor, and the endless task that keeps its certificate fresh.
    pub fn new(tls: &Tls, store_dir: &Path) -> Result<(Self, BoxFuture<'static, ()>)> {
        match tls {
            Tls::Files { certificate, key } => {
                let files = [certificate.clone(), key.clone()];
                let pems = read(&files)?;
                let (sender, config) = watch::channel(server_config(&pems)?);
                Ok((Self { config, challenge: None }, reload(files, pems, sender).boxed()))
            }
            Tls::Acme { domains, email, directory, ca } => {
                let cache = store_dir.join("acme");
                DirBuilder::new().recursive(true).mode(0o700).create(&cache)?;
                let client =
                    client_config(ca.as_deref()).context("`server.tls.acme_ca` cannot be used")?;
                let mut state = AcmeConfig::new_with_client_config(domains, client.into())
                    .directory(directory)
                    .contact(email.iter().map(|email| format!("mailto:{email}")))
                    .cache(DirCache::new(cache))
                    .state();
                let config = watch::channel(state.default_rustls_config()).1;
                let acceptor = Self { config, challenge: Some(state.challenge_rustls_config()) };
                let renew = async move {
                    while let Some(step) = state.next().await {
                        match step {
                            Ok(step) => info!(?step, "ACME"),
                            Err(error) => warn!(
                                error = crate::text::causes(&error),
                                "no certificate from ACME; port 443 of `acme_domains` must lead here"
                            ),
                        }
                    }
                };
                Ok((acceptor, renew.boxed()))
            }
        }
    }

    /// `None` if the handshake failed or was only a challenge.
    pub(super) async fn accept(&self, tcp: TcpStream) -> Option<TlsStream<TcpStream>> {
        let start = LazyConfigAcceptor::new(rustls::server::Acceptor::default(), tcp).await.ok()?;
        let challenge =
            self.challenge.clone().filter(|_| is_tls_alpn_challenge(&start.client_hello()));
        let is_request = challenge.is_none();
        let config = challenge.unwrap_or_else(|| self.config.borrow().clone());
        start.into_stream(config).await.ok().filter(|_| is_request)
    }
}

/// Trusts the system's authorities, and those in `ca`.
pub fn client_config(ca: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    for certificate in CertificateDer::pem_slice_iter(
        ca.map(read_text).transpose()?.unwrap_or_default().as_bytes(),
    ) {
        roots.add(certificate?)?;
    }
    let builder = ClientConfig::builder_with_provider(default_provider().into());
    Ok(builder
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

fn read([certificate, key]: &[PathBuf; 2]) -> Result<[String; 2]> {
    Ok([
        read_text(certificate).context("cannot read `server.tls.certificate`")?,
        read_text(key).context("cannot read `server.tls.key`")?,
    ])
}

fn server_config([chain, key]: &[String; 2]) -> Result<Arc<ServerConfig>> {
    let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.context("`server.tls.certificate` must hold certificates in PEM")?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok();
    let key = key.context("`server.tls.key` must hold a private key in PEM, with no passphrase")?;
    let builder = ServerConfig::builder_with_provider(default_provider().into());
    let config = builder
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key);
    Ok(config.context("`server.tls.key` must be the key of the first certificate")?.into())
}

/// A renewal writes two files, so a pair that does not fit is most likely half done.
async fn reload(files: [PathBuf; 2], pems: [String; 2], config: watch::Sender<Arc<ServerConfig>>) {
    let mut seen = Some(pems);
    loop {
        tokio::time::sleep(RELOAD).await;
        let pems = read(&files);
        if pems.as_ref().ok() == seen.as_ref() {
            continue;
        }
        seen = pems.as_ref().ok().cloned();
        match pems.and_then(|pems| server_config(&pems)) {
            Ok(new) => {
                config.send_replace(new);
                info!("reloaded the certificate");
            }
            Err(error) => warn!(error = format!("{error:#}"), "keeping the old certificate"),
        }
    }
}
