//! An issuer's public keys (RFC 7517), from a file or from a URL.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use http::{Request, Uri};
use http_body_util::{BodyExt, Limited};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, DecodingKeyKind, Header};
use serde_json::{Value, json};

use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::files;
use wasmboot_config::tenancy;
use wasmboot_core::context::lock;
use wasmboot_sandbox::{Ceilings, Grants, Outbound};

const FRESH_FOR: Duration = Duration::from_secs(300);
/// Anyone can send a token with an unknown key, and must not have the issuer asked each time.
const LEAST_PAUSE: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(5);
const MOST_BYTES: usize = 1 << 20;
const NO_KEYS: &str =
    "it has no public key for signatures in `keys` that is RSA of 2048 bits or more, P-256, P-384 or Ed25519";

pub(super) struct KeySet {
    url: Option<Uri>,
    /// With when they were fetched.
    known: Mutex<(Vec<Key>, Option<Instant>)>,
    /// The latest attempt, and its error. It is held during a fetch.
    attempt: tokio::sync::Mutex<Option<(Instant, Option<String>)>>,
}

struct Key {
    id: Option<String>,
    algorithm: Value,
    key: DecodingKey,
}

/// RFC 7518 asks for 2048 bits, and the library takes any number.
fn is_weak(key: &DecodingKey) -> bool {
    matches!(key.kind(), DecodingKeyKind::RsaModulusExponent { n, .. } if n.iter().skip_while(|byte| **byte == 0).count() < 2048 / 8)
}

/// Keys that are weak, not for signatures, or of a kind that is not known here, are left out.
fn parse(bytes: &[u8]) -> Result<Vec<Key>, String> {
    let set: Value = serde_json::from_slice(bytes).map_err(|error| format!("it is not JSON: {error}"))?;
    if let Some(url) = set["jwks_uri"].as_str() {
        return Err(format!("it is a discovery document, and the keys are at {url}"));
    }
    let key = |written: &Value| {
        let key = DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(written.clone()).ok()?).ok()?;
        let is_usable = key.family() != AlgorithmFamily::Hmac
            && !is_weak(&key)
            && written["crv"] != "P-521"
            && written.get("use").is_none_or(|purpose| purpose == "sig")
            && written["key_ops"]
                .as_array()
                .is_none_or(|purposes| purposes.iter().any(|purpose| purpose == "verify"));
        is_usable.then(|| Key {
            id: written["kid"].as_str().map(str::to_owned),
            algorithm: written["alg"].clone(),
            key,
        })
    };
    Ok(set["keys"].as_array().ok_or(NO_KEYS)?.iter().filter_map(key).collect())
}

/// The host fetches it, from wherever it can reach, so a tenant may name only those that the host has listed.
fn check_grant(url: &str) -> Result<(), Problem> {
    let Some(tenancy) = tenancy::current() else {
        return Ok(());
    };
    let ceilings = tenancy.account.parts.get::<Ceilings>();
    if ceilings.is_some_and(|ceilings| ceilings.key_sets.iter().any(|granted| granted == url)) {
        return Ok(());
    }
    Err(
        Problem::error("refused", format!("the host has not granted the key set {url}")).fix(format!(
            "put the keys in a file, or have the host add to [tenants.allow]: key-sets = [{url:?}]"
        )),
    )
}

