//! TLS to the server, with as much verification of its identity as `sslmode` asks for.

use std::path::Path;
use std::sync::Arc;

use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key,
};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::tls_provider;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    Anyone,
    Issuer,
    IssuerAndName,
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    roots: RootCertStore,
    /// The certificates in `sslrootcert`. A server with a self-signed certificate presents one of these.
    named: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Without a file of issuers, the system's issuers are trusted.
pub(super) fn connector(trust: Trust, file: Option<&Path>, policy: &Policy) -> Result<MakeRustlsConnect, Problem> {
    let mut roots = RootCertStore::empty();
    let named = match file {
        Some(path) => certificates(path, policy)?,
        None => Vec::new(),
    };
    roots.add_parsable_certificates(match (trust, file) {
        (Trust::IssuerAndName, None) => rustls_native_certs::load_native_certs().certs,
        _ => named.clone(),
    });
    let verifier = Verifier {
        trust,
        roots,
        named,
        algorithms: tls_provider().signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(tls_provider()).with_safe_default_protocol_versions();
    let builder = builder.expect("ring supports the default versions").dangerous();
    let mut config = builder
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(MakeRustlsConnect::new(config))
}

fn certificates(path: &Path, policy: &Policy) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let file = policy.read_text(path)?;
    let all: Vec<_> = CertificateDer::pem_slice_iter(file.text.as_bytes()).flatten().collect();
    if all.is_empty() {
        let message = format!("{} holds no certificate", display_path(path));
        return Err(Problem::error("invalid-value", message).fix("give `sslrootcert` a PEM file"));
    }
    Ok(all)
}

/// OpenSSL's simplest commands create X.509 version 1 certificates, which rustls parses only as issuers.
fn public_key(certificate: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let mut issuers = RootCertStore::empty();
    issuers.add(certificate.clone())?;
    let key: &[u8] = &issuers.roots[0].subject_public_key_info;
    // An issuer's key lacks the header of its DER sequence.
    let head = match u16::try_from(key.len()).unwrap_or(u16::MAX).to_be_bytes() {
        [0, length @ ..0x80] => vec![0x30, length],
        [0, length] => vec![0x30, 0x81, length],
        [high, low] => vec![0x30, 0x82, high, low],
    };
    Ok([&head[..], key].concat().into())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.trust != Trust::Anyone && !self.named.contains(own) {
            verify_server_cert_signed_by_trust_anchor(
                &ParsedCertificate::try_from(own)?,
                &self.roots,
                chain,
                now,
                self.algorithms.all,
            )?;
        }
        if self.trust == Trust::IssuerAndName {
            verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &public_key(own)?, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
