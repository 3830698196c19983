//! The headers that keep shared caches from storing personal responses, and other sites from framing pages.

use http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_FRAME_OPTIONS};
use http::{HeaderMap, HeaderValue, Response};

use super::{Middleware, order};
use crate::body::Body;
use crate::exchange::RequestContext;
use crate::routing::media;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;

/// Marks a personal response as private. One that sets its own lifetime keeps it, but only in the caller's browser,
/// unless it also says which caches may store it.
pub(crate) struct PrivateCaching;

impl Middleware for PrivateCaching {
    fn order(&self) -> i32 {
        order::CACHE_CONTROL
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_response(&self, request: &RequestContext, response: &mut Response<Body>) {
        if !is_personal(request) {
            return;
        }
        let headers = response.headers_mut();
        if !headers.contains_key(CACHE_CONTROL) {
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("private, no-store"));
        } else if !names_its_caches(headers) {
            headers.append(CACHE_CONTROL, HeaderValue::from_static("private"));
        }
    }
}

/// Whether the response may be for this caller alone. Even without a principal, a session or an `Authorization` header may
/// hold a login that the application checks itself.
fn is_personal(request: &RequestContext) -> bool {
    if request.caller.principal().is_some() || request.head.headers.contains_key(AUTHORIZATION) {
        return true;
    }
    request.exchange.state().session.was_used()
}

fn names_its_caches(headers: &HeaderMap) -> bool {
    media::weighted(headers, CACHE_CONTROL).any(|(directive, _)| {
        let name = directive.split('=').next().unwrap_or_default();
        ["public", "private", "no-store", "s-maxage"]
            .iter()
            .any(|known| name.eq_ignore_ascii_case(known))
    })
}

/// Applies `server.frame-ancestors` to pages. A page that says itself who may frame it is left alone.
pub(crate) enum FrameOptions {
    Deny,
    /// Holds the `Content-Security-Policy` that lists the allowed ancestors.
    Allow(HeaderValue),
}

impl FrameOptions {
    /// Returns `None` if any site may frame the pages.
    pub fn new(ancestors: &[Located<String>], problems: &mut Problems) -> Option<Self> {
        let sources: Vec<&str> = ancestors
            .iter()
            .filter_map(|ancestor| problems.capture(parse_source(ancestor)))
            .collect();
        if sources.contains(&"*") {
            return None;
        }
        match HeaderValue::try_from(format!("frame-ancestors {}", sources.join(" "))) {
            Ok(policy) if !sources.is_empty() => Some(Self::Allow(policy)),
            _ => Some(Self::Deny),
        }
    }
}

impl Middleware for FrameOptions {
    fn order(&self) -> i32 {
        order::FRAME_OPTIONS
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_response(&self, _: &RequestContext, response: &mut Response<Body>) {
        let headers = response.headers_mut();
        if headers.get(CONTENT_TYPE).is_some_and(is_page) && !has_frame_rule(headers) {
            match self {
                Self::Deny => _ = headers.insert(X_FRAME_OPTIONS, HeaderValue::from_static("DENY")),
                Self::Allow(policy) => _ = headers.append(CONTENT_SECURITY_POLICY, policy.clone()),
            }
        }
    }
}

fn parse_source(ancestor: &Located<String>) -> Result<&str, Problem> {
    let is_origin = ancestor.split_once("://").is_some_and(|(scheme, host)| {
        let host = host.strip_prefix("*.").unwrap_or(host);
        let is_host_character = |c: char| c.is_ascii_alphanumeric() || "-.:".contains(c);
        ["http", "https"].contains(&scheme) && !host.is_empty() && host.chars().all(is_host_character)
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

fn is_page(content_type: &HeaderValue) -> bool {
    ["text/html", "application/xhtml+xml"].iter().any(|page| {
        let start = content_type.as_bytes().get(..page.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(page.as_bytes()))
    })
}

fn has_frame_rule(headers: &HeaderMap) -> bool {
    let mut policies = headers
        .get_all(CONTENT_SECURITY_POLICY)
        .iter()
        .flat_map(HeaderValue::to_str);
    headers.contains_key(X_FRAME_OPTIONS)
        || policies.any(|policy| policy.to_ascii_lowercase().contains("frame-ancestors"))
}
