//! HTTPS from PEM files.

use std::path::PathBuf;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::ServerSettings;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::files;
use wasmboot_sandbox::tls_provider;

fn unusable(file: &Located<PathBuf>, what: String, fix: &str) -> Problem {
    Problem::error(
        "invalid-certificate",
        format!("{} {what}", display_path(&file.resolved())),
    )
    .at(&file.place)
    .fix(fix)
}

pub(crate) fn is_on(settings: &ServerSettings) -> bool {
    settings
        .ssl
        .certificate
        .as_ref()
        .is_some_and(|path| !path.as_os_str().is_empty())
}

pub(crate) fn acceptor(settings: &ServerSettings) -> Result<Option<TlsAcceptor>, Problem> {
    let (certificate, key) = match [&settings.ssl.certificate, &settings.ssl.certificate_private_key]
        .map(|file| file.as_ref().filter(|path| !path.as_os_str().is_empty()))
        .into()
    {
        (Some(certificate), key) => (certificate, key.unwrap_or(certificate)),
        (None, Some(key)) => {
            return Err(unusable(
                key,
                "is a key without a certificate".to_owned(),
                "set `server.ssl.certificate` too",
            ));
        }
        (None, None) => return Ok(None),
    };
    let read = |file: &Located<PathBuf>| files::read_text(&file.resolved()).map_err(|problem| problem.at(&file.place));
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read(certificate)?.text.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| {
        unusable(
            certificate,
            "holds no certificate".to_owned(),
            "name a PEM file, which has the line -----BEGIN CERTIFICATE-----",
        )
    })?;
    let private = PrivateKeyDer::from_pem_slice(read(key)?.text.as_bytes()).map_err(|_| {
        unusable(
            key,
            "holds no private key".to_owned(),
            "name a PEM file whose key has no passphrase in `server.ssl.certificate-private-key`",
        )
    })?;
    let builder = ServerConfig::builder_with_provider(tls_provider()).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private));
    let mut config = config.map_err(|error| {
        unusable(
            key,
            format!("is not the certificate's key: {error}"),
            "name the key that the certificate was made for",
        )
    })?;
    config.alpn_protocols = settings
        .http2
        .then(|| b"h2".to_vec())
        .into_iter()
        .chain([b"http/1.1".to_vec()])
        .collect();
    Ok(Some(TlsAcceptor::from(Arc::new(config))))
}
