//! Reads and writes cookies. Values are percent-encoded, so they may be any text.

use std::fmt::Write;

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::Exchange;
use crate::settings::SameSite;
use crate::urls;

/// The record `cookie` of `wasmboot:web/response`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Cookie {
    pub name: String,
    pub value: String,
    #[serde(rename = "maxAgeSeconds")]
    pub max_age: Option<u32>,
    pub path: Option<String>,
    pub domain: Option<String>,
    pub http_only: bool,
    pub same_site: SameSite,
}

/// Browsers drop a cookie whose name and value are longer, and tell nobody.
const MOST_BYTES: usize = 4096;

/// Browsers ignore a longer path, and choose one from the request's.
pub(crate) const LONGEST_PATH: usize = 1024;

/// Each `name=value` of a request. Another application's cookie on the same host may hold any bytes.
fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .map(<[u8]>::trim_ascii)
}

/// Leaves a request with those of its cookies that are kept, all in one header.
pub(crate) fn retain(headers: &mut HeaderMap, is_kept: impl Fn(&[u8]) -> bool) {
    let line = Vec::from_iter(pairs(headers).filter(|pair| is_kept(pair))).join(&b"; "[..]);
    match HeaderValue::from_bytes(&line) {
        Ok(line) if !line.is_empty() => _ = headers.insert(COOKIE, line),
        _ => _ = headers.remove(COOKIE),
    }
}

pub(crate) fn get(headers: &HeaderMap, name: &str) -> Option<String> {
    let mut pairs = pairs(headers).filter_map(|pair| std::str::from_utf8(pair).ok()?.split_once('='));
    let (_, value) = pairs.find(|(known, _)| known.trim() == name)?;
    let decoded = percent_decode_str(value.trim().trim_matches('"')).decode_utf8();
    Some(decoded.ok()?.into_owned())
}

/// A cookie's name has the same characters as a header's.
pub(crate) fn is_name(name: &str) -> bool {
    HeaderName::from_bytes(name.as_bytes()).is_ok()
}

/// Browsers ignore a dot at its start.
fn domain(written: &str) -> Result<&str, String> {
    let domain = written.strip_prefix('.').unwrap_or(written);
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    if domain.len() > 253 || !domain.split('.').all(is_label) {
        return Err(format!(
            "`{written}` cannot be the domain of a cookie; write a host's name in ASCII, such as example.com"
        ));
    }
    Ok(domain)
}

impl Cookie {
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

    pub fn header(&self, exchange: &Exchange) -> Result<HeaderValue, String> {
        if !is_name(&self.name) {
            return Err(format!("`{}` cannot be the name of a cookie", self.name));
        }
        let path = match self.path.as_deref() {
            None | Some("/") if !exchange.base.is_empty() => exchange.base.clone(),
            path => urls::location(&exchange.base, &format!("/{}", path.unwrap_or_default())).replace(';', "%3B"),
        };
        let (name, value) = (&self.name, urls::encode(&self.value));
        if name.len() + value.len() > MOST_BYTES {
            return Err(format!(
                "the cookie `{name}` has over {MOST_BYTES} bytes once it is encoded, and browsers would drop it; keep the value in the session"
            ));
        }
        if path.len() > LONGEST_PATH {
            return Err(format!(
                "the path of the cookie `{name}` has over {LONGEST_PATH} bytes, and browsers would ignore it"
            ));
        }
        let domain = self.domain.as_deref().map(domain).transpose()?;
        let has_prefix = |prefix: &str| {
            name.get(..prefix.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
        };
        if has_prefix("__Host-") && (path != "/" || domain.is_some()) {
            let domain = domain.unwrap_or_default();
            return Err(format!(
                "browsers take the cookie `{name}` only for the path / and without a domain, and it is for {domain}{path}; begin its name with __Secure-"
            ));
        }
        if (has_prefix("__Http-") || has_prefix("__Host-Http-")) && !self.http_only {
            return Err(format!("browsers take the cookie `{name}` only with `http-only`"));
        }
        // Browsers drop these otherwise.
        let must_be_secure =
            self.same_site == SameSite::None || ["__Host-", "__Http-", "__Secure-"].into_iter().any(has_prefix);
        let mut text = format!("{name}={value}; Path={path}; SameSite={:?}", self.same_site);
        domain.map(|domain| write!(text, "; Domain={domain}"));
        self.max_age.map(|seconds| write!(text, "; Max-Age={seconds}"));
        text += if self.http_only { "; HttpOnly" } else { "" };
        let is_secure = exchange
            .site
            .settings
            .session
            .cookie
            .secure
            .unwrap_or(exchange.is_secure);
        text += if is_secure || must_be_secure { "; Secure" } else { "" };
        HeaderValue::try_from(text).map_err(|error| error.to_string())
    }
}
