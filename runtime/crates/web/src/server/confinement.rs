//! Keeps a tenant's cookies and redirects to its own part of the host, also where a bean writes the headers itself.

use http::header::{ALT_SVC, LOCATION, SET_COOKIE, STRICT_TRANSPORT_SECURITY};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::exchange::cookies;
use crate::tenants::Mount;
use crate::urls;

/// A browser applies these to a whole origin.
const FOR_THE_ORIGIN: [HeaderName; 6] = [
    ALT_SVC,
    STRICT_TRANSPORT_SECURITY,
    HeaderName::from_static("service-worker-allowed"),
    HeaderName::from_static("nel"),
    HeaderName::from_static("report-to"),
    HeaderName::from_static("accept-ch"),
];

/// Takes the host's session out of a request.
pub(super) fn request(headers: &mut HeaderMap, mount: &Mount) {
    if let Some(hidden) = mount.hidden_cookie() {
        cookies::retain(headers, |pair| name_of(pair) != hidden.as_bytes());
    }
}

pub(super) fn response(headers: &mut HeaderMap, mount: &Mount, base: &str) {
    // It clears the cookies of a whole domain.
    headers.remove("clear-site-data");
    if headers.contains_key(SET_COOKIE) {
        let is_allowed =
            |header: &&HeaderValue| mount.hidden_cookie().map(str::as_bytes) != Some(name_of(header.as_bytes()));
        let cookies = headers.get_all(SET_COOKIE).into_iter().filter(is_allowed);
        let cookies: Vec<_> = cookies
            .filter_map(|header| HeaderValue::from_bytes(&cookie(header.as_bytes(), base)).ok())
            .collect();
        headers.remove(SET_COOKIE);
        cookies
            .into_iter()
            .for_each(|header| _ = headers.append(SET_COOKIE, header));
    }
    if mount.shares_origin {
        FOR_THE_ORIGIN.iter().for_each(|name| _ = headers.remove(name));
        let target = headers.get(LOCATION).and_then(|target| target.to_str().ok());
        let target = target.filter(|target| target.starts_with('/') && !target.starts_with("//"));
        if let Some(target) = target.and_then(|target| HeaderValue::try_from(below(base, target)).ok()) {
            headers.insert(LOCATION, target);
        }
    }
}

/// A cookie without a name is sent back as just its value, which may hold another's name.
fn name_of(pair: &[u8]) -> &[u8] {
    let mut words = pair.split(|byte| b"=;".contains(byte)).map(<[u8]>::trim_ascii);
    words.find(|word| !word.is_empty()).unwrap_or_default()
}

/// A path that begins with the base is taken to be meant so.
fn below(base: &str, path: &str) -> String {
    let rest = path
        .strip_prefix(base)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']));
    match rest {
        Some(rest) if !rest.starts_with('/') => path.to_owned(),
        rest => urls::location(base, rest.unwrap_or(path)),
    }
}

/// Without a `Domain`, and with a `Path` at or below the base.
fn cookie(header: &[u8], base: &str) -> Vec<u8> {
    let mut parts = header.split(|byte| *byte == b';');
    let (mut kept, mut has_path) = (parts.next().unwrap_or_default().to_vec(), false);
    for attribute in parts {
        let text = String::from_utf8_lossy(attribute);
        let (name, value) = text.split_once('=').unwrap_or((&text, ""));
        match name.trim().to_ascii_lowercase().as_str() {
            "domain" => {}
            "path" if !base.is_empty() => {
                let path = Some(value.trim()).filter(|path| path.starts_with('/') && *path != "/");
                let path = path
                    .map(|path| below(base, path))
                    .filter(|path| path.len() <= cookies::LONGEST_PATH);
                kept.extend(format!("; Path={}", path.as_deref().unwrap_or(base)).bytes());
                has_path = true;
            }
            _ => kept.extend([b";", attribute].concat()),
        }
    }
    // In answer to the base itself, a browser would choose the root.
    if !has_path && !base.is_empty() {
        kept.extend(format!("; Path={base}").bytes());
    }
    kept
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
            assert_eq!(String::from_utf8(cookie(written.as_bytes(), "/acme")).unwrap(), sent);
        }
        assert_eq!(cookie(b"a=1; Domain=example.com; Path=/", ""), b"a=1; Path=/");
        assert_eq!(name_of(b" =SESSION=1; Path=/"), b"SESSION");
    }
}
