//! Verifies a token, and reads its principal.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header, Validation};
use serde_json::Value;

use super::key_set::FetchError;
use super::{MIN_SECRET_BYTES, SigningSecrets, Tokens};
use wasmboot_core::context::Principal;

const WRONG_SIGNATURE: &str = "The token's signature is not valid.";
const MAX_CLOCK_SKEW_SECONDS: u64 = 86_400;

pub(crate) struct VerifiedToken {
    pub principal: Arc<Principal>,
    /// When the token begins to be rejected. It is `None` if that is beyond the clock's range.
    pub expires: Option<SystemTime>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum TokenError {
    /// The client may be shown the reason.
    #[error("{0}")]
    Invalid(&'static str),
    #[error(transparent)]
    KeysUnavailable(#[from] FetchError),
}

fn min_secret_bytes(algorithm: Algorithm) -> usize {
    match algorithm {
        Algorithm::HS384 => 48,
        Algorithm::HS512 => 64,
        _ => MIN_SECRET_BYTES,
    }
}

/// An issuer signs other tokens with the same keys and claims, such as `logout+jwt`. Of those types, only `at+jwt` gives access.
fn is_access_token(header: &Header) -> bool {
    let token_type = header.typ.as_deref().unwrap_or_default().to_ascii_lowercase();
    !token_type.ends_with("+jwt") || token_type.trim_start_matches("application/") == "at+jwt"
}

/// Dots lead into objects, but a name at any depth may have dots of its own: `https://example.com/roles`, `shop.api`.
fn claim_at<'a>(claims: &'a Value, path: &str) -> Option<&'a Value> {
    claims.get(path).or_else(|| {
        let mut dots = path.match_indices('.').map(|(index, _)| index);
        dots.find_map(|dot| claim_at(claims.get(&path[..dot])?, &path[dot + 1..]))
    })
}

/// Returns `None` for an error that only means that the key is not the signer's.
fn rejection_reason(error: ErrorKind) -> Option<&'static str> {
    Some(match error {
        ErrorKind::ExpiredSignature => "The token has expired.",
        ErrorKind::ImmatureSignature => "The token is not valid yet.",
        ErrorKind::InvalidIssuer => "The token is from another issuer.",
        ErrorKind::InvalidAudience => "The token is for another audience.",
        ErrorKind::MissingRequiredClaim(claim) => match claim.as_str() {
            "iss" => "The token names no issuer.",
            "aud" => "The token names no audience.",
            _ => "The token has no expiry.",
        },
        ErrorKind::InvalidToken | ErrorKind::InvalidClaimFormat(_) => {
            "The token has a header or a claim that is not understood."
        }
        _ => return None,
    })
}

impl Tokens {
    pub async fn verify(&self, token: &str) -> Result<VerifiedToken, TokenError> {
        let outcome = self.verify_with_current_keys(token).await;
        // Another replica may have stored a new seed.
        if matches!(outcome, Err(TokenError::Invalid(WRONG_SIGNATURE)))
            && let Some(secrets) = self.secrets.get()
            && secrets.refresh().await
        {
            return self.verify_with_current_keys(token).await;
        }
        outcome
    }

    async fn verify_with_current_keys(&self, token: &str) -> Result<VerifiedToken, TokenError> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| TokenError::Invalid("The token is not a JWT, or its algorithm is not supported."))?;
        if !is_access_token(&header) {
            return Err(TokenError::Invalid(
                "The token's `typ` says that it is not an access token.",
            ));
        }
        let keys = self.candidate_keys(&header).await?;
        if keys.is_empty() {
            return Err(TokenError::Invalid(
                "No key is known for the token's algorithm and `kid`.",
            ));
        }
        let validation = self.validation(&header);
        let mut reason = WRONG_SIGNATURE;
        for key in keys {
            match jsonwebtoken::decode::<Value>(token, &key, &validation) {
                Ok(decoded) => return self.read_claims(&decoded.claims, validation.leeway),
                Err(error) => reason = rejection_reason(error.into_kind()).unwrap_or(reason),
            }
        }
        Err(TokenError::Invalid(reason))
    }

    /// The sender controls the header, so it only chooses between keys that are each valid for their own algorithms.
    async fn candidate_keys(&self, header: &Header) -> Result<Vec<DecodingKey>, TokenError> {
        if header.alg.family() != AlgorithmFamily::Hmac {
            return match &self.key_set {
                Some(key_set) => Ok(key_set.find(header).await?),
                None => Ok(Vec::new()),
            };
        }
        let mut secrets = self.secrets.get().map(SigningSecrets::all).unwrap_or_default();
        let has_secret = !secrets.is_empty();
        secrets.retain(|secret| secret.len() >= min_secret_bytes(header.alg));
        if has_secret && secrets.is_empty() {
            return Err(TokenError::Invalid(
                "The token's algorithm needs a longer secret than the server has.",
            ));
        }
        let keys = secrets
            .iter()
            .flat_map(|secret| DecodingKey::from_secret(secret.as_bytes()));
        Ok(keys.collect())
    }

    fn validation(&self, header: &Header) -> Validation {
        let settings = &self.settings;
        let mut validation = Validation::new(header.alg);
        validation.leeway = settings.clock_skew.0.as_secs().min(MAX_CLOCK_SKEW_SECONDS);
        validation.validate_nbf = true;
        // RFC 7519 ends a token at `exp`, and the library a second later.
        validation.reject_tokens_expiring_in_less_than = 1;
        if let Some(issuer) = &settings.issuer {
            validation.set_issuer(&[issuer]);
            validation.required_spec_claims.insert("iss".to_owned());
        }
        if let Some(audience) = &settings.audience {
            validation.set_audience(&[audience]);
            validation.required_spec_claims.insert("aud".to_owned());
        }
        validation
    }

    fn read_claims(&self, claims: &Value, leeway_seconds: u64) -> Result<VerifiedToken, TokenError> {
        let Some(name) = claims["sub"].as_str() else {
            return Err(TokenError::Invalid("The token has no subject that is a string."));
        };
        let roles = match claim_at(claims, &self.settings.roles_claim) {
            Some(Value::String(text)) => text.split_whitespace().map(str::to_owned).collect(),
            Some(Value::Array(items)) => items.iter().filter_map(Value::as_str).map(str::to_owned).collect(),
            _ => Vec::new(),
        };
        let principal = Principal {
            name: name.to_owned(),
            roles,
            claims: claims.to_string(),
        };
        let expiry_seconds = claims["exp"].as_f64().unwrap_or_default() + leeway_seconds as f64;
        let since_epoch = Duration::try_from_secs_f64(expiry_seconds).ok();
        Ok(VerifiedToken {
            principal: Arc::new(principal),
            expires: since_epoch.and_then(|time| UNIX_EPOCH.checked_add(time)),
        })
    }
}