fn is_loopback(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

/// Whoever can change the keys on their way can sign tokens. No redirect is followed, so this URL is the only one.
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
    pub fn new(location: &Located<PathBuf>, allows_insecure: bool) -> Result<Self, Problem> {
        let invalid = |what: String| {
            Problem::error("invalid-value", what).fix("give the issuer's `jwks_uri`, or a file with what that serves")
        };
        let (url, keys) = match location.to_str().filter(|text| text.contains("://")) {
            Some(text) => {
                check_grant(text)?;
                let url = text
                    .parse::<Uri>()
                    .ok()
                    .filter(|url| matches!(url.scheme_str(), Some("http" | "https")) && !text.contains('@'));
                let url =
                    url.ok_or_else(|| invalid("`app.security.jwt.jwks` is not an HTTP URL without a user".to_owned()))?;
                check_transport(&url, allows_insecure)?;
                (Some(url), Vec::new())
            }
            None => {
                let keys = parse(files::read_text(&location.resolved())?.text.as_bytes()).and_then(|keys| {
                    if keys.is_empty() {
                        Err(NO_KEYS.to_owned())
                    } else {
                        Ok(keys)
                    }
                });
                (
                    None,
                    keys.map_err(|reason| {
                        invalid(format!(
                            "{} is not a key set: {reason}",
                            display_path(&location.resolved())
                        ))
                    })?,
                )
            }
        };
        Ok(Self {
            url,
            known: Mutex::new((keys, None)),
            attempt: Default::default(),
        })
    }

    /// Those that may have signed a token, with whether they are fresh.
    fn candidates(&self, header: &Header) -> (Vec<DecodingKey>, bool) {
        let (keys, fetched) = &*lock(&self.known);
        let fits = |key: &&Key| {
            (header.kid.is_none() || key.id.is_none() || key.id == header.kid)
                && key.key.family() == header.alg.family()
                && (key.algorithm.is_null() || key.algorithm == json!(header.alg))
        };
        (
            keys.iter().filter(fits).take(8).map(|key| key.key.clone()).collect(),
            fetched.is_some_and(|at| at.elapsed() < FRESH_FOR),
        )
    }

    /// While the issuer cannot be reached, the keys that it last gave stay good.
    pub async fn find(&self, header: &Header) -> Result<Vec<DecodingKey>, String> {
        let (keys, is_fresh) = self.candidates(header);
        let Some(url) = self.url.as_ref().filter(|_| keys.is_empty() || !is_fresh) else {
            return Ok(keys);
        };
        let mut attempt = match self.attempt.try_lock() {
            Ok(attempt) => attempt,
            Err(_) if !keys.is_empty() => return Ok(keys),
            Err(_) => self.attempt.lock().await,
        };
        if attempt.as_ref().is_none_or(|(at, _)| at.elapsed() >= LEAST_PAUSE) {
            let fetched = tokio::time::timeout(PATIENCE, fetch(url))
                .await
                .unwrap_or(Err("there was no answer in time".to_owned()));
            let error = fetched
                .map(|keys| *lock(&self.known) = (keys, Some(Instant::now())))
                .err();
            let error = error.map(|reason| format!("the keys at {url} cannot be fetched: {reason}"));
            error
                .iter()
                .for_each(|error| tracing::warn!("Tokens may be refused, since {error}"));
            *attempt = Some((Instant::now(), error));
        }
        match (self.candidates(header).0, &*attempt) {
            (keys, Some((_, Some(error)))) if keys.is_empty() => Err(error.clone()),
            (keys, _) => Ok(keys),
        }
    }
}

async fn fetch(url: &Uri) -> Result<Vec<Key>, String> {
    let request = Request::get(url)
        .header("host", url.authority().map_or("", |authority| authority.as_str()))
        .header("accept", "application/jwk-set+json, application/json")
        .header("accept-encoding", "identity")
        .header("user-agent", concat!("wasmboot/", env!("CARGO_PKG_VERSION")));
    let request = request.body(Default::default()).map_err(|error| error.to_string())?;
    let outbound = Outbound::new("jwks".into(), Arc::new(Grants::for_server(url)));
    let (response, _connection) = outbound
        .send(request, Default::default())
        .await
        .map_err(|error| error.to_string())?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()));
    }
    let body = Limited::new(response.into_body(), MOST_BYTES).collect().await;
    let keys = parse(&body.map_err(|error| error.to_string())?.to_bytes())?;
    // The issuer has withdrawn them, which is no reason to go on with the old ones.
    if keys.is_empty() {
        tracing::warn!("Tokens from {url} are refused, since {NO_KEYS}");
    }
    Ok(keys)
}
