//! Docker's credentials for a registry.

use docker_credential::{CredentialRetrievalError as Lack, DockerCredential};
use oci_client::secrets::RegistryAuth;

use wasmboot_core::logging;

/// The error says why there are none. That matters only if the registry then refuses.
pub(super) fn for_registry(registry: &str) -> Result<RegistryAuth, String> {
    let server = match registry {
        "docker.io" => "https://index.docker.io/v1/",
        other => other,
    };
    let (user, password) = match docker_credential::get_credential(server).map_err(reason)? {
        DockerCredential::UsernamePassword(user, password) => (user, password),
        // Azure's registries, which give these out, take one as the password of this user.
        DockerCredential::IdentityToken(token) => ("00000000-0000-0000-0000-000000000000".to_owned(), token),
    };
    logging::secrets().add(&password);
    Ok(RegistryAuth::Basic(user, password))
}

/// What a helper has printed is left out, since it may be a secret.
fn reason(lack: Lack) -> String {
    match lack {
        Lack::ConfigNotFound | Lack::ConfigReadError => "Docker's config.json is missing, or is not valid".to_owned(),
        Lack::NoCredentialConfigured => "Docker's config.json has none for it".to_owned(),
        Lack::CredentialDecodingError | Lack::CredentialMismatchError => {
            "those in Docker's config.json cannot be decoded".to_owned()
        }
        Lack::HelperCommunicationError | Lack::MalformedHelperResponse => {
            "the helper that Docker's config.json names is not on the PATH, or does not work".to_owned()
        }
        Lack::HelperFailure { helper, .. } => format!("{helper} gives none"),
    }
}
