//! Sets up HTTPS from PEM files.

use std::path::PathBuf;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::ServerSettings;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::tls_provider;

/// An empty path unsets the key.
fn non_empty(file: &Option<Located<PathBuf>>) -> Option<&Located<PathBuf>> {
    file.as_ref().filter(|path| !path.as_os_str().is_empty())
}

pub(crate) fn is_enabled(settings: &ServerSettings) -> bool {
    non_empty(&settings.ssl.certificate).is_some()
}

/// Returns `None` if there is no certificate.
pub(crate) fn acceptor(settings: &ServerSettings, policy: &Policy) -> Result<Option<TlsAcceptor>, Problem> {
    let invalid = |file: &Located<PathBuf>, what: &str| {
        let message = format!("{} {what}", display_path(&file.resolve(policy)));
        Problem::error("invalid-certificate", message).at(&file.place)
    };
    let read = |file: &Located<PathBuf>| {
        let text = policy.read_text(&file.resolve(policy));
        text.map_err(|problem| problem.at(&file.place))
    };
    let key_file = non_empty(&settings.ssl.certificate_private_key);
    let Some(certificate_file) = non_empty(&settings.ssl.certificate) else {
        let Some(key_file) = key_file else { return Ok(None) };
        return Err(invalid(key_file, "is a key without a certificate").fix("set `server.ssl.certificate` too"));
    };
    let key_file = key_file.unwrap_or(certificate_file);

    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read(certificate_file)?.text.as_bytes()).collect();
    let chain = chain.unwrap_or_default();
    if chain.is_empty() {
        let fix = "name a PEM file, which has the line -----BEGIN CERTIFICATE-----";
        return Err(invalid(certificate_file, "holds no certificate").fix(fix));
    }
    let Ok(key) = PrivateKeyDer::from_pem_slice(read(key_file)?.text.as_bytes()) else {
        let fix = "name a PEM file whose key has no passphrase in `server.ssl.certificate-private-key`";
        return Err(invalid(key_file, "holds no private key").fix(fix));
    };
    let mut config = ServerConfig::builder_with_provider(tls_provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            invalid(key_file, &format!("is not the certificate's key: {error}"))
                .fix("name the key that the certificate was made for")
        })?;
    if settings.http2 {
        config.alpn_protocols.push(b"h2".to_vec());
    }
    config.alpn_protocols.push(b"http/1.1".to_vec());
    Ok(Some(TlsAcceptor::from(Arc::new(config))))
}
