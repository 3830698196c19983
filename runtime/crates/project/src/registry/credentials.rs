//! Reads Docker's credentials for a registry.

use docker_credential::{CredentialRetrievalError, DockerCredential};
use oci_client::secrets::RegistryAuth;
use wasmboot_config::policy::Policy;

/// Why there are no credentials, which matters only if the registry then denies access. A helper's output is left out,
/// since it may be a secret.
#[derive(Debug, thiserror::Error)]
pub(super) enum NoCredentials {
    #[error("Docker's config.json is missing, or is not valid")]
    InvalidConfig,
    #[error("Docker's config.json has none for it")]
    NotConfigured,
    #[error("those in Docker's config.json cannot be decoded")]
    Undecodable,
    #[error("the helper that Docker's config.json names is not on the PATH, or does not work")]
    BrokenHelper,
    #[error("{0} returns none")]
    HelperFailed(String),
}

pub(super) fn for_registry(registry: &str) -> Result<RegistryAuth, NoCredentials> {
    let server = match registry {
        "docker.io" => "https://index.docker.io/v1/",
        other => other,
    };
    let (user, password) = match docker_credential::get_credential(server)? {
        DockerCredential::UsernamePassword(user, password) => (user, password),
        // Azure's registries, which issue these tokens, accept one as the password of this user.
        DockerCredential::IdentityToken(token) => ("00000000-0000-0000-0000-000000000000".to_owned(), token),
    };
    Policy::process().secrets.add(&password);
    Ok(RegistryAuth::Basic(user, password))
}

impl From<CredentialRetrievalError> for NoCredentials {
    fn from(error: CredentialRetrievalError) -> Self {
        use CredentialRetrievalError as Cause;
        match error {
            Cause::ConfigNotFound | Cause::ConfigReadError => Self::InvalidConfig,
            Cause::NoCredentialConfigured => Self::NotConfigured,
            Cause::CredentialDecodingError | Cause::CredentialMismatchError => Self::Undecodable,
            Cause::HelperCommunicationError | Cause::MalformedHelperResponse => Self::BrokenHelper,
            Cause::HelperFailure { helper, .. } => Self::HelperFailed(helper),
        }
    }
}
