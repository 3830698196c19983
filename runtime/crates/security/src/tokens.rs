//! JSON Web Tokens: signed with the application's secret, and verified with that or with an issuer's keys.

use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use serde_json::{Map, Value, json};

use super::key_set::KeySet;
use super::settings::JwtSettings;
use super::shared_secret::SharedSecret;
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::Principal;

/// RFC 7518 asks for a key as long as the hash.
pub(super) const SHORTEST_SECRET: usize = 32;

pub struct Tokens {
    settings: JwtSettings,
    keys: Option<KeySet>,
    /// The one that is set, or else the kept one once that has been read.
    pub(super) secret: OnceLock<String>,
    /// It signs in place of a kept one, whose earlier tokens stay good.
    pub(super) shared_secret: OnceLock<SharedSecret>,
    /// A bean signs tokens, and no secret is set.
    pub(super) needs_a_kept_secret: AtomicBool,
}

pub struct Verified {
    pub principal: Arc<Principal>,
    /// From when on the token is refused. `None` is further off than the clock can say.
    pub expires: Option<SystemTime>,
}

const WRONG_SIGNATURE: &str = "The token's signature is not valid.";

pub enum Rejection {
    /// What the client may be told.
    Invalid(&'static str),
    /// The keys could not be fetched.
    Unavailable(String),
}

fn shortest_secret(algorithm: Algorithm) -> usize {
    match algorithm {
        Algorithm::HS384 => 48,
        Algorithm::HS512 => 64,
        _ => SHORTEST_SECRET,
    }
}

/// An issuer signs other things with the same keys and claims, such as `logout+jwt`. Only `at+jwt` gives access.
fn is_of_another_kind(header: &Header) -> bool {
    let kind = header.typ.as_deref().unwrap_or_default().to_ascii_lowercase();
    kind.ends_with("+jwt") && kind.trim_start_matches("application/") != "at+jwt"
}

/// Dots lead into objects, but a name at any depth may have dots of its own: `https://example.com/roles`, `shop.api`.
fn claim_at<'a>(claims: &'a Value, path: &str) -> Option<&'a Value> {
    claims.get(path).or_else(|| {
        let mut dots = path.match_indices('.').map(|(at, _)| at);
        dots.find_map(|at| claim_at(claims.get(&path[..at])?, &path[at + 1..]))
    })
}

impl Tokens {
    pub(super) fn new(settings: &JwtSettings) -> Result<Self, Problem> {
        if let Some(secret) = settings.secret.as_ref().filter(|secret| secret.len() < SHORTEST_SECRET) {
            let problem = Problem::error(
                "invalid-value",
                format!("`app.security.jwt.secret` has fewer than {SHORTEST_SECRET} bytes, so it could be guessed"),
            );
            return Err(problem.at(&secret.place).fix("make one with `openssl rand -base64 32`"));
        }
        // A scheme has the same characters as a header's name.
        if http::HeaderName::from_bytes(settings.scheme.as_bytes()).is_err() {
            let problem = Problem::error(
                "invalid-value",
                format!("{:?} cannot be the scheme of a token", settings.scheme.value),
            );
            return Err(problem
                .at(&settings.scheme.place)
                .fix("write one word without a space, such as Bearer or Token"));
        }
        let keys = settings
            .jwks
            .as_ref()
            .filter(|location| !location.as_os_str().is_empty())
            .map(|location| {
                KeySet::new(location, settings.allow_insecure_jwks).map_err(|problem| problem.at(&location.place))
            })
            .transpose()?;
        Ok(Self {
            settings: settings.clone(),
            keys,
            secret: settings
                .secret
                .as_ref()
                .map_or_else(OnceLock::new, |secret| secret.value.clone().into()),
            shared_secret: OnceLock::new(),
            needs_a_kept_secret: false.into(),
        })
    }

    pub(super) fn are_on(&self) -> bool {
        self.keys.is_some() || self.settings.secret.is_some() || self.needs_a_kept_secret.load(Ordering::Relaxed)
    }

    /// The first one signs.
    fn secrets(&self) -> Vec<String> {
        let shared = self.shared_secret.get().map(SharedSecret::current);
        shared.into_iter().chain(self.secret.get().cloned()).collect()
    }

