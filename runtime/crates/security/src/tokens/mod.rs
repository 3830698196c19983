//! JSON Web Tokens: signed with the application's secret, and verified with that or with an issuer's keys.

mod key_set;
mod secret;
mod secret_file;
mod shared_secret;
mod verification;

use std::sync::{Arc, OnceLock};

use jsonwebtoken::{EncodingKey, Header};
use key_set::KeySet;
pub(crate) use secret::{SecretStorage, SigningSecrets, random_secret};
use serde_json::{Map, Value, json};
pub(crate) use shared_secret::RedisSeedStore;
pub(crate) use verification::TokenError;

use crate::settings::JwtSettings;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::Principal;

/// RFC 7518 asks for a key that is at least as long as the hash, which for HS256 is this.
const MIN_SECRET_BYTES: usize = 32;

pub(crate) struct Tokens {
    settings: JwtSettings,
    key_set: Option<KeySet>,
    /// It is set from the settings, or else when the generated secret has been loaded at the start.
    pub secrets: OnceLock<SigningSecrets>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SignError {
    #[error("the claims are not a JSON object: {0}")]
    InvalidClaims(serde_json::Error),
    #[error("there is no secret")]
    NoSecret,
    #[error("{0}")]
    Encoding(#[from] jsonwebtoken::errors::Error),
}

impl Tokens {
    pub fn new(settings: &JwtSettings, policy: &Arc<Policy>) -> Result<Self, Problem> {
        let mut secrets = OnceLock::new();
        if let Some(secret) = &settings.secret {
            if secret.len() < MIN_SECRET_BYTES {
                let message = format!(
                    "`app.security.jwt.secret` has fewer than {MIN_SECRET_BYTES} bytes, so it could be guessed"
                );
                return Err(Problem::error("invalid-value", message)
                    .at(&secret.place)
                    .fix("make one with `openssl rand -base64 32`"));
            }
            secrets = SigningSecrets::configured(secret.value.clone()).into();
        }
        // A scheme has the same characters as a header's name.
        if http::HeaderName::from_bytes(settings.scheme.as_bytes()).is_err() {
            let message = format!("{:?} cannot be the scheme of a token", settings.scheme.value);
            return Err(Problem::error("invalid-value", message)
                .at(&settings.scheme.place)
                .fix("write one word without a space, such as Bearer or Token"));
        }
        let key_set = match &settings.jwks {
            Some(location) if !location.as_os_str().is_empty() => {
                let key_set = KeySet::new(location, settings.allow_insecure_jwks, policy);
                Some(key_set.map_err(|problem| problem.at(&location.place))?)
            }
            _ => None,
        };
        Ok(Self {
            settings: settings.clone(),
            key_set,
            secrets,
        })
    }

    /// Whether the settings give it a secret or a key set.
    pub fn has_configured_keys(&self) -> bool {
        self.key_set.is_some() || self.settings.secret.is_some()
    }

    pub async fn sign(&self, principal: &Principal, lifetime_seconds: Option<u64>) -> Result<String, SignError> {
        let secrets = self.secrets.get().ok_or(SignError::NoSecret)?;
        let secret = secrets.for_signing().await.ok_or(SignError::NoSecret)?;
        let claims = self.claims(principal, lifetime_seconds)?;
        let key = EncodingKey::from_secret(secret.as_bytes())?;
        Ok(jsonwebtoken::encode(&Header::default(), &claims, &key)?)
    }

    fn claims(&self, principal: &Principal, lifetime_seconds: Option<u64>) -> Result<Value, SignError> {
        let settings = &self.settings;
        let now = jiff::Timestamp::now().as_second().unsigned_abs();
        let lifetime_seconds = lifetime_seconds.unwrap_or(settings.lifetime.0.as_secs());
        let mut claims = Value::Object(Map::new());
        if !principal.claims.is_empty() {
            claims = Value::Object(serde_json::from_str(&principal.claims).map_err(SignError::InvalidClaims)?);
        }
        claims["sub"] = json!(principal.name);
        claims["iat"] = json!(now);
        claims["exp"] = json!(now.saturating_add(lifetime_seconds));
        if let Some(issuer) = &settings.issuer {
            claims["iss"] = json!(issuer);
        }
        if let Some(audience) = &settings.audience {
            claims["aud"] = json!(audience);
        }
        claims[&settings.roles_claim] = json!(principal.roles);
        Ok(claims)
    }
}
