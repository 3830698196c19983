//! The headers that keep caches from storing a caller's own answers, and other sites from framing pages.

use http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_FRAME_OPTIONS};
use http::{HeaderMap, HeaderValue};

use crate::exchange::Visit;
use crate::routing::media;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;

/// Whether the answer may be for this caller alone. A session or `Authorization` may hold a login of the application's own.
fn is_personal(visit: &Visit) -> bool {
    if visit.caller.principal().is_some() || visit.head.headers.contains_key(AUTHORIZATION) {
        return true;
    }
    let state = visit.exchange.state();
    state.session.is_some() || state.ended_session.is_some()
}

/// A response that says how long it is good keeps that, but only for the caller's own browser unless it says otherwise.
pub(super) fn restrict_caching(visit: &Visit, headers: &mut HeaderMap) {
    if !is_personal(visit) {
        return;
    }
    if !headers.contains_key(CACHE_CONTROL) {
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("private, no-store"));
        return;
    }
    let names_its_caches = media::weighted(headers, CACHE_CONTROL).any(|(directive, _)| {
        let name = directive.split('=').next().unwrap_or_default();
        let deciding = ["public", "private", "no-store", "s-maxage"];
        deciding.iter().any(|known| name.eq_ignore_ascii_case(known))
    });
    if !names_its_caches {
        headers.append(CACHE_CONTROL, HeaderValue::from_static("private"));
    }
}

/// `server.frame-ancestors`.
pub(crate) enum Framing {
    Denied,
    /// With the policy that names by whom.
    Limited(HeaderValue),
    Allowed,
}

fn source(ancestor: &Located<String>) -> Result<&str, Problem> {
    let is_origin = ancestor.split_once("://").is_some_and(|(scheme, host)| {
        let host = host.strip_prefix("*.").unwrap_or(host);
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-.:".contains(c);
        ["http", "https"].contains(&scheme) && !host.is_empty() && host.chars().all(is_plain)
    });
    match ancestor.as_str() {
        "self" | "'self'" => Ok("'self'"),
        other if is_origin || other == "*" => Ok(other),
        other => {
            let message = format!("{other:?} in `server.frame-ancestors` is not an origin");
            let problem = Problem::error("invalid-value", message).at(&ancestor.place);
            Err(problem.fix("write \"self\", \"*\", or an origin without a path: https://app.example.com"))
        }
    }
}

impl Framing {
    pub fn new(ancestors: &[Located<String>], problems: &mut Problems) -> Self {
        let sources = Vec::from_iter(ancestors.iter().filter_map(|ancestor| problems.keep(source(ancestor))));
        if sources.contains(&"*") {
            return Self::Allowed;
        }
        match HeaderValue::try_from(format!("frame-ancestors {}", sources.join(" "))) {
            Ok(policy) if !sources.is_empty() => Self::Limited(policy),
            _ => Self::Denied,
        }
    }

    /// A page that says itself who may frame it is left alone.
    pub(super) fn apply(&self, headers: &mut HeaderMap) {
        if !headers.get(CONTENT_TYPE).is_some_and(is_page) || has_own_rule(headers) {
            return;
        }
        match self {
            Self::Denied => _ = headers.insert(X_FRAME_OPTIONS, HeaderValue::from_static("DENY")),
            Self::Limited(policy) => _ = headers.append(CONTENT_SECURITY_POLICY, policy.clone()),
            Self::Allowed => {}
        }
    }
}

fn is_page(media: &HeaderValue) -> bool {
    ["text/html", "application/xhtml+xml"].iter().any(|page| {
        let start = media.as_bytes().get(..page.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(page.as_bytes()))
    })
}

fn has_own_rule(headers: &HeaderMap) -> bool {
    let mut policies = headers
        .get_all(CONTENT_SECURITY_POLICY)
        .iter()
        .flat_map(HeaderValue::to_str);
    headers.contains_key(X_FRAME_OPTIONS)
        || policies.any(|policy| policy.to_ascii_lowercase().contains("frame-ancestors"))
}