    pub(super) async fn sign(&self, principal: &Principal, lifetime: Option<u64>) -> Result<String, String> {
        if let Some(shared) = self.shared_secret.get() {
            shared.synchronize().await;
        }
        let (settings, now) = (&self.settings, jiff::Timestamp::now().as_second().unsigned_abs());
        let given = if principal.claims.is_empty() {
            "{}"
        } else {
            &principal.claims
        };
        let mut claims = Value::Object(
            serde_json::from_str::<Map<_, _>>(given)
                .map_err(|error| format!("the claims are not a JSON object: {error}"))?,
        );
        (claims["sub"], claims["iat"]) = (json!(principal.name), json!(now));
        claims["exp"] = json!(now.saturating_add(lifetime.unwrap_or(settings.lifetime.0.as_secs())));
        for (name, value) in [("iss", &settings.issuer), ("aud", &settings.audience)] {
            value.iter().for_each(|value| claims[name] = json!(value));
        }
        claims[&settings.roles_claim] = json!(principal.roles);

        let key = EncodingKey::from_secret(self.secrets().first().ok_or("there is no secret")?.as_bytes());
        key.and_then(|key| jsonwebtoken::encode(&Header::default(), &claims, &key))
            .map_err(|error| error.to_string())
    }

    pub async fn verify(&self, token: &str) -> Result<Verified, Rejection> {
        let outcome = self.verify_with_known_secrets(token).await;
        if matches!(outcome, Err(Rejection::Invalid(WRONG_SIGNATURE)))
            && let Some(shared) = self.shared_secret.get()
            && shared.synchronize_seldom().await
        {
            return self.verify_with_known_secrets(token).await;
        }
        outcome
    }

    async fn verify_with_known_secrets(&self, token: &str) -> Result<Verified, Rejection> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| Rejection::Invalid("The token is not a JWT, or its algorithm is not supported."))?;
        if is_of_another_kind(&header) {
            return Err(Rejection::Invalid(
                "The token's `typ` says that it is not an access token.",
            ));
        }
        // The header is the sender's word, so it only chooses between keys that are each good for their own kind.
        let keys: Vec<_> = match (header.alg.family(), &self.keys) {
            (AlgorithmFamily::Hmac, _) => {
                let mut secrets = self.secrets();
                let has_any = !secrets.is_empty();
                secrets.retain(|secret| secret.len() >= shortest_secret(header.alg));
                if has_any && secrets.is_empty() {
                    return Err(Rejection::Invalid(
                        "The token's algorithm needs a longer secret than the server has.",
                    ));
                }
                let keys = secrets
                    .iter()
                    .flat_map(|secret| DecodingKey::from_secret(secret.as_bytes()));
                keys.collect()
            }
            (_, Some(keys)) => keys.find(&header).await.map_err(Rejection::Unavailable)?,
            _ => Vec::new(),
        };
        if keys.is_empty() {
            return Err(Rejection::Invalid(
                "No key is known for the token's algorithm and `kid`.",
            ));
        }
        let (validation, mut reason) = (self.validation(&header), WRONG_SIGNATURE);
        for key in keys {
            reason = match jsonwebtoken::decode::<Value>(token, &key, &validation)
                .map_err(jsonwebtoken::errors::Error::into_kind)
            {
                Ok(data) => {
                    let principal = self.principal(&data.claims);
                    let last_second = data.claims["exp"].as_f64().unwrap_or_default() + validation.leeway as f64;
                    let since_epoch = Duration::try_from_secs_f64(last_second).ok();
                    return Ok(Verified {
                        principal: principal.ok_or(Rejection::Invalid("The token has no subject that is a string."))?,
                        expires: since_epoch.and_then(|time| UNIX_EPOCH.checked_add(time)),
                    });
                }
                Err(ErrorKind::ExpiredSignature) => "The token has expired.",
                Err(ErrorKind::ImmatureSignature) => "The token is not valid yet.",
                Err(ErrorKind::InvalidIssuer) => "The token is from another issuer.",
                Err(ErrorKind::InvalidAudience) => "The token is for another audience.",
                Err(ErrorKind::MissingRequiredClaim(claim)) => match claim.as_str() {
                    "iss" => "The token names no issuer.",
                    "aud" => "The token names no audience.",
                    _ => "The token has no expiry.",
                },
                Err(ErrorKind::InvalidToken | ErrorKind::InvalidClaimFormat(_)) => {
                    "The token has a header or a claim that is not understood."
                }
                Err(_) => reason,
            };
        }
        Err(Rejection::Invalid(reason))
    }

    fn validation(&self, header: &Header) -> Validation {
        let (mut validation, settings) = (Validation::new(header.alg), &self.settings);
        (validation.leeway, validation.validate_nbf) = (settings.clock_skew.0.as_secs().min(86_400), true);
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

    fn principal(&self, claims: &Value) -> Option<Arc<Principal>> {
        let roles = match claim_at(claims, &self.settings.roles_claim).unwrap_or(&Value::Null) {
            Value::String(text) => text.split_whitespace().map(str::to_owned).collect(),
            Value::Array(items) => items.iter().filter_map(Value::as_str).map(str::to_owned).collect(),
            _ => Vec::new(),
        };
        Some(Arc::new(Principal {
            name: claims["sub"].as_str()?.to_owned(),
            roles,
            claims: claims.to_string(),
        }))
    }
}
