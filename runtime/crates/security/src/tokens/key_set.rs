//! An issuer's public keys (RFC 7517), from a file or from a URL.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Request, Uri};
use http_body_util::{BodyExt, Limited};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, DecodingKeyKind, Header};
use parking_lot::Mutex;
use serde_json::{Value, json};

use wasmboot_config::diagnostics::{BoxError, Problem, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{GrantLimits, HttpClient};

const CACHE_LIFETIME: Duration = Duration::from_secs(300);
/// Anyone can send a token with an unknown key, and that must not cause a request to the issuer each time.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DOCUMENT_BYTES: usize = 1 << 20;
/// Each key that is tried costs a signature check.
const MAX_CANDIDATES: usize = 8;
/// RFC 7518 asks for this size, and the library accepts any.
const MIN_RSA_BITS: usize = 2048;

pub(super) struct KeySet {
    /// `None` for the keys of a file, which never change.
    url: Option<Uri>,
    cache: Mutex<Cache>,
    /// It is locked during a fetch, so that only one runs at a time.
    last_fetch: tokio::sync::Mutex<Option<Fetch>>,
    policy: Arc<Policy>,
}

#[derive(Default)]
struct Cache {
    keys: Vec<Key>,
    fetched_at: Option<Instant>,
}

struct Fetch {
    ended_at: Instant,
    error: Option<FetchError>,
}

struct Key {
    id: Option<String>,
    /// The key's `alg`, which is null if it serves any algorithm of its family.
    algorithm: Value,
    key: DecodingKey,
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("the keys at {url} cannot be fetched: {reason}")]
pub(crate) struct FetchError {
    url: String,
    reason: String,
}

#[derive(Debug, thiserror::Error)]
enum ParseError {
    #[error("it is not JSON: {0}")]
    NotJson(#[from] serde_json::Error),
    #[error("it is a discovery document, and the keys are at {0}")]
    DiscoveryDocument(String),
    #[error("it has no public key for signatures in `keys` that is RSA of 2048 bits or more, P-256, P-384 or Ed25519")]
    NoKeys,
}

fn is_weak(key: &DecodingKey) -> bool {
    let DecodingKeyKind::RsaModulusExponent { n: modulus, .. } = key.kind() else {
        return false;
    };
    modulus.iter().skip_while(|byte| **byte == 0).count() < MIN_RSA_BITS / 8
}

impl Key {
    /// Returns `None` for a key that is weak, is not for signatures, or is of an unsupported kind.
    fn parse(jwk: &Value) -> Option<Self> {
        let key = DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(jwk.clone()).ok()?).ok()?;
        let is_supported = key.family() != AlgorithmFamily::Hmac && jwk["crv"] != "P-521";
        let operations = jwk["key_ops"].as_array();
        let is_for_signatures = jwk.get("use").is_none_or(|purpose| purpose == "sig")
            && operations.is_none_or(|operations| operations.iter().any(|operation| operation == "verify"));
        if !is_supported || !is_for_signatures || is_weak(&key) {
            return None;
        }
        Some(Self {
            id: jwk["kid"].as_str().map(str::to_owned),
            algorithm: jwk["alg"].clone(),
            key,
        })
    }

    fn may_have_signed(&self, header: &Header) -> bool {
        (header.kid.is_none() || self.id.is_none() || self.id == header.kid)
            && self.key.family() == header.alg.family()
            && (self.algorithm.is_null() || self.algorithm == json!(header.alg))
    }
}

fn parse_keys(bytes: &[u8]) -> Result<Vec<Key>, ParseError> {
    let document: Value = serde_json::from_slice(bytes)?;
    if let Some(url) = document["jwks_uri"].as_str() {
        return Err(ParseError::DiscoveryDocument(url.to_owned()));
    }
    let keys = document["keys"].as_array().ok_or(ParseError::NoKeys)?;
    Ok(keys.iter().filter_map(Key::parse).collect())
}

fn invalid_location(message: String) -> Problem {
    Problem::error("invalid-value", message).fix("give the issuer's `jwks_uri`, or a file with what that serves")
}

fn read_file(path: &Path, policy: &Policy) -> Result<Vec<Key>, Problem> {
    let error = match parse_keys(policy.read_text(path)?.text.as_bytes()) {
        Ok(keys) if !keys.is_empty() => return Ok(keys),
        Ok(_) => ParseError::NoKeys,
        Err(error) => error,
    };
    Err(invalid_location(format!(
        "{} is not a key set: {error}",
        display_path(path)
    )))
}

fn parse_url(text: &str) -> Result<Uri, Problem> {
    match text.parse::<Uri>() {
        Ok(url) if matches!(url.scheme_str(), Some("http" | "https")) && !text.contains('@') => Ok(url),
        _ => Err(invalid_location(
            "`app.security.jwt.jwks` is not an HTTP URL without a user".to_owned(),
        )),
    }
}

/// The host fetches the keys from wherever it can reach, so an application with grant limits may name only the URLs that the host lists.
fn check_grant(url: &str, policy: &Policy) -> Result<(), Problem> {
    let limits = policy.account.state.get::<GrantLimits>();
    let is_granted = limits.is_some_and(|limits| limits.key_sets.iter().any(|granted| granted == url));
    if is_granted || !policy.has_grant_limits {
        return Ok(());
    }
    let problem = Problem::error("refused", format!("the host has not granted the key set {url}"));
    Err(problem.fix(format!(
        "put the keys in a file, or have the host add to [tenants.allow]: key-sets = [{url:?}]"
    )))
}

fn is_loopback(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

/// Whoever can change the keys in transit can sign tokens. No redirect is followed, so this URL is the only one to check.
fn check_transport(url: &Uri, allows_insecure: bool) -> Result<(), Problem> {
    if url.scheme_str() == Some("https") || is_loopback(url) {
        return Ok(());
    }
    let message = format!("the key set {url} comes over plain HTTP, so whoever is on the way can log in as anyone");
    if allows_insecure {
        tracing::warn!("Tokens are at risk, since {message}");
        return Ok(());
    }
    Err(Problem::error("insecure-key-set", message).fix(
        "use https://, or a file with the keys; if the network itself is protected, set `app.security.jwt.allow-insecure-jwks = true`",
    ))
}

impl KeySet {
    pub fn new(location: &Located<PathBuf>, allows_insecure: bool, policy: &Arc<Policy>) -> Result<Self, Problem> {
        let mut key_set = Self {
            url: None,
            cache: Mutex::default(),
            last_fetch: tokio::sync::Mutex::default(),
            policy: policy.clone(),
        };
        if let Some(text) = location.to_str().filter(|text| text.contains("://")) {
            check_grant(text, policy)?;
            let url = parse_url(text)?;
            check_transport(&url, allows_insecure)?;
            key_set.url = Some(url);
        } else {
            key_set.cache.get_mut().keys = read_file(&location.resolve(policy), policy)?;
        }
        Ok(key_set)
    }

    fn cached_candidates(&self, header: &Header) -> Vec<DecodingKey> {
        let cache = self.cache.lock();
        let candidates = cache.keys.iter().filter(|key| key.may_have_signed(header));
        candidates.take(MAX_CANDIDATES).map(|key| key.key.clone()).collect()
    }

    fn is_fresh(&self) -> bool {
        self.cache
            .lock()
            .fetched_at
            .is_some_and(|time| time.elapsed() < CACHE_LIFETIME)
    }

    /// Returns the keys that may have signed a token. While the issuer cannot be reached, its last keys stay valid.
    pub async fn find(&self, header: &Header) -> Result<Vec<DecodingKey>, FetchError> {
        let cached = self.cached_candidates(header);
        let Some(url) = self.url.as_ref().filter(|_| cached.is_empty() || !self.is_fresh()) else {
            return Ok(cached);
        };
        let mut last_fetch = match self.last_fetch.try_lock() {
            Ok(last_fetch) => last_fetch,
            Err(_) if !cached.is_empty() => return Ok(cached),
            Err(_) => self.last_fetch.lock().await,
        };
        if last_fetch
            .as_ref()
            .is_none_or(|fetch| fetch.ended_at.elapsed() >= MIN_FETCH_INTERVAL)
        {
            let error = self.refresh(url).await.err();
            if let Some(error) = &error {
                tracing::warn!("Tokens may be refused, since {error}");
            }
            *last_fetch = Some(Fetch {
                ended_at: Instant::now(),
                error,
            });
        }
        let keys = self.cached_candidates(header);
        match last_fetch.as_ref().and_then(|fetch| fetch.error.as_ref()) {
            Some(error) if keys.is_empty() => Err(error.clone()),
            _ => Ok(keys),
        }
    }

    async fn refresh(&self, url: &Uri) -> Result<(), FetchError> {
        let fetched = tokio::time::timeout(FETCH_TIMEOUT, self.fetch(url)).await;
        let fetched = fetched.unwrap_or_else(|_| Err("there was no answer in time".into()));
        let keys = fetched.map_err(|error| FetchError {
            url: url.to_string(),
            reason: error.to_string(),
        })?;
        // An empty set means that the issuer has withdrawn its keys, so the cached ones must go too.
        if keys.is_empty() {
            tracing::warn!("Tokens from {url} are refused, since {}", ParseError::NoKeys);
        }
        *self.cache.lock() = Cache {
            keys,
            fetched_at: Some(Instant::now()),
        };
        Ok(())
    }

    async fn fetch(&self, url: &Uri) -> Result<Vec<Key>, BoxError> {
        let request = Request::get(url)
            .header("host", url.authority().map_or("", |authority| authority.as_str()))
            .header("accept", "application/jwk-set+json, application/json")
            .header("accept-encoding", "identity")
            .header("user-agent", concat!("wasmboot/", env!("CARGO_PKG_VERSION")))
            .body(Default::default())?;
        let client = HttpClient::for_server("jwks", url, &self.policy);
        let sent = client.send(request, Default::default()).await;
        let (response, _connection) = sent.map_err(|error| error.to_string())?;
        if !response.status().is_success() {
            return Err(format!("it answered {}", response.status()).into());
        }
        let body = Limited::new(response.into_body(), MAX_DOCUMENT_BYTES).collect().await?;
        Ok(parse_keys(&body.to_bytes())?)
    }
}
