//! How far the server's certificate is checked. The modes mean what they mean to `psql`.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{
        WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
    },
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
};

use crate::config::{Authority, Database, Verification};

pub fn client(database: &Database) -> Result<ClientConfig> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let chain = match database.verification {
        Verification::None => None,
        _ => Some(
            WebPkiServerVerifier::builder_with_provider(roots(database)?.into(), provider.clone())
                .build()?,
        ),
    };
    let checks_name = database.verification == Verification::Name;
    let verifier =
        Verifier { chain, checks_name, algorithms: provider.signature_verification_algorithms };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let mut config = builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(config)
}

/// The user's authority alone, or else the system's.
fn roots(database: &Database) -> Result<RootCertStore> {
    let pem = |bytes: &[u8]| Vec::from_iter(CertificateDer::pem_slice_iter(bytes).flatten());
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &database.ca {
        Some(Authority::Pem(text)) => pem(text.as_bytes()),
        Some(Authority::File(path)) => {
            pem(&std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?)
        }
        None => rustls_native_certs::load_native_certs().certs,
    });
    ensure!(!roots.is_empty(), "no certificate of an authority was found");
    Ok(roots)
}

#[derive(Debug)]
struct Verifier {
    chain: Option<Arc<WebPkiServerVerifier>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

type Checked<T> = std::result::Result<T, Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Checked<ServerCertVerified> {
        use CertificateError::{NotValidForName, NotValidForNameContext};

        // The name is checked last, after the chain.
        match self
            .chain
            .as_ref()
            .map(|it| it.verify_server_cert(certificate, intermediates, name, ocsp, now))
        {
            Some(Err(Error::InvalidCertificate(
                NotValidForName | NotValidForNameContext { .. },
            ))) if !self.checks_name => Ok(ServerCertVerified::assertion()),
            checked => checked.unwrap_or(Ok(ServerCertVerified::assertion())),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Checked<HandshakeSignatureValid> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Checked<HandshakeSignatureValid> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
