//! Whom a TLS connection trusts: one pinned certificate, or the system's roots.

use std::sync::Arc;

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
};

pub(super) enum Trust {
    Pinned(CertificateDer<'static>),
    System,
    /// For plain HTTP, which should work on a machine with no roots.
    Nobody,
}

pub(super) fn config(trust: Trust) -> Result<ClientConfig, Error> {
    #[allow(
        deprecated,
        reason = "the other provider adds post-quantum key exchange, and a large C build"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let pin = |certificate| {
        Arc::new(Pin { certificate, algorithms: provider.signature_verification_algorithms })
    };
    let verifier: Arc<dyn ServerCertVerifier> = match trust {
        Trust::Pinned(certificate) => pin(Some(certificate)),
        Trust::Nobody => pin(None),
        Trust::System => Arc::new(rustls_platform_verifier::Verifier::new(provider.clone())?),
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

/// Accepts exactly one certificate, whatever its names and dates, from a server that proves it
/// holds the private key.
#[derive(Debug)]
struct Pin {
    certificate: Option<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pin {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.certificate.as_ref() == Some(presented) {
            return Ok(ServerCertVerified::assertion());
        }
        Err(Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
