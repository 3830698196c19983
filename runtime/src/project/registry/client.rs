//! One repository of a registry, with Docker's credentials for it.

use std::net::IpAddr;
use std::time::Duration;

use docker_credential::{CredentialRetrievalError, DockerCredential};
use futures_util::TryStreamExt;
use oci_client::client::{ClientConfig, ClientProtocol};
use oci_client::errors::{OciDistributionError, OciErrorCode};
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference, RegistryOperation};

use super::{Artifact, MANIFEST_TYPE, sha256};
use crate::diagnostics::Problem;
use crate::sandbox::install_tls_provider;
use crate::starters::logging;

/// An index is among them so that the error can say what was found.
const ACCEPTED: [&str; 3] = [
    MANIFEST_TYPE,
    "application/vnd.docker.distribution.manifest.v2+json",
    "application/vnd.oci.image.index.v1+json",
];

pub(super) struct Repository {
    /// As the user wrote it.
    shown: String,
    reference: Reference,
}

/// As with Docker, a registry on this machine needs no TLS.
fn is_plain(registry: &str) -> bool {
    let host = registry.rsplit_once(':').map_or(registry, |(host, _)| host);
    let named = std::env::var("WASMBOOT_INSECURE_REGISTRIES").unwrap_or_default();
    host == "localhost"
        || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
        || named.split(',').any(|name| name.trim() == registry)
}

/// The client has several errors for one answer.
fn status(error: &OciDistributionError) -> Option<u16> {
    match error {
        OciDistributionError::AuthenticationFailure(_) | OciDistributionError::UnauthorizedError { .. } => Some(401),
        OciDistributionError::ImageManifestNotFoundError(_) => Some(404),
        OciDistributionError::ServerError { code, .. } => Some(*code),
        OciDistributionError::RegistryError { envelope, .. } => match envelope.errors.first()?.code {
            OciErrorCode::Unauthorized | OciErrorCode::Denied => Some(401),
            OciErrorCode::ManifestUnknown | OciErrorCode::NameUnknown => Some(404),
            _ => None,
        },
        _ => None,
    }
}

impl Repository {
    pub fn new(text: &str) -> Result<Self, Problem> {
        let invalid = |reason: String| {
            Problem::error("invalid-value", format!("`{text}` is not a reference: {reason}"))
                .fix("write oci://registry.example.com/team/name:1.2.0, in lower case")
        };
        let bare = text.strip_prefix("oci://").unwrap_or(text);
        let reference: Reference = bare
            .parse()
            .map_err(|error: oci_client::ParseError| invalid(error.to_string()))?;
        // Docker would take a bare name to its own hub.
        if !bare.starts_with(reference.registry()) {
            return Err(invalid("it names no registry".to_owned()));
        }
        Ok(Self {
            shown: text.to_owned(),
            reference,
        })
    }

    pub fn digest(&self) -> Option<&str> {
        self.reference.digest()
    }

    fn credentials(&self) -> Result<RegistryAuth, Problem> {
        let server = match self.reference.registry() {
            "docker.io" => "https://index.docker.io/v1/",
            other => other,
        };
        let (user, password) = match docker_credential::get_credential(server) {
            Ok(DockerCredential::UsernamePassword(user, password)) => (user, password),
            // Azure's registries, which give these out, take one as the password of this user.
            Ok(DockerCredential::IdentityToken(token)) => ("00000000-0000-0000-0000-000000000000".to_owned(), token),
            Err(CredentialRetrievalError::CredentialDecodingError) => {
                return Err(Problem::error(
                    "registry",
                    format!("Docker's credentials for {server} cannot be decoded"),
                )
                .fix(format!("run `docker login {server}` again")));
            }
            // A helper also fails when it has none for this registry.
            Err(_) => return Ok(RegistryAuth::Anonymous),
        };
        logging::secrets().add(&password);
        Ok(RegistryAuth::Basic(user, password))
    }

