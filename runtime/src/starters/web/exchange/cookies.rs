//! Reads and writes cookies. Values are percent-encoded, so they may be any text.

use std::fmt::Write;

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::Exchange;
use crate::starters::web::settings::SameSite;
use crate::starters::web::urls;

/// The record `cookie` of `wasmboot:web/response`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::starters::web) struct Cookie {
    pub name: String,
    pub value: String,
    pub max_age: Option<u32>,
    pub path: Option<String>,
    pub http_only: bool,
    pub same_site: SameSite,
}

pub(in crate::starters::web) fn get(headers: &HeaderMap, name: &str) -> Option<String> {
    // Another application's cookie on the same host may hold any bytes.
    let pairs = headers
        .get_all(COOKIE)
        .into_iter()
        .flat_map(|header| header.as_bytes().split(|byte| *byte == b';'));
    let mut pairs = pairs.filter_map(|pair| std::str::from_utf8(pair).ok()?.split_once('='));
    let (_, value) = pairs.find(|(known, _)| known.trim() == name)?;
    Some(
        percent_decode_str(value.trim().trim_matches('"'))
            .decode_utf8_lossy()
            .into_owned(),
    )
}

/// A cookie's name has the same characters as a header's.
pub(in crate::starters::web) fn is_name(name: &str) -> bool {
    HeaderName::from_bytes(name.as_bytes()).is_ok()
}

impl Cookie {
    pub fn new(name: &str, value: &str) -> Self {
        Self {
            name: name.to_owned(),
            value: value.to_owned(),
            max_age: None,
            path: None,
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
        let mut text = format!(
            "{}={}; Path={path}; SameSite={:?}",
            self.name,
            urls::encode(&self.value),
            self.same_site
        );
        self.max_age.map(|seconds| write!(text, "; Max-Age={seconds}"));
        text += if self.http_only { "; HttpOnly" } else { "" };
        let is_secure = exchange
            .site
            .settings
            .session
            .cookie
            .secure
            .unwrap_or(exchange.is_secure);
        text += if is_secure || self.same_site == SameSite::None {
            "; Secure"
        } else {
            ""
        };
        HeaderValue::try_from(text).map_err(|error| error.to_string())
    }
}
