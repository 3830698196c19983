//! A client for one repository of a registry, to pull from or to push to.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::TryStreamExt;
use oci_client::client::{ClientConfig, ClientProtocol};
use oci_client::errors::OciDistributionError;
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference, RegistryOperation};
use tokio::sync::OnceCell;
use wasmboot_config::diagnostics::Problem;
use wasmboot_sandbox::install_tls_provider;

use super::credentials::NoCredentials;
use super::errors::{RegistryError, classify};
use super::manifest::Layer;
use super::{Artifact, MANIFEST_TYPE, credentials};

/// Indexes are accepted too, so that the error can say what was found.
const ACCEPTED_TYPES: [&str; 4] = [
    MANIFEST_TYPE,
    "application/vnd.docker.distribution.manifest.v2+json",
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
];

pub(super) struct Repository {
    /// The reference as the user wrote it.
    shown: String,
    reference: Reference,
    operation: RegistryOperation,
    /// The credentials and the client are created lazily, since cached blobs need neither.
    credentials: std::sync::OnceLock<Result<RegistryAuth, NoCredentials>>,
    client: OnceCell<Client>,
}

/// As with Docker, a registry on this machine needs no TLS.
fn uses_plain_http(registry: &str) -> bool {
    let host = registry.rsplit_once(':').map_or(registry, |(host, _)| host);
    let insecure = std::env::var("WASMBOOT_INSECURE_REGISTRIES").unwrap_or_default();
    host == "localhost"
        || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
        || insecure.split(',').any(|name| name.trim() == registry)
}

impl Repository {
    pub fn new(text: &str, operation: RegistryOperation) -> Result<Self, Problem> {
        let invalid = |reason: String| {
            Problem::error("invalid-value", format!("`{text}` is not a reference: {reason}"))
                .fix("write oci://registry.example.com/team/name:1.2.0, in lower case")
        };
        let bare = text.strip_prefix("oci://").unwrap_or(text);
        let reference: Reference = bare
            .parse()
            .map_err(|error: oci_client::ParseError| invalid(error.to_string()))?;
        // Docker would resolve any other name on Docker Hub.
        let is_host = |first: &str| first.contains(['.', ':']) || first == "localhost";
        if !bare.split_once('/').is_some_and(|(first, _)| is_host(first)) {
            return Err(invalid("it names no registry".to_owned()));
        }
        Ok(Self {
            shown: text.to_owned(),
            reference,
            operation,
            credentials: Default::default(),
            client: OnceCell::new(),
        })
    }

    pub fn digest(&self) -> Option<&str> {
        self.reference.digest()
    }

    fn credentials(&self) -> &RegistryAuth {
        static NONE: RegistryAuth = RegistryAuth::Anonymous;
        let found = self
            .credentials
            .get_or_init(|| credentials::for_registry(self.reference.registry()));
        found.as_ref().unwrap_or(&NONE)
    }

    async fn client(&self) -> Result<&Client, Problem> {
        let connected = self.client.get_or_try_init(|| self.connect()).await;
        connected.map_err(|error| self.explain(&error))
    }

    async fn connect(&self) -> Result<Client, OciDistributionError> {
        install_tls_provider();
        let client = Client::try_from(ClientConfig {
            protocol: if uses_plain_http(self.reference.registry()) {
                ClientProtocol::Http
            } else {
                ClientProtocol::Https
            },
            // Not every registry takes a blob in chunks.
            use_monolithic_push: true,
            connect_timeout: Some(Duration::from_secs(10)),
            // This timeout also applies while a blob is being sent.
            read_timeout: Some(Duration::from_secs(match self.operation {
                RegistryOperation::Push => 1800,
                RegistryOperation::Pull => 60,
            })),
            user_agent: concat!("wasmboot/", env!("CARGO_PKG_VERSION")),
            ..ClientConfig::default()
        })?;
        client.auth(&self.reference, self.credentials(), self.operation).await?;
        Ok(client)
    }

    fn explain(&self, error: &OciDistributionError) -> Problem {
        let (kind, message) = classify(error);
        let problem = self.problem(kind);
        match message {
            Some(message) => problem.note(format!("it says: {message}")),
            None => problem,
        }
    }

    fn problem(&self, error: RegistryError) -> Problem {
        let shown = &self.shown;
        let registry = self.reference.registry();
        let problem = |message: String| Problem::error("registry", format!("{registry} {message}"));
        match error {
            RegistryError::AccessDenied => {
                let mut problem = problem(format!("refuses access to {shown}"));
                if let Some(Err(reason)) = self.credentials.get() {
                    problem = problem.note(format!("no credentials were sent: {reason}"));
                }
                problem.fix(format!(
                    "run `docker login {registry}`; its credentials are read from ~/.docker, or DOCKER_CONFIG"
                ))
            }
            RegistryError::NotFound if self.operation == RegistryOperation::Push => {
                problem(format!("has no repository for {shown}"))
                    .fix("correct its name, or create it in the registry first")
            }
            RegistryError::NotFound => problem(format!("does not have {shown}"))
                .fix("correct its name or its tag; for a pinned digest that is gone, run `wasmboot build --update`"),
            RegistryError::TooManyRequests => problem(format!("has had too many requests to answer for {shown}")).fix(
                format!("try again later; `docker login {registry}` may raise the limit"),
            ),
            RegistryError::WrongContent => {
                problem(format!("gave for {shown} what does not fit its digest or its size"))
                    .fix("do not trust that registry until you know why")
            }
            RegistryError::Unreachable(cause) => problem(format!("cannot be reached for {shown}: {cause}"))
                .fix("check the name and the network; list a remote one without TLS in WASMBOOT_INSECURE_REGISTRIES"),
            RegistryError::Other(reason) => {
                problem(format!("has failed for {shown}: {reason}")).fix("try again, or check the registry")
            }
        }
    }

    /// Pulls the manifest. The OCI client verifies it against the digest, as it does a layer.
    pub async fn manifest(&self, digest: Option<&str>) -> Result<Vec<u8>, Problem> {
        let reference = digest.map_or(self.reference.clone(), |digest| {
            self.reference.clone_with_digest(digest.to_owned())
        });
        let client = self.client().await?;
        let pulled = client
            .pull_manifest_raw(&reference, self.credentials(), &ACCEPTED_TYPES)
            .await;
        pulled
            .map(|(bytes, _)| bytes.into())
            .map_err(|error| self.explain(&error))
    }

    pub async fn layer(&self, layer: &Layer) -> Result<Vec<u8>, Problem> {
        let client = self.client().await?;
        let stream = client.pull_blob_stream(&self.reference, layer.digest.as_str()).await;
        let mut stream = stream.map_err(|error| self.explain(&error))?;
        let mut bytes = Vec::new();
        while bytes.len() as u64 <= layer.size
            && let Some(chunk) = stream.try_next().await.map_err(|error| self.explain(&error.into()))?
        {
            bytes.extend_from_slice(&chunk);
        }
        if bytes.len() as u64 != layer.size {
            return Err(self.problem(RegistryError::WrongContent));
        }
        Ok(bytes)
    }

    pub async fn push(&self, artifact: Artifact) -> Result<(), Problem> {
        let client = self.client().await?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_begins_with_its_registry() {
        let is_valid = |text| Repository::new(text, RegistryOperation::Pull).is_ok();
        let named = ["oci://index.docker.io/team/a:1", "localhost/a", "host:5000/a"];
        assert_eq!(named.map(is_valid), [true; 3]);
        assert_eq!(["team/a:1", "a", "docker.io:1"].map(is_valid), [false; 3]);
    }
}
