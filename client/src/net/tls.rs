//! Whom a TLS connection trusts: one pinned certificate, or the system's roots.

use std::{io, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
};
use rustls_platform_verifier::Verifier;

pub(super) enum Trust {
    /// The node's certificate, and the name of a proxy before it, for which the roots decide.
    Pinned(CertificateDer<'static>, Option<ServerName<'static>>),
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
    let algorithms = provider.signature_verification_algorithms;
    let verifier: Arc<dyn ServerCertVerifier> = match trust {
        Trust::Pinned(certificate, proxy) => {
            let proxy = match proxy {
                Some(name) => Some((name, Verifier::new(provider.clone())?)),
                None => None,
            };
            Arc::new(Pin { certificate: Some(certificate), proxy, algorithms })
        }
        Trust::Nobody => Arc::new(Pin { certificate: None, proxy: None, algorithms }),
        Trust::System => Arc::new(Verifier::new(provider.clone())?),
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

/// Whether a connection failed because the server showed another certificate than the pinned one.
pub(super) fn is_wrong_certificate(error: &(dyn std::error::Error + 'static)) -> bool {
    // An `io::Error` leaves the error that it wraps out of the chain of sources.
    if let Some(wrapped) = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        return is_wrong_certificate(wrapped);
    }
    let refusal = Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure);
    error.downcast_ref() == Some(&refusal)
}

/// Accepts exactly one certificate, whatever its names and dates, from a server that proves it
/// holds the private key.
#[derive(Debug)]
struct Pin {
    certificate: Option<CertificateDer<'static>>,
    proxy: Option<(ServerName<'static>, Verifier)>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pin {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some((proxy, roots)) = &self.proxy
            && proxy == name
        {
            return roots.verify_server_cert(presented, chain, name, ocsp, now).map_err(|error| {
                Error::General(format!("the proxy's certificate is not trusted ({error})"))
            });
        }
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
