//! Keeps a mounted application's cookies and redirects within its own part of the host, even where a bean writes the
//! headers itself.

use http::header::{ALT_SVC, LOCATION, SET_COOKIE, STRICT_TRANSPORT_SECURITY};
use http::{HeaderMap, HeaderName, HeaderValue, Response};

use super::{IncomingRequest, Middleware, order};
use crate::body::Body;
use crate::exchange::{RequestContext, cookies};
use crate::urls;

/// A browser applies these headers to a whole origin.
const ORIGIN_WIDE_HEADERS: [HeaderName; 6] = [
    ALT_SVC,
    STRICT_TRANSPORT_SECURITY,
    HeaderName::from_static("service-worker-allowed"),
    HeaderName::from_static("nel"),
    HeaderName::from_static("report-to"),
    HeaderName::from_static("accept-ch"),
];

pub(crate) struct Confinement {
    /// The name of the host's session cookie, which the application may neither read nor set.
    pub hidden_cookie: Option<String>,
    /// Whether it is mounted under a path, and so shares its origin with the host and the other tenants.
    pub shares_origin: bool,
}

impl Middleware for Confinement {
    fn order(&self) -> i32 {
        order::CONFINEMENT
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_request(&self, request: &mut IncomingRequest<'_>) {
        if self.hidden_cookie.is_some() {
            cookies::retain(&mut request.head.headers, |pair| !self.is_hidden(pair));
        }
    }

    fn on_response(&self, request: &RequestContext, response: &mut Response<Body>) {
        let base = &request.exchange.base_path;
        let headers = response.headers_mut();
        // This header would clear the cookies of a whole domain.
        headers.remove("clear-site-data");
        if headers.contains_key(SET_COOKIE) {
            self.confine_cookies(headers, base);
        }
        if self.shares_origin {
            for name in &ORIGIN_WIDE_HEADERS {
                headers.remove(name);
            }
            confine_location(headers, base);
        }
    }
}

impl Confinement {
    fn is_hidden(&self, cookie: &[u8]) -> bool {
        let hidden = self.hidden_cookie.as_ref();
        hidden.is_some_and(|hidden| cookie_name(cookie) == hidden.as_bytes())
    }

    fn confine_cookies(&self, headers: &mut HeaderMap, base: &str) {
        let confined: Vec<HeaderValue> = headers
            .get_all(SET_COOKIE)
            .into_iter()
            .filter(|header| !self.is_hidden(header.as_bytes()))
            .filter_map(|header| HeaderValue::from_bytes(&confine_cookie(header.as_bytes(), base)).ok())
            .collect();
        headers.remove(SET_COOKIE);
        for header in confined {
            headers.append(SET_COOKIE, header);
        }
    }
}

fn confine_location(headers: &mut HeaderMap, base: &str) {
    if let Some(Ok(target)) = headers.get(LOCATION).map(HeaderValue::to_str)
        && target.starts_with('/')
        && !target.starts_with("//")
        && let Ok(confined) = HeaderValue::try_from(below_base(base, target))
    {
        headers.insert(LOCATION, confined);
    }
}

/// A browser sends a cookie without a name back as just its value, which may hold another cookie's name.
fn cookie_name(pair: &[u8]) -> &[u8] {
    let mut words = pair.split(|byte| b"=;".contains(byte)).map(<[u8]>::trim_ascii);
    words.find(|word| !word.is_empty()).unwrap_or_default()
}

/// Puts a path below the base. A path that already begins with the base does not get it a second time.
fn below_base(base: &str, path: &str) -> String {
    let rest = path
        .strip_prefix(base)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']));
    match rest {
        Some(rest) if !rest.starts_with('/') => path.to_owned(),
        rest => urls::location(base, rest.unwrap_or(path)),
    }
}

/// Rewrites a `Set-Cookie` value so that it has no `Domain`, and a `Path` at or below the base.
fn confine_cookie(header: &[u8], base: &str) -> Vec<u8> {
    let mut parts = header.split(|byte| *byte == b';');
    let mut confined = parts.next().unwrap_or_default().to_vec();
    let mut has_path = false;
    for attribute in parts {
        let text = String::from_utf8_lossy(attribute);
        let (name, value) = text.split_once('=').unwrap_or((&text, ""));
        match name.trim().to_ascii_lowercase().as_str() {
            "domain" => {}
            "path" if !base.is_empty() => {
                let path = Some(value.trim())
                    .filter(|path| path.starts_with('/') && *path != "/")
                    .map(|path| below_base(base, path))
                    .filter(|path| path.len() <= cookies::MAX_PATH_LENGTH);
                confined.extend(format!("; Path={}", path.as_deref().unwrap_or(base)).bytes());
                has_path = true;
            }
            _ => confined.extend([b";", attribute].concat()),
        }
    }
    // In a response to the base itself, a browser would choose the root as the default path.
    if !has_path && !base.is_empty() {
        confined.extend(format!("; Path={base}").bytes());
    }
    confined
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_stays_below_the_base() {
        for (written, sent) in [
            ("a=1", "a=1; Path=/acme"),
            ("a=1; path=/; HttpOnly", "a=1; Path=/acme; HttpOnly"),
            ("a=1; Path=/acme/cart", "a=1; Path=/acme/cart"),
            ("a=1; Path=/acme-2", "a=1; Path=/acme/acme-2"),
            ("a=1; Path=/acme/../other", "a=1; Path=/acme/other"),
            (
                "a=1; Path=/acme;  PATH = /other; DOMAIN =example.com",
                "a=1; Path=/acme; Path=/acme/other",
            ),
            ("a=1; Path", "a=1; Path=/acme"),
            (&format!("a=1; Path=/acme/{}", "x".repeat(1024)), "a=1; Path=/acme"),
        ] {
            assert_eq!(
                String::from_utf8(confine_cookie(written.as_bytes(), "/acme")).unwrap(),
                sent
            );
        }
        assert_eq!(confine_cookie(b"a=1; Domain=example.com; Path=/", ""), b"a=1; Path=/");
        assert_eq!(cookie_name(b" =SESSION=1; Path=/"), b"SESSION");
    }
}
