//! Classifies the errors of the OCI client, which has several variants for the same response of a registry.

use oci_client::errors::{DigestError, OciDistributionError, OciEnvelope, OciErrorCode};
use wasmboot_config::diagnostics::escape_controls;

const MAX_MESSAGE_BYTES: usize = 300;

pub(super) enum RegistryError {
    AccessDenied,
    NotFound,
    TooManyRequests,
    WrongContent,
    /// The registry did not respond, for this cause.
    Unreachable(String),
    Other(String),
}

/// Returns the kind of error, with the registry's own message. No URL is quoted, since one that a registry redirects to
/// may be signed.
pub(super) fn classify(error: &OciDistributionError) -> (RegistryError, Option<String>) {
    let first: &dyn std::error::Error = error;
    let cause = std::iter::successors(Some(first), |cause| cause.source()).last();
    let unreachable = || RegistryError::Unreachable(cause.unwrap_or(first).to_string());
    let from_body = |body: &str, default| match serde_json::from_str(body) {
        Ok(envelope) => from_envelope(&envelope, default),
        Err(_) => (default, first_line(body).filter(|text| !text.starts_with('<'))),
    };
    match error {
        OciDistributionError::RegistryError { envelope, .. } => {
            from_envelope(envelope, RegistryError::Other("it refuses the request".to_owned()))
        }
        OciDistributionError::ServerError { code, message, .. } => from_body(message, from_status(*code)),
        // The client reports any status but 200 from the token server in this way.
        OciDistributionError::AuthenticationFailure(body) => from_body(body, RegistryError::AccessDenied),
        OciDistributionError::UnauthorizedError { .. } => (RegistryError::AccessDenied, None),
        OciDistributionError::DigestError(DigestError::VerificationError { .. }) => (RegistryError::WrongContent, None),
        OciDistributionError::IoError(inner) if inner.get_ref().is_some_and(|inner| inner.is::<DigestError>()) => {
            (RegistryError::WrongContent, None)
        }
        OciDistributionError::RequestError(_) | OciDistributionError::IoError(_) => (unreachable(), None),
        other => (RegistryError::Other(other.to_string()), None),
    }
}

fn from_status(status: u16) -> RegistryError {
    match status {
        401 | 403 => RegistryError::AccessDenied,
        404 => RegistryError::NotFound,
        429 => RegistryError::TooManyRequests,
        _ => RegistryError::Other(format!("it answers {status}")),
    }
}

fn from_envelope(envelope: &OciEnvelope, default: RegistryError) -> (RegistryError, Option<String>) {
    let Some(first) = envelope.errors.first() else {
        return (default, None);
    };
    let kind = match first.code {
        OciErrorCode::Unauthorized | OciErrorCode::Denied => RegistryError::AccessDenied,
        OciErrorCode::ManifestUnknown
        | OciErrorCode::NameUnknown
        | OciErrorCode::BlobUnknown
        | OciErrorCode::NotFound => RegistryError::NotFound,
        OciErrorCode::Toomanyrequests => RegistryError::TooManyRequests,
        _ => default,
    };
    (kind, first_line(&first.message))
}

fn first_line(text: &str) -> Option<String> {
    let line = text.trim().lines().next()?;
    Some(escape_controls(&line[..line.floor_char_boundary(MAX_MESSAGE_BYTES)]).into_owned())
}
