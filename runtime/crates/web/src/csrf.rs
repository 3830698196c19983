//! Keeps other sites' pages from acting with a user's cookies.
//!
//! A browser says where a request comes from, and that is checked first. A form that carries cookies also needs a token.
//! The token's secret is in a cookie of its own, so showing a form creates no session.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::header::{COOKIE, ORIGIN};
use http::{HeaderMap, StatusCode};

use crate::binding::Content;
use crate::exchange::cookies::{self, Cookie};
use crate::exchange::{Exchange, RequestContext};
use crate::middleware::{IncomingRequest, Middleware, order};
use crate::responses::HttpError;
use crate::routing::media;
use crate::sessions::{SessionError, random_bytes};

/// The name of the form field that holds the token.
pub const FIELD: &str = "_csrf";
const HEADER: &str = "x-csrf-token";
const COOKIE_NAME: &str = "CSRF";

/// Reads the client's secret before any filter can change the cookies, so that the tokens in pages match it.
pub(crate) struct Csrf;

impl Middleware for Csrf {
    fn order(&self) -> i32 {
        order::CSRF
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_request(&self, request: &mut IncomingRequest<'_>) {
        request.exchange.state_mut().csrf_secret = read_secret(&request.head.headers);
    }
}

/// The secret has blake3's type because that compares in constant time.
fn read_secret(headers: &HeaderMap) -> Option<blake3::Hash> {
    let bytes = URL_SAFE_NO_PAD.decode(cookies::get(headers, COOKIE_NAME)?).ok()?;
    blake3::Hash::from_slice(&bytes).ok()
}

/// Gives the client a new secret, which invalidates its earlier tokens. Do this at a login.
pub fn renew(exchange: &Exchange) -> Result<(), SessionError> {
    new_secret(exchange).map(drop)
}

fn new_secret(exchange: &Exchange) -> Result<blake3::Hash, SessionError> {
    let secret = random_bytes()?;
    let mut state = exchange.state();
    exchange.set_cookie_in(&mut state, &Cookie::new(COOKIE_NAME, &URL_SAFE_NO_PAD.encode(secret)))?;
    Ok(*state.csrf_secret.insert(secret.into()))
}

fn xor(bytes: &[u8], mask: &[u8]) -> Vec<u8> {
    bytes.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect()
}

/// Returns a token for a form. Each has a new mask, so that the size of a compressed page reveals nothing of the secret.
pub fn token(exchange: &Exchange) -> Result<String, SessionError> {
    let existing = exchange.state().csrf_secret;
    let secret = match existing {
        Some(secret) => secret,
        None => new_secret(exchange)?,
    };
    let mask = random_bytes()?;
    Ok(URL_SAFE_NO_PAD.encode([&mask[..], &xor(secret.as_bytes(), &mask)].concat()))
}

fn is_valid(token: &str, headers: &HeaderMap) -> bool {
    let bytes = URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
    let unmasked = bytes
        .split_at_checked(32)
        .and_then(|(mask, rest)| blake3::Hash::from_slice(&xor(rest, mask)).ok());
    unmasked.is_some() && unmasked == read_secret(headers)
}

/// Refuses a request that a browser sends for a page of another origin, unless CORS allows that origin.
pub fn check_origin(request: &RequestContext) -> Result<(), HttpError> {
    let headers = &request.head.headers;
    let exchange = &request.exchange;
    let origin = headers.get(ORIGIN).map(|origin| origin.to_str().unwrap_or_default());
    let is_same_origin = match (headers.get("sec-fetch-site"), origin) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => origin.split_once("://").is_some_and(|(_, host)| exchange.host == host),
        (None, None) => true,
    };
    if is_same_origin
        || exchange
            .site
            .cors
            .as_ref()
            .is_some_and(|cors| cors.allows(&request.head))
    {
        return Ok(());
    }
    let detail = "The request comes from a page of another origin.";
    Err(HttpError::new(StatusCode::FORBIDDEN, detail).with_code("csrf"))
}

/// Protects a handler that knows nothing of the application's logins, though a browser sends those along.
/// `setting` is the handler's own `csrf` key.
pub(crate) fn check_origin_for_handler(request: &RequestContext, setting: Option<bool>) -> Result<(), HttpError> {
    let site = &request.exchange.site;
    let is_protected = setting.unwrap_or_else(|| site.settings.csrf && site.access.authenticates());
    if is_protected && !request.head.method.is_safe() {
        check_origin(request)?;
    }
    Ok(())
}

/// Whether the request is a form with cookies, and has no valid token in a header, so that its body must have one.
pub fn needs_form_token(headers: &HeaderMap) -> bool {
    let has_header_token = || {
        let token = headers.get(HEADER).and_then(|token| token.to_str().ok());
        token.is_some_and(|token| is_valid(token, headers))
    };
    headers.contains_key(COOKIE)
        && media::content_type(headers).is_some_and(|media| media::is_form(&media))
        && !has_header_token()
}

/// Fails unless the content is a form with a valid token.
pub fn check_form_token(headers: &HeaderMap, content: &Content) -> Result<(), HttpError> {
    let is_token = |(name, text): &(String, String)| name == FIELD && is_valid(text, headers);
    if matches!(content, Content::Form(form) if form.texts.iter().any(is_token)) {
        return Ok(());
    }
    let detail =
        format!("The form has no valid CSRF token in the field {FIELD} or the header {HEADER}. Load its page again.");
    Err(HttpError::new(StatusCode::FORBIDDEN, detail).with_code("csrf"))
}
