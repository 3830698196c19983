//! An entry of `allow.http`, and the rule for which requests and addresses it covers.

use std::fmt;
use std::net::IpAddr;

use http::Uri;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, with = "String")]
pub(in crate::sandbox) struct Origin {
    is_tls: bool,
    /// A name, an address, `*.` and a domain, or `*`.
    host: String,
    /// `None` is any port.
    port: Option<u16>,
}

impl TryFrom<String> for Origin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const FORM: &str = "write a scheme, a host and perhaps a port, with no path: https://api.example.com";
        let text = text.to_ascii_lowercase();
        let (is_tls, rest) = match text.split_once("://") {
            Some(("https", rest)) => (true, rest),
            Some(("http", rest)) => (false, rest),
            _ => return Err(FORM),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, "*")) => (host, None),
            Some((host, port)) => (host, Some(port.parse().map_err(|_| FORM)?)),
            None => (rest, Some(default_port(is_tls))),
        };
        let name = host.strip_prefix("*.").unwrap_or(host);
        let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let is_address = host.starts_with('[') && bare(host).parse::<IpAddr>().is_ok();
        if !(host == "*" || is_name || is_address) {
            return Err(FORM);
        }
        let host = bare(host).to_owned();
        Ok(Self { is_tls, host, port })
    }
}

impl Origin {
    /// The origin that a request goes to.
    pub fn of(uri: &Uri) -> Option<Self> {
        let is_tls = uri.scheme_str()? == "https";
        Some(Self {
            is_tls,
            host: bare(uri.host()?).to_ascii_lowercase(),
            port: Some(uri.port_u16().unwrap_or(default_port(is_tls))),
        })
    }

    pub fn is_tls(&self) -> bool {
        self.is_tls
    }

    pub fn address(&self) -> (&str, u16) {
        (&self.host, self.port.unwrap_or(default_port(self.is_tls)))
    }

    pub fn covers(&self, target: &Self) -> bool {
        let host_fits = match self.host.strip_prefix('*') {
            Some(ending) => target.host.ends_with(ending),
            None => self.host == target.host,
        };
        host_fits && self.is_tls == target.is_tls && (self.port.is_none() || self.port == target.port)
    }

    /// A host that is named may be anywhere. A wildcard lets the guest pick the name, and so the
    /// address, which therefore must be public.
    pub fn may_be_at(&self, address: IpAddr) -> bool {
        !self.host.starts_with('*') || is_public(address)
    }
}

fn default_port(is_tls: bool) -> u16 {
    if is_tls { 443 } else { 80 }
}

/// A host without the brackets of an IPv6 address.
fn bare(host: &str) -> &str {
    host.trim_start_matches('[').trim_end_matches(']')
}

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => !matches!(
            address.octets(),
            [0 | 10 | 127 | 224..=255, ..]
                | [100, 64..=127, ..]
                | [169, 254, ..]
                | [172, 16..=31, ..]
                | [192, 168, ..]
                | [192, 0, 0, _]
                | [198, 18..=19, ..]
        ),
        // Global unicast, less the Teredo and 6to4 tunnels, which can lead to any IPv4 address.
        IpAddr::V6(address) => match address.segments() {
            [0x2001, 0, ..] | [0x2002, ..] => false,
            [first, ..] => (0x2000..=0x3fff).contains(&first),
        },
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_tls { "https://" } else { "http://" })?;
        match self.host.contains(':') {
            true => write!(f, "[{}]", self.host)?,
            false => f.write_str(&self.host)?,
        }
        match self.port {
            None => f.write_str(":*"),
            Some(port) if port == default_port(self.is_tls) => Ok(()),
            Some(port) => write!(f, ":{port}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(text: &str) -> Origin {
        Origin::try_from(text.to_owned()).unwrap()
    }

    #[test]
    fn a_grant_covers_its_scheme_host_and_port_only() {
        for (grant, uri, covered) in [
            ("https://api.example.com", "https://API.example.com:443/x", true),
            ("https://api.example.com", "http://api.example.com/", false),
            ("https://api.example.com", "https://api.example.com:8443/", false),
            (
                "https://api.example.com",
                "https://api.example.com.other.example/",
                false,
            ),
            (
                "https://api.example.com",
                "https://api.example.com@other.example/",
                false,
            ),
            ("https://*.example.com", "https://a.b.example.com/", true),
            ("https://*.example.com", "https://badexample.com/", false),
            ("http://[::1]:*", "http://[::1]:9/", true),
            ("https://*", "https://example.org/", true),
        ] {
            let target = Origin::of(&uri.parse().unwrap()).unwrap();
            assert_eq!(origin(grant).covers(&target), covered, "{grant} {uri}");
        }
    }

    #[test]
    fn a_wildcard_reaches_public_addresses_only() {
        for address in [
            "127.0.0.1",
            "10.1.2.3",
            "169.254.1.1",
            "::1",
            "::ffff:10.0.0.1",
            "fd00::1",
            "0.0.0.0",
        ] {
            assert!(!origin("http://*").may_be_at(address.parse().unwrap()), "{address}");
            assert!(origin("http://named.example").may_be_at(address.parse().unwrap()));
        }
        assert!(origin("http://*").may_be_at("203.0.113.7".parse().unwrap()));
    }

    #[test]
    fn a_grant_that_is_not_an_origin_is_refused() {
        for text in [
            "example.com",
            "ftp://a",
            "https://a/path",
            "https://",
            "https://a*b",
            "https://u@a",
        ] {
            assert!(Origin::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
