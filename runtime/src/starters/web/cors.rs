//! Lets the scripts of chosen other origins call the application.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::answers::Fault;
use super::body::{Body, empty};
use super::routing::{Path, Pattern};
use super::settings::CorsSettings;
use crate::diagnostics::{Problem, Problems};
use crate::environment::Located;

pub(super) struct Cors {
    settings: CorsSettings,
    /// As a browser writes them.
    origins: Vec<String>,
    paths: Vec<Pattern>,
}

fn check_origin(origin: &Located<String>, has_credentials: bool) -> Result<(), Problem> {
    let invalid = |message: String, fix: &str| Err(Problem::error("invalid-value", message).at(&origin.place).fix(fix));
    let host = origin
        .split_once("://")
        .map(|(_, host)| host.strip_prefix("*.").unwrap_or(host));
    match origin.as_str() {
        "*" if has_credentials => invalid(
            "with `allow-credentials`, the origin `*` would let every site act as the user".to_owned(),
            "name the origins",
        ),
        "*" => Ok(()),
        _ if host.is_some_and(|host| !host.contains(['*', '@']) && host.parse::<http::uri::Authority>().is_ok()) => {
            Ok(())
        }
        other => invalid(
            format!("`{other}` is not an origin"),
            "write a scheme, a host and perhaps a port, with no path or slash: https://app.example.com",
        ),
    }
}

/// In lower case, and without the scheme's usual port.
fn as_sent(origin: &str) -> String {
    let origin = origin.to_ascii_lowercase();
    let usual = match origin.split_once("://") {
        Some(("http", _)) => ":80",
        Some(("https", _)) => ":443",
        _ => "",
    };
    origin.strip_suffix(usual).unwrap_or(&origin).to_owned()
}

/// Whether a browser adds such an `Authorization` by itself. Any other is from a script that knows it.
fn is_remembered(authorization: &HeaderValue) -> bool {
    let scheme = authorization
        .as_bytes()
        .split(|byte| *byte == b' ')
        .next()
        .unwrap_or_default();
    ["basic", "digest", "negotiate", "ntlm"]
        .iter()
        .any(|known| scheme.eq_ignore_ascii_case(known.as_bytes()))
}

fn permits(allowed: &[String], name: &str) -> bool {
    allowed.is_empty()
        || allowed
            .iter()
            .any(|known| known == "*" || known.eq_ignore_ascii_case(name))
}

impl Cors {
    pub fn new(settings: &CorsSettings, problems: &mut Problems) -> Self {
        problems.extend(
            settings
                .allowed_origins
                .iter()
                .filter_map(|origin| check_origin(origin, settings.allow_credentials).err()),
        );
        Self {
            settings: settings.clone(),
            origins: settings.allowed_origins.iter().map(|origin| as_sent(origin)).collect(),
            paths: settings
                .paths
                .iter()
                .filter_map(|path| problems.keep(Pattern::of(path)))
                .collect(),
        }
    }

    fn covers(&self, head: &Parts) -> bool {
        let matches =
            || Path::parse(head.uri.path()).is_some_and(|path| self.paths.iter().any(|pattern| pattern.matches(&path)));
        !self.settings.allowed_origins.is_empty() && (self.paths.is_empty() || matches())
    }

    fn origin<'a>(&self, head: &'a Parts) -> Option<&'a HeaderValue> {
        let value = head.headers.get(ORIGIN).filter(|_| self.covers(head))?;
        let origin = value.to_str().ok()?.to_ascii_lowercase();
        let fits = |allowed: &String| match allowed.split_once('*') {
            Some((start, end)) => origin.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
            None => *allowed == origin,
        };
        self.origins.iter().any(fits).then_some(value)
    }

    /// Whether the request's origin may make it. A browser sends forms and opens WebSockets with
    /// its cookies and passwords whatever CORS says, so those need `allow-credentials`.
    pub fn allows(&self, head: &Parts) -> bool {
        let has_credentials = head.headers.contains_key(http::header::COOKIE)
            || head.headers.get(http::header::AUTHORIZATION).is_some_and(is_remembered);
        self.origin(head).is_some()
            && permits(&self.settings.allowed_methods, head.method.as_str())
            && (self.settings.allow_credentials || !has_credentials)
    }

    /// Answers a preflight request for a path that it covers. Those come before the filters, since they carry no credentials.
    pub fn preflight(&self, head: &Parts) -> Option<Result<Response<Body>, Fault>> {
        let method = head
            .headers
            .get(ACCESS_CONTROL_REQUEST_METHOD)
            .filter(|_| head.method == Method::OPTIONS && self.covers(head))?;
        let asked = head.headers.get(ACCESS_CONTROL_REQUEST_HEADERS);
        let mut names = asked
            .and_then(|names| names.to_str().ok())
            .unwrap_or_default()
            .split(',')
            .map(str::trim)
            .filter(|name| !name.is_empty());
        let is_permitted = permits(&self.settings.allowed_methods, method.to_str().unwrap_or_default())
            && names.all(|name| permits(&self.settings.allowed_headers, name));
        if self.origin(head).is_none() || !is_permitted {
            return Some(Err(Fault::new(
                StatusCode::FORBIDDEN,
                "CORS does not allow this origin, method or header.",
            )
            .coded("cors")));
        }
        let mut response = empty(StatusCode::NO_CONTENT);
        let headers = response.headers_mut();
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        headers.extend(asked.map(|names| (ACCESS_CONTROL_ALLOW_HEADERS, names.clone())));
        headers.insert(ACCESS_CONTROL_MAX_AGE, self.settings.max_age.0.as_secs().into());
        headers.insert(
            VARY,
            HeaderValue::from_static("access-control-request-method, access-control-request-headers"),
        );
        Some(Ok(response))
    }

    pub fn decorate(&self, head: &Parts, headers: &mut HeaderMap) {
        if self.covers(head) {
            headers.append(VARY, HeaderValue::from_static("origin"));
        }
        let is_permitted =
            head.method == Method::OPTIONS || permits(&self.settings.allowed_methods, head.method.as_str());
        let Some(origin) = self.origin(head).filter(|_| is_permitted) else {
            return;
        };
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        if self.settings.allow_credentials {
            headers.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
        let exposed = HeaderValue::try_from(self.settings.exposed_headers.join(", "))
            .ok()
            .filter(|names| !names.is_empty());
        headers.extend(exposed.map(|names| (ACCESS_CONTROL_EXPOSE_HEADERS, names)));
    }
}
