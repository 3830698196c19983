//! Lets the scripts of chosen other origins call the application.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, AUTHORIZATION, COOKIE, ORIGIN, SET_COOKIE, VARY,
};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};

use super::{Middleware, Next, order};
use crate::body::{Body, empty};
use crate::exchange::RequestContext;
use crate::responses::{HttpError, error_response};
use crate::routing::{Pattern, PatternSet, RequestPath};
use crate::settings::CorsSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_sandbox::BoxFuture;

pub(crate) struct Cors {
    settings: CorsSettings,
    /// The allowed origins, in the form in which a browser sends them.
    origins: Vec<String>,
    paths: PatternSet,
}

impl Middleware for Cors {
    fn order(&self) -> i32 {
        order::CORS
    }

    fn handle<'a>(&'a self, request: &'a RequestContext, body: Body, next: Next<'a>) -> BoxFuture<'a, Response<Body>> {
        match self.preflight(&request.head) {
            None => next.run(request, body),
            Some(Ok(response)) => Box::pin(std::future::ready(response)),
            Some(Err(error)) => Box::pin(error_response(request, error)),
        }
    }

    fn on_response(&self, request: &RequestContext, response: &mut Response<Body>) {
        self.add_headers(&request.head, response.headers_mut());
    }
}

impl Cors {
    /// Returns `None` if no origin is allowed. The settings are checked either way.
    pub fn new(settings: &CorsSettings, problems: &mut Problems) -> Option<Self> {
        for origin in &settings.allowed_origins {
            problems.capture(check_origin(origin, settings.allow_credentials));
        }
        problems.capture(check_names("allowed-methods", &settings.allowed_methods));
        problems.capture(check_names("allowed-headers", &settings.allowed_headers));
        problems.capture(check_names("exposed-headers", &settings.exposed_headers));
        let paths = Pattern::all_from_settings(&settings.paths, problems);
        if settings.allowed_origins.is_empty() {
            return None;
        }
        Some(Self {
            settings: settings.clone(),
            origins: settings
                .allowed_origins
                .iter()
                .map(|origin| normalize(origin))
                .collect(),
            paths: PatternSet::new(paths),
        })
    }

    /// Whether the request's origin may make this request. A browser sends forms and opens WebSockets with its cookies and
    /// passwords whatever CORS says, so such requests need `allow-credentials`.
    pub fn allows(&self, head: &Parts) -> bool {
        let has_credentials =
            head.headers.contains_key(COOKIE) || head.headers.get(AUTHORIZATION).is_some_and(is_sent_by_browser);
        self.allowed_origin(head).is_some()
            && self.allows_method(head.method.as_str())
            && (self.settings.allow_credentials || !has_credentials)
    }

    fn covers_path(&self, head: &Parts) -> bool {
        self.paths.is_empty() || RequestPath::parse(head.uri.path()).is_some_and(|path| self.paths.matches(&path))
    }

