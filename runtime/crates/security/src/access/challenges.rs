//! Tells clients how to log in: in `WWW-Authenticate`, and in the OpenAPI document.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Map, Value, json};

use super::SiteSecurity;
use wasmboot_web::HttpError;

impl SiteSecurity {
    fn token_challenge(&self) -> String {
        format!("{} realm=\"{}\"", self.security.settings.jwt.scheme.value, self.realm)
    }

    /// Adds one of RFC 6750's error codes, if the request has a token.
    pub(super) fn with_token_error(&self, error: HttpError, request_headers: &HeaderMap, code: &str) -> HttpError {
        if self.token(request_headers).is_none() {
            return error;
        }
        error.with_header(
            WWW_AUTHENTICATE,
            &format!("{}, error=\"{code}\"", self.token_challenge()),
        )
    }

    /// A 401 must say how to log in, whoever has caused it.
    pub(super) fn add_missing_challenges(&self, error: &mut HttpError) {
        if error.status != StatusCode::UNAUTHORIZED || error.headers.contains_key(WWW_AUTHENTICATE) {
            return;
        }
        let mut challenges = Vec::new();
        if self.accepts_basic {
            challenges.push(format!("Basic realm=\"{}\", charset=\"UTF-8\"", self.realm));
        }
        // This one also serves if there is no way to log in, since it makes no browser ask for a password.
        if self.accepts_tokens() || !self.accepts_basic {
            challenges.push(self.token_challenge());
        }
        for challenge in challenges.into_iter().flat_map(HeaderValue::try_from) {
            error.headers.append(WWW_AUTHENTICATE, challenge);
        }
    }

    pub(super) fn openapi_schemes(&self, session_cookie: &str) -> Map<String, Value> {
        let mut schemes = Map::new();
        if self.accepts_basic {
            schemes.insert("basic".to_owned(), json!({ "type": "http", "scheme": "basic" }));
        }
        if self.accepts_tokens() {
            let scheme = &self.security.settings.jwt.scheme.value;
            if scheme.eq_ignore_ascii_case("bearer") {
                schemes.insert("bearer".to_owned(), json!({ "type": "http", "scheme": "bearer" }));
            } else {
                // Tools know only the registered HTTP schemes, so any other is described as a plain header.
                let description = format!("`{scheme}`, a space and the token.");
                let header =
                    json!({ "type": "apiKey", "in": "header", "name": "Authorization", "description": description });
                schemes.insert("token".to_owned(), header);
            }
        }
        if self.login_form.is_some() {
            let cookie = json!({ "type": "apiKey", "in": "cookie", "name": session_cookie });
            schemes.insert("session".to_owned(), cookie);
        }
        schemes
    }
}
