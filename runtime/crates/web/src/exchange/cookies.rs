//! Reads and writes cookies. Values are percent-encoded, so they may be any text.
//!
//! The crates `cookie` and `headers` do not fit. Both read a `Cookie` header only as text, so one byte of another
//! application's cookie on the same host could hide the session's. `cookie` writes the attributes in another order, and has
//! none of the checks that make up most of this module.

use http::header::{COOKIE, InvalidHeaderValue};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::Exchange;
use crate::settings::SameSite;
use crate::urls;

/// Browsers silently drop a cookie whose name and value are longer.
const MAX_SIZE: usize = 4096;
/// Browsers ignore a longer path, and derive one from the request's.
pub(crate) const MAX_PATH_LENGTH: usize = 1024;
const MAX_DOMAIN_LENGTH: usize = 253;

/// The record `cookie` of `wasmboot:web/response`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cookie {
    pub name: String,
    pub value: String,
    #[serde(rename = "maxAgeSeconds")]
    pub max_age: Option<u32>,
    /// The path below the application's base path.
    pub path: Option<String>,
    pub domain: Option<String>,
    pub http_only: bool,
    pub same_site: SameSite,
}

/// Why a cookie cannot be set. Most of these are cookies that a browser would drop without telling anyone.
#[derive(Debug, thiserror::Error)]
pub enum CookieError {
    #[error("the response has begun, so no cookie can be set")]
    ResponseHasBegun,
    #[error("`{0}` cannot be the name of a cookie")]
    InvalidName(String),
    #[error("`{0}` cannot be the domain of a cookie; write a host's name in ASCII, such as example.com")]
    InvalidDomain(String),
    #[error(
        "the cookie `{0}` has over {MAX_SIZE} bytes once it is encoded, and browsers would drop it; keep the value in the session"
    )]
    TooLarge(String),
    #[error("the path of the cookie `{0}` has over {MAX_PATH_LENGTH} bytes, and browsers would ignore it")]
    PathTooLong(String),
    #[error(
        "browsers take the cookie `{name}` only for the path / and without a domain, and it is for {scope}; begin its name with __Secure-"
    )]
    HostPrefix { name: String, scope: String },
    #[error("browsers take the cookie `{0}` only with `http-only`")]
    HttpPrefix(String),
    #[error(transparent)]
    InvalidHeader(#[from] InvalidHeaderValue),
}

/// Returns each `name=value` of a request as bytes, since another application's cookie on the same host may hold any.
fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .map(<[u8]>::trim_ascii)
}

/// Keeps the request's cookies for which `keep` returns true, and joins them into one header.
pub(crate) fn retain(headers: &mut HeaderMap, keep: impl Fn(&[u8]) -> bool) {
    let retained: Vec<&[u8]> = pairs(headers).filter(|pair| keep(pair)).collect();
    match HeaderValue::from_bytes(&retained.join(&b"; "[..])) {
        Ok(line) if !line.is_empty() => headers.insert(COOKIE, line),
        _ => headers.remove(COOKIE),
    };
}

/// Returns the decoded value of the request's first cookie of this name.
pub fn get(headers: &HeaderMap, name: &str) -> Option<String> {
    let mut pairs = pairs(headers).filter_map(|pair| std::str::from_utf8(pair).ok()?.split_once('='));
    let (_, value) = pairs.find(|(candidate, _)| candidate.trim() == name)?;
    let decoded = percent_decode_str(value.trim().trim_matches('"')).decode_utf8();
    Some(decoded.ok()?.into_owned())
}

/// A cookie's name may have the same characters as a header's.
pub(crate) fn is_valid_name(name: &str) -> bool {
    HeaderName::from_bytes(name.as_bytes()).is_ok()
}

/// Browsers ignore a dot at the start of the domain.
fn parse_domain(text: &str) -> Result<&str, CookieError> {
    let domain = text.strip_prefix('.').unwrap_or(text);
    let is_label_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(is_label_byte);
    if domain.len() > MAX_DOMAIN_LENGTH || !domain.split('.').all(is_label) {
        return Err(CookieError::InvalidDomain(text.to_owned()));
    }
    Ok(domain)
}

impl Cookie {
    /// Returns a cookie for the whole application that scripts cannot read, and that lasts until the browser closes.
    pub fn new(name: &str, value: &str) -> Self {
        Self {
            name: name.to_owned(),
            value: value.to_owned(),
            max_age: None,
            path: None,
            domain: None,
            http_only: true,
            same_site: SameSite::Lax,
        }
    }

    /// An age of 0 makes the browser delete the cookie.
    pub fn with_max_age(mut self, seconds: u32) -> Self {
        self.max_age = Some(seconds);
        self
    }

    fn has_prefix(&self, prefix: &str) -> bool {
        let start = self.name.get(..prefix.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    }

    /// Browsers drop these cookies unless they are marked as `Secure`.
    fn must_be_secure(&self) -> bool {
        let prefixes = ["__Host-", "__Http-", "__Secure-"];
        self.same_site == SameSite::None || prefixes.into_iter().any(|prefix| self.has_prefix(prefix))
    }

    /// Returns the value of `Set-Cookie` in a response to this exchange.
    pub(crate) fn to_header(&self, exchange: &Exchange) -> Result<HeaderValue, CookieError> {
        let name = &self.name;
        if !is_valid_name(name) {
            return Err(CookieError::InvalidName(name.clone()));
        }
        let value = urls::encode(&self.value);
        if name.len() + value.len() > MAX_SIZE {
            return Err(CookieError::TooLarge(name.clone()));
        }
        let base = &exchange.base_path;
        let path = match self.path.as_deref() {
            None | Some("/") if !base.is_empty() => base.clone(),
            path => urls::location(base, &format!("/{}", path.unwrap_or_default())).replace(';', "%3B"),
        };
        if path.len() > MAX_PATH_LENGTH {
            return Err(CookieError::PathTooLong(name.clone()));
        }
        let domain = self.domain.as_deref().map(parse_domain).transpose()?;
        if self.has_prefix("__Host-") && (path != "/" || domain.is_some()) {
            return Err(CookieError::HostPrefix {
                name: name.clone(),
                scope: format!("{}{path}", domain.unwrap_or_default()),
            });
        }
        if (self.has_prefix("__Http-") || self.has_prefix("__Host-Http-")) && !self.http_only {
            return Err(CookieError::HttpPrefix(name.clone()));
        }

        let mut text = format!("{name}={value}; Path={path}; SameSite={:?}", self.same_site);
        if let Some(domain) = domain {
            text += &format!("; Domain={domain}");
        }
        if let Some(seconds) = self.max_age {
            text += &format!("; Max-Age={seconds}");
        }
        if self.http_only {
            text += "; HttpOnly";
        }
        if exchange.settings().session.cookie.secure.unwrap_or(exchange.is_secure) || self.must_be_secure() {
            text += "; Secure";
        }
        Ok(HeaderValue::try_from(text)?)
    }
}
