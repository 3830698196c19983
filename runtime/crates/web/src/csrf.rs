//! Keeps other sites' pages from acting with a user's cookies.
//!
//! A browser says where a request comes from, and that is checked first. A form that carries cookies
//! also needs a token. Its secret is in a cookie of its own, so showing a form makes no session.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::header::{COOKIE, ORIGIN};
use http::{HeaderMap, StatusCode};

use super::answers::Fault;
use super::binding::Content;
use super::exchange::cookies::{self, Cookie};
use super::exchange::{Exchange, Visit};
use super::routing::media;
use super::sessions::random_bytes;

pub(super) const FIELD: &str = "_csrf";
const HEADER: &str = "x-csrf-token";
const COOKIE_NAME: &str = "CSRF";

/// blake3's type is used for its comparison, which takes the same time whatever differs.
pub(super) fn secret_of(headers: &HeaderMap) -> Option<blake3::Hash> {
    blake3::Hash::from_slice(&URL_SAFE_NO_PAD.decode(cookies::get(headers, COOKIE_NAME)?).ok()?).ok()
}

pub(super) fn renew(exchange: &Exchange) -> Result<(), String> {
    let (secret, mut state) = (random_bytes()?, exchange.state());
    exchange.set_cookie(&mut state, &Cookie::new(COOKIE_NAME, &URL_SAFE_NO_PAD.encode(secret)))?;
    state.csrf_secret = Some(secret.into());
    Ok(())
}

fn masked(bytes: &[u8], mask: &[u8]) -> Vec<u8> {
    bytes.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect()
}

/// Each token is masked afresh, so that the size of a compressed page tells nothing of the secret.
pub(super) fn token(exchange: &Exchange) -> Result<String, String> {
    if exchange.state().csrf_secret.is_none() {
        renew(exchange)?;
    }
    let (secret, mask) = (
        exchange.state().csrf_secret.ok_or("there is no secret")?,
        random_bytes()?,
    );
    Ok(URL_SAFE_NO_PAD.encode([&mask[..], &masked(secret.as_bytes(), &mask)].concat()))
}

fn is_valid(token: &str, headers: &HeaderMap) -> bool {
    let bytes = URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
    let unmasked = bytes
        .split_at_checked(32)
        .and_then(|(mask, rest)| blake3::Hash::from_slice(&masked(rest, mask)).ok());
    unmasked.is_some() && unmasked == secret_of(headers)
}

/// Refuses what a browser sends for a page of another origin, unless CORS allows that one.
pub(super) fn check_origin(visit: &Visit) -> Result<(), Fault> {
    let (headers, exchange) = (&visit.head.headers, &visit.exchange);
    let origin = headers.get(ORIGIN).map(|origin| origin.to_str().unwrap_or_default());
    let is_own = match (headers.get("sec-fetch-site"), origin) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => origin.split_once("://").is_some_and(|(_, host)| exchange.host == host),
        (None, None) => true,
    };
    match is_own || exchange.site.cors.allows(&visit.head) {
        true => Ok(()),
        false => Err(Fault::new(
            StatusCode::FORBIDDEN,
            "The request comes from a page of another origin.",
        )
        .coded("csrf")),
    }
}

/// For a handler that knows nothing of wasmboot's logins, though a browser sends those along. `own` is its `csrf`.
pub(super) fn check_origin_for_handler(visit: &Visit, own: Option<bool>) -> Result<(), Fault> {
    let site = &visit.exchange.site;
    let is_guarded = own.unwrap_or_else(|| site.settings.csrf && site.access.knows_anyone());
    if is_guarded && !visit.head.method.is_safe() {
        check_origin(visit)?;
    }
    Ok(())
}

/// Whether the body must be read for a token.
pub(super) fn needs_field(headers: &HeaderMap) -> bool {
    let has_header = || {
        headers
            .get(HEADER)
            .and_then(|token| token.to_str().ok())
            .is_some_and(|token| is_valid(token, headers))
    };
    headers.contains_key(COOKIE)
        && media::content_type(headers).is_some_and(|media| media::is_form(&media))
        && !has_header()
}

pub(super) fn check_field(headers: &HeaderMap, content: &Content) -> Result<(), Fault> {
    match content {
        Content::Form(form)
            if form
                .texts
                .iter()
                .any(|(name, token)| name == FIELD && is_valid(token, headers)) =>
        {
            Ok(())
        }
        _ => {
            let detail = format!(
                "The form has no valid CSRF token in the field {FIELD} or the header {HEADER}. Load its page again."
            );
            Err(Fault::new(StatusCode::FORBIDDEN, detail).coded("csrf"))
        }
    }
}