    /// Returns the request's `Origin` if that may call this path.
    fn allowed_origin<'a>(&self, head: &'a Parts) -> Option<&'a HeaderValue> {
        let header = head.headers.get(ORIGIN).filter(|_| self.covers_path(head))?;
        let origin = header.to_str().ok()?.to_ascii_lowercase();
        let matches = |allowed: &String| match allowed.split_once('*') {
            Some((start, end)) => origin.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
            None => *allowed == origin,
        };
        self.origins.iter().any(matches).then_some(header)
    }

    /// Allowing GET also allows HEAD.
    fn allows_method(&self, method: &str) -> bool {
        let allowed = &self.settings.allowed_methods;
        is_listed(allowed, method) || (method == "HEAD" && is_listed(allowed, "GET"))
    }

    /// In a response to a request with credentials, `*` is not a wildcard, so the response's headers are listed by name.
    fn exposed_headers(&self, headers: &HeaderMap) -> String {
        let configured = &self.settings.exposed_headers;
        if !self.settings.allow_credentials || !configured.iter().any(|name| name == "*") {
            return configured.join(", ");
        }
        let present = headers.keys().filter(|name| **name != SET_COOKIE);
        // The request's id is added by a layer further out.
        let names: Vec<&str> = present.map(HeaderName::as_str).chain(["x-request-id"]).collect();
        names.join(", ")
    }

    /// Returns `None` unless this is a preflight request for a path that the settings cover.
    fn preflight(&self, head: &Parts) -> Option<Result<Response<Body>, HttpError>> {
        if head.method != Method::OPTIONS || !head.headers.contains_key(ORIGIN) || !self.covers_path(head) {
            return None;
        }
        let method = head.headers.get(ACCESS_CONTROL_REQUEST_METHOD)?;
        let requested_headers = head.headers.get(ACCESS_CONTROL_REQUEST_HEADERS);
        let mut names = requested_headers
            .and_then(|names| names.to_str().ok())
            .unwrap_or_default()
            .split(',')
            .map(str::trim)
            .filter(|name| !name.is_empty());
        let is_allowed = self.allowed_origin(head).is_some()
            && self.allows_method(method.to_str().unwrap_or_default())
            && names.all(|name| is_listed(&self.settings.allowed_headers, name));
        if !is_allowed {
            let detail = "CORS does not allow this origin, method or header.";
            return Some(Err(HttpError::new(StatusCode::FORBIDDEN, detail).with_code("cors")));
        }
        let mut response = empty(StatusCode::NO_CONTENT);
        let headers = response.headers_mut();
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        if let Some(names) = requested_headers {
            headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
        headers.insert(ACCESS_CONTROL_MAX_AGE, self.settings.max_age.0.as_secs().into());
        headers.insert(
            VARY,
            HeaderValue::from_static("access-control-request-method, access-control-request-headers"),
        );
        Some(Ok(response))
    }

    fn add_headers(&self, head: &Parts, headers: &mut HeaderMap) {
        if self.covers_path(head) {
            headers.append(VARY, HeaderValue::from_static("origin"));
        }
        let Some(origin) = self.allowed_origin(head) else {
            return;
        };
        if head.method != Method::OPTIONS && !self.allows_method(head.method.as_str()) {
            return;
        }
        let exposed = self.exposed_headers(headers);
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        if self.settings.allow_credentials {
            headers.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        } else {
            // Next to the origin that is named here, a bean's own header would allow what only the settings may allow.
            headers.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
        }
        if !exposed.is_empty()
            && let Ok(names) = HeaderValue::try_from(exposed)
        {
            headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, names);
        }
    }
}

fn check_origin(origin: &Located<String>, allows_credentials: bool) -> Result<(), Problem> {
    let invalid = |message: String, fix: &str| Err(Problem::error("invalid-value", message).at(&origin.place).fix(fix));
    let has_valid_host = origin.split_once("://").is_some_and(|(_, host)| {
        let host = host.strip_prefix("*.").unwrap_or(host);
        !host.contains(['*', '@']) && host.parse::<Authority>().is_ok()
    });
    match origin.as_str() {
        "*" if allows_credentials => invalid(
            "with `allow-credentials`, the origin `*` would let every site act as the user".to_owned(),
            "name the origins",
        ),
        "*" => Ok(()),
        _ if has_valid_host => Ok(()),
        other => invalid(
            format!("`{other}` is not an origin"),
            "write a scheme, a host and perhaps a port, with no path or slash: https://app.example.com",
        ),
    }
}

/// A browser ignores a whole list if any of its items is not a single token.
fn check_names(key: &str, names: &[String]) -> Result<(), Problem> {
    let is_invalid = |name: &&String| HeaderName::from_bytes(name.as_bytes()).is_err();
    let Some(invalid) = names.iter().find(is_invalid) else {
        return Ok(());
    };
    let message = format!("{invalid:?} in `server.cors.{key}` is not one name");
    Err(Problem::error("invalid-value", message).fix("give each name as an item of the list, without blanks"))
}

/// Returns the origin in lower case and without the scheme's default port.
fn normalize(origin: &str) -> String {
    let origin = origin.to_ascii_lowercase();
    let default_port = match origin.split_once("://") {
        Some(("http", _)) => ":80",
        Some(("https", _)) => ":443",
        _ => "",
    };
    origin.strip_suffix(default_port).unwrap_or(&origin).to_owned()
}

/// Whether a browser adds this kind of `Authorization` by itself. Any other kind comes from a script that knows the secret.
fn is_sent_by_browser(authorization: &HeaderValue) -> bool {
    let mut words = authorization.as_bytes().split(|byte| *byte == b' ');
    let scheme = words.next().unwrap_or_default();
    ["basic", "digest", "negotiate", "ntlm"]
        .iter()
        .any(|known| scheme.eq_ignore_ascii_case(known.as_bytes()))
}

/// An empty list allows every name.
fn is_listed(allowed: &[String], name: &str) -> bool {
    let matches = |known: &String| known == "*" || known.eq_ignore_ascii_case(name);
    allowed.is_empty() || allowed.iter().any(matches)
}
