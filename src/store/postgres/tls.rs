//! How far the server's certificate is checked. The modes mean what they mean to `psql`.
//!
//! PostgreSQL's manual makes certificates that rustls does not take by itself: those of X.509 version 1,
//! those that are their own authority, and those with only a common name.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use x509_parser::prelude::X509Certificate;

use crate::config::{Authority, Database, Verification};

pub fn client(database: &Database) -> Result<ClientConfig> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let is_verified = database.verification != Verification::None;
    let trusted = if is_verified { authorities(database)? } else { Vec::new() };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    ensure!(!is_verified || !roots.is_empty(), "no certificate of an authority was found");
    let verifier = Verifier {
        verification: database.verification,
        roots,
        trusted,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let mut config = builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(config)
}

/// The user's alone, or else the system's.
fn authorities(database: &Database) -> Result<Vec<CertificateDer<'static>>> {
    let pem = |bytes: &[u8]| Vec::from_iter(CertificateDer::pem_slice_iter(bytes).flatten());
    Ok(match &database.ca {
        Some(Authority::Pem(text)) => pem(text.as_bytes()),
        Some(Authority::File(path)) => {
            pem(&std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?)
        }
        None => rustls_native_certs::load_native_certs().certs,
    })
}

/// What to do about a certificate that is refused with this message.
pub fn cure(cause: &str) -> &'static str {
    if cause.contains("UnsupportedCertVersion") || cause.contains("CaUsedAsEndEntity") {
        "put the server's own certificate into `store.ca`, or give the server a certificate of X.509 version 3 that is no authority"
    } else if cause.contains("NotValidForName") || cause.contains("not valid for name") {
        "use the host name that is in the server's certificate, or `sslmode=verify-ca` with `store.ca`"
    } else if cause.to_lowercase().contains("expired") {
        "renew the server's certificate"
    } else {
        "set `store.ca` to the authority of the server's certificate, or to that certificate itself"
    }
}

#[derive(Debug)]
struct Verifier {
    verification: Verification,
    roots: RootCertStore,
    /// A server may show one of these itself.
    trusted: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

type Checked<T> = std::result::Result<T, Error>;

fn parse<'a>(certificate: &'a CertificateDer) -> Checked<X509Certificate<'a>> {
    let parsed = x509_parser::parse_x509_certificate(certificate);
    Ok(parsed.map_err(|_| CertificateError::BadEncoding)?.1)
}

/// The common name counts only in a certificate that has no alternative names.
fn check_name(certificate: &CertificateDer, name: &ServerName) -> Checked<()> {
    let parsed = parse(certificate)?;
    if !matches!(parsed.subject_alternative_name(), Ok(None)) {
        return verify_server_name(&ParsedCertificate::try_from(certificate)?, name);
    }
    let (host, common_name) = (name.to_str(), parsed.subject().iter_common_name().next());
    let fits = |pattern: &str| match pattern.strip_prefix("*.") {
        Some(domain) => host.split_once('.').is_some_and(|(_, it)| it.eq_ignore_ascii_case(domain)),
        None => host.eq_ignore_ascii_case(pattern),
    };
    match common_name.is_some_and(|it| it.as_str().is_ok_and(fits)) {
        true => Ok(()),
        false => Err(CertificateError::NotValidForName.into()),
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Checked<ServerCertVerified> {
        if self.verification == Verification::None {
            return Ok(ServerCertVerified::assertion());
        } else if !self.trusted.contains(certificate) {
            let (parsed, algorithms) = (certificate.try_into()?, self.algorithms.all);
            let roots = &self.roots;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                algorithms,
            )?;
        } else if !parse(certificate)?.validity().is_valid() {
            return Err(CertificateError::Expired.into());
        }
        if self.verification == Verification::Name {
            check_name(certificate, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Checked<HandshakeSignatureValid> {
        let parsed = parse(certificate)?;
        let key = &parsed.public_key().subject_public_key.data;
        // Before TLS 1.3, a scheme does not say which curve the key has.
        let of_scheme = self.algorithms.mapping.iter().filter(|it| it.0 == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|it| it.verify_signature(key, message, signed.signature()).is_ok()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Checked<HandshakeSignatureValid> {
        let parsed = parse(certificate)?;
        let key = parsed.public_key().raw.into();
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
