//! The TLS configuration for outgoing connections.

use std::sync::{Arc, LazyLock};

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};

/// Trusts what the system trusts, or what `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
pub(super) static TLS: LazyLock<TlsConnector> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!(
            "This machine has no root certificates, so HTTPS requests fail. Install ca-certificates, or set SSL_CERT_FILE"
        );
    }
    let builder = ClientConfig::builder_with_provider(tls_provider());
    let builder = builder
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions");
    TlsConnector::from(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
});

pub fn tls_provider() -> Arc<rustls::crypto::CryptoProvider> {
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but builds in seconds where aws-lc takes minutes"
    )]
    let provider = rustls::crypto::ring::default_provider();
    Arc::new(provider)
}

/// Sets the process's default provider, for libraries that build their own TLS configuration. If an embedder has set
/// one, that is kept.
pub fn install_tls_provider() {
    _ = Arc::unwrap_or_clone(tls_provider()).install_default();
}
