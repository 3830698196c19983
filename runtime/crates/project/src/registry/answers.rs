//! What a failure of the client means. It has several errors for one answer of a registry.

use oci_client::errors::{DigestError, OciDistributionError, OciEnvelope, OciErrorCode};

use wasmboot_config::diagnostics::escape_controls;

const LONGEST_WORDS: usize = 300;

pub(super) enum Answer {
    Refusal,
    NotFound,
    TooManyRequests,
    WrongContent,
    /// With the cause.
    Silence(String),
    Other(String),
}

/// With the registry's own words. No URL is quoted, since one that a registry leads to may be signed.
pub(super) fn understand(error: &OciDistributionError) -> (Answer, Option<String>) {
    let first: &dyn std::error::Error = error;
    let cause = std::iter::successors(Some(first), |cause| cause.source()).last();
    let silence = || Answer::Silence(cause.unwrap_or(first).to_string());
    let of_body = |body: &str, usual| match serde_json::from_str(body) {
        Ok(envelope) => of_envelope(&envelope, usual),
        Err(_) => (usual, words(body).filter(|text| !text.starts_with('<'))),
    };
    match error {
        OciDistributionError::RegistryError { envelope, .. } => {
            of_envelope(envelope, Answer::Other("it refuses the request".to_owned()))
        }
        OciDistributionError::ServerError { code, message, .. } => of_body(message, of_status(*code)),
        // This is any answer of its server of tokens other than 200.
        OciDistributionError::AuthenticationFailure(body) => of_body(body, Answer::Refusal),
        OciDistributionError::UnauthorizedError { .. } => (Answer::Refusal, None),
        OciDistributionError::DigestError(DigestError::VerificationError { .. }) => (Answer::WrongContent, None),
        OciDistributionError::IoError(inner) if inner.get_ref().is_some_and(|inner| inner.is::<DigestError>()) => {
            (Answer::WrongContent, None)
        }
        OciDistributionError::RequestError(_) | OciDistributionError::IoError(_) => (silence(), None),
        other => (Answer::Other(other.to_string()), None),
    }
}

fn of_status(status: u16) -> Answer {
    match status {
        401 | 403 => Answer::Refusal,
        404 => Answer::NotFound,
        429 => Answer::TooManyRequests,
        _ => Answer::Other(format!("it answers {status}")),
    }
}

fn of_envelope(envelope: &OciEnvelope, usual: Answer) -> (Answer, Option<String>) {
    let Some(first) = envelope.errors.first() else {
        return (usual, None);
    };
    let answer = match first.code {
        OciErrorCode::Unauthorized | OciErrorCode::Denied => Answer::Refusal,
        OciErrorCode::ManifestUnknown
        | OciErrorCode::NameUnknown
        | OciErrorCode::BlobUnknown
        | OciErrorCode::NotFound => Answer::NotFound,
        OciErrorCode::Toomanyrequests => Answer::TooManyRequests,
        _ => usual,
    };
    (answer, words(&first.message))
}

fn words(text: &str) -> Option<String> {
    let line = text.trim().lines().next()?;
    Some(escape_controls(&line[..line.floor_char_boundary(LONGEST_WORDS)]).into_owned())
}