    async fn connect(&self, operation: RegistryOperation) -> Result<(Client, RegistryAuth), Problem> {
        install_tls_provider();
        let config = ClientConfig {
            protocol: if is_plain(self.reference.registry()) {
                ClientProtocol::Http
            } else {
                ClientProtocol::Https
            },
            // Not every registry takes a blob in chunks.
            use_monolithic_push: true,
            connect_timeout: Some(Duration::from_secs(10)),
            // It also runs while a blob is being sent.
            read_timeout: Some(Duration::from_secs(if matches!(operation, RegistryOperation::Push) {
                1800
            } else {
                60
            })),
            user_agent: concat!("wasmboot/", env!("CARGO_PKG_VERSION")),
            ..ClientConfig::default()
        };
        let (client, credentials) = (
            Client::try_from(config).map_err(|error| self.explain(&error))?,
            self.credentials()?,
        );
        client
            .auth(&self.reference, &credentials, operation)
            .await
            .map_err(|error| self.explain(&error))?;
        Ok((client, credentials))
    }

    fn explain(&self, error: &OciDistributionError) -> Problem {
        let (shown, registry) = (&self.shown, self.reference.registry());
        let problem = |message| Problem::error("registry", format!("{registry} {message}"));
        let first: &dyn std::error::Error = error;
        let cause = std::iter::successors(Some(first), |cause| cause.source())
            .last()
            .unwrap_or(first);
        match (status(error), error) {
            (Some(401 | 403), _) => problem(format!("refuses access to {shown}")).fix(format!(
                "run `docker login {registry}`; its credentials are read from ~/.docker, or DOCKER_CONFIG"
            )),
            (Some(404), _) => problem(format!("does not have {shown}"))
                .fix("correct its name or its tag; for a pinned digest that is gone, run `wasmboot build --update`"),
            (_, OciDistributionError::RequestError(_)) => problem(format!("cannot be reached for {shown}: {cause}"))
                .fix("check the name and the network; list a remote one without TLS in WASMBOOT_INSECURE_REGISTRIES"),
            _ => problem(format!("has failed for {shown}: {error}")).fix("try again, or see to the registry"),
        }
    }

    fn verified(&self, bytes: Vec<u8>, digest: Option<&str>) -> Result<Vec<u8>, Problem> {
        match digest.filter(|digest| *digest != sha256(&bytes)) {
            Some(digest) => Err(
                Problem::error("registry", format!("what {} gave is not {digest}", self.shown))
                    .fix("do not trust that registry until you know why"),
            ),
            None => Ok(bytes),
        }
    }

    pub async fn manifest(&self, digest: Option<&str>) -> Result<Vec<u8>, Problem> {
        let (client, credentials) = self.connect(RegistryOperation::Pull).await?;
        let reference = digest.map_or(self.reference.clone(), |digest| {
            self.reference.clone_with_digest(digest.to_owned())
        });
        let (bytes, _) = client
            .pull_manifest_raw(&reference, &credentials, &ACCEPTED)
            .await
            .map_err(|error| self.explain(&error))?;
        self.verified(bytes.into(), digest)
    }

    pub async fn blob(&self, digest: &str, most_mib: u64) -> Result<Vec<u8>, Problem> {
        let (client, _) = self.connect(RegistryOperation::Pull).await?;
        let (mut stream, mut bytes) = (
            client
                .pull_blob_stream(&self.reference, digest)
                .await
                .map_err(|error| self.explain(&error))?,
            Vec::new(),
        );
        while let Some(piece) = stream.try_next().await.map_err(|error| self.explain(&error.into()))? {
            bytes.extend_from_slice(&piece);
            if bytes.len() as u64 > most_mib << 20 {
                return Err(Problem::error(
                    "too-large",
                    format!("{} is larger than the limit of {most_mib} MiB", self.shown),
                )
                .fix("check that this is the right one"));
            }
        }
        self.verified(bytes, Some(digest))
    }

    pub async fn push(&self, artifact: Artifact) -> Result<(), Problem> {
        let (client, _) = self.connect(RegistryOperation::Push).await?;
        let pushing = async {
            for blob in artifact.blobs {
                if !client.blob_exists(&self.reference, &blob.digest).await.unwrap_or(false) {
                    client.push_blob(&self.reference, blob.bytes, &blob.digest).await?;
                }
            }
            client
                .push_manifest_raw(
                    &self.reference,
                    artifact.manifest.bytes,
                    http::HeaderValue::from_static(MANIFEST_TYPE),
                )
                .await
        };
        pushing.await.map(drop).map_err(|error| self.explain(&error))
    }
}
