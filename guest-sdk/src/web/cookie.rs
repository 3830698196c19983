//! A cookie for the response.

use std::time::Duration;

use crate::host::wasmboot::web::response as host;

/// A cookie to set. It is `HttpOnly` and `SameSite=Lax` unless you say otherwise, and `Secure` over HTTPS.
#[derive(Debug, Clone)]
pub struct Cookie(pub(super) host::Cookie);

/// When a browser sends a cookie along with a request that another site began.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SameSite {
    /// When the user follows a link.
    Lax,
    /// Never.
    Strict,
    /// Always. Browsers accept that over HTTPS only.
    None,
}

impl Cookie {
    /// A cookie for the whole application, which ends with the browser. The value may be any text.
    pub fn new(name: &str, value: &str) -> Self {
        Self(host::Cookie {
            name: name.to_owned(),
            value: value.to_owned(),
            max_age_seconds: None,
            path: None,
            domain: None,
            http_only: true,
            same_site: host::SameSite::Lax,
        })
    }

    /// Sets its lifetime, in whole seconds. Zero removes it.
    pub fn max_age(mut self, time: Duration) -> Self {
        self.0.max_age_seconds = Some(time.as_secs().try_into().unwrap_or(u32::MAX));
        self
    }

    /// Limits it to the paths below this one.
    pub fn path(mut self, path: &str) -> Self {
        self.0.path = Some(path.to_owned());
        self
    }

    /// Shares it with all hosts of a domain, such as `example.com`. A tenant's is not shared.
    pub fn domain(mut self, domain: &str) -> Self {
        self.0.domain = Some(domain.to_owned());
        self
    }

    /// With `false`, scripts can read it.
    pub fn http_only(mut self, is_http_only: bool) -> Self {
        self.0.http_only = is_http_only;
        self
    }

    /// Sets when it is sent with requests from other sites.
    pub fn same_site(mut self, same_site: SameSite) -> Self {
        self.0.same_site = match same_site {
            SameSite::Lax => host::SameSite::Lax,
            SameSite::Strict => host::SameSite::Strict,
            SameSite::None => host::SameSite::None,
        };
        self
    }
}
