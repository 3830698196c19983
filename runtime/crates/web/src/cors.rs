//! Lets the scripts of chosen other origins call the application.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, SET_COOKIE, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};

use super::answers::Fault;
use super::body::{Body, empty};
use super::routing::{Path, Pattern};
use super::settings::CorsSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;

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

/// A browser ignores the whole of a list that has anything but single words.
fn check_names(key: &str, names: &[String]) -> Option<Problem> {
    let wrong = names
        .iter()
        .find(|name| HeaderName::from_bytes(name.as_bytes()).is_err())?;
    let message = format!("{wrong:?} in `server.cors.{key}` is not one name");
    Some(Problem::error("invalid-value", message).fix("give each name as an item of the list, without blanks"))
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
        let lists = [
            ("allowed-methods", &settings.allowed_methods),
            ("allowed-headers", &settings.allowed_headers),
            ("exposed-headers", &settings.exposed_headers),
        ];
        problems.extend(lists.into_iter().filter_map(|(key, names)| check_names(key, names)));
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

    /// GET includes HEAD.
    fn permits_method(&self, method: &str) -> bool {
        let allowed = &self.settings.allowed_methods;
        permits(allowed, method) || (method == "HEAD" && permits(allowed, "GET"))
    }

    /// To a request with credentials, `*` is a name like any other, so the response's own are listed.
    fn exposed(&self, headers: &HeaderMap) -> String {
        let named = &self.settings.exposed_headers;
        if !self.settings.allow_credentials || !named.iter().any(|name| name == "*") {
            return named.join(", ");
        }
        let own = headers
            .keys()
            .filter(|name| **name != SET_COOKIE)
            .map(HeaderName::as_str);
        // That one is added later.
        Vec::from_iter(own.chain(["x-request-id"])).join(", ")
    }

    /// Whether the request's origin may make it. A browser sends forms and opens WebSockets with
    /// its cookies and passwords whatever CORS says, so those need `allow-credentials`.
    pub fn allows(&self, head: &Parts) -> bool {
        let has_credentials = head.headers.contains_key(http::header::COOKIE)
            || head.headers.get(http::header::AUTHORIZATION).is_some_and(is_remembered);
        self.origin(head).is_some()
            && self.permits_method(head.method.as_str())
            && (self.settings.allow_credentials || !has_credentials)
    }

    /// Answers a preflight request for a path that it covers. Those come before the filters, since they carry no credentials.
    pub fn preflight(&self, head: &Parts) -> Option<Result<Response<Body>, Fault>> {
        let method = head
            .headers
            .get(ACCESS_CONTROL_REQUEST_METHOD)
            .filter(|_| head.method == Method::OPTIONS && head.headers.contains_key(ORIGIN) && self.covers(head))?;
        let asked = head.headers.get(ACCESS_CONTROL_REQUEST_HEADERS);
        let mut names = asked
            .and_then(|names| names.to_str().ok())
            .unwrap_or_default()
            .split(',')
            .map(str::trim)
            .filter(|name| !name.is_empty());
        let is_permitted = self.permits_method(method.to_str().unwrap_or_default())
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
        let is_permitted = head.method == Method::OPTIONS || self.permits_method(head.method.as_str());
        let Some(origin) = self.origin(head).filter(|_| is_permitted) else {
            return;
        };
        let exposed = HeaderValue::try_from(self.exposed(headers))
            .ok()
            .filter(|names| !names.is_empty());
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        if self.settings.allow_credentials {
            headers.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        } else {
            // A bean's own, beside the origin that is named here, would share what only the settings may.
            headers.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
        }
        headers.extend(exposed.map(|names| (ACCESS_CONTROL_EXPOSE_HEADERS, names)));
    }
}
