//! An entry of `allow.http` or `allow.sockets`, and which hosts, ports and addresses it covers.

use std::fmt;
use std::net::IpAddr;

use http::Uri;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, with = "String")]
pub(crate) struct Origin {
    scheme: Scheme,
    /// A name, an address, `*.` and a domain, or `*`.
    host: String,
    /// `None` is any port.
    port: Option<u16>,
}

/// A protocol, a host and a port.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, with = "String")]
pub(crate) struct Endpoint(pub Origin);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Scheme {
    Http,
    Https,
    Tcp,
    Udp,
}

impl Scheme {
    fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
            Self::Tcp => "tcp",
            Self::Udp => "udp",
        }
    }

    fn default_port(self) -> Option<u16> {
        match self {
            Self::Http => Some(80),
            Self::Https => Some(443),
            Self::Tcp | Self::Udp => None,
        }
    }

    /// Returns the key in `allow` that grants this scheme.
    pub fn key(self) -> &'static str {
        match self {
            Self::Http | Self::Https => "http",
            Self::Tcp | Self::Udp => "sockets",
        }
    }
}

impl TryFrom<String> for Origin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text, [Scheme::Http, Scheme::Https])
            .ok_or("write a scheme, a host and perhaps a port, with no path: https://api.example.com")
    }
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Origin::parse(&text, [Scheme::Tcp, Scheme::Udp])
            .map(Self)
            .ok_or("write tcp or udp, a host and a port: tcp://db.example.com:5432")
    }
}

impl Origin {
    fn parse(text: &str, schemes: [Scheme; 2]) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let (scheme, rest) = text.split_once("://")?;
        let scheme = schemes.into_iter().find(|known| known.name() == scheme)?;
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, "*")) => (host, None),
            Some((host, port)) => (host, Some(port.parse().ok()?)),
            None => (rest, Some(scheme.default_port()?)),
        };
        let is_address = host.starts_with('[') && without_brackets(host).parse::<IpAddr>().is_ok();
        let is_host = host == "*" || is_name(host.strip_prefix("*.").unwrap_or(host)) || is_address;
        is_host.then(|| Self::new(scheme, host, port))
    }

    /// Normalizes the host, so that each name and each address has one spelling.
    pub fn new(scheme: Scheme, host: &str, port: Option<u16>) -> Self {
        let address = without_brackets(host).parse::<IpAddr>();
        let host = address.map_or_else(
            |_| without_brackets(host).to_ascii_lowercase(),
            |address| address.to_canonical().to_string(),
        );
        Self { scheme, host, port }
    }

    /// Returns the origin that a request goes to.
    pub fn of(uri: &Uri) -> Option<Self> {
        let scheme = if uri.scheme_str()? == "https" {
            Scheme::Https
        } else {
            Scheme::Http
        };
        let host = uri.host()?;
        let authority = uri.authority()?.as_str();
        // `Uri` treats a port that is not a 16-bit number as absent, which must not select the default port.
        let port = match authority.rsplit('@').next()?.strip_prefix(host)? {
            "" | ":" => scheme.default_port()?,
            _ => uri.port_u16()?,
        };
        Some(Self::new(scheme, host, Some(port)))
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn is_tls(&self) -> bool {
        self.scheme == Scheme::Https
    }

    pub fn address(&self) -> (&str, u16) {
        (&self.host, self.port.or(self.scheme.default_port()).unwrap_or(0))
    }

    /// Returns the same scheme and port with another host.
    pub fn with_host(&self, host: &str) -> Self {
        Self::new(self.scheme, host, self.port)
    }

    /// Whether this grant covers `target`, which may have wildcards too.
    pub fn covers(&self, target: &Self) -> bool {
        let host_matches = match self.host.strip_prefix('*') {
            Some(suffix) => target.host.ends_with(suffix),
            None => self.host == target.host,
        };
        host_matches && self.scheme == target.scheme && (self.port.is_none() || self.port == target.port)
    }

    /// An exact host name may resolve to any address. A wildcard lets the guest pick the name, and so the
    /// address, which therefore must be public.
    pub fn allows_address(&self, address: IpAddr) -> bool {
        !self.host.starts_with('*') || is_public(address)
    }
}

pub(super) fn is_name(name: &str) -> bool {
    (1..=255).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

/// Strips the brackets of an IPv6 address.
fn without_brackets(host: &str) -> &str {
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
        // Global unicast, except the Teredo and 6to4 tunnels, which can lead to any IPv4 address.
        IpAddr::V6(address) => match address.segments() {
            [0x2001, 0, ..] | [0x2002, ..] => false,
            [first, ..] => (0x2000..=0x3fff).contains(&first),
        },
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://", self.scheme.name())?;
        if self.host.contains(':') {
            write!(f, "[{}]", self.host)?;
        } else {
            f.write_str(&self.host)?;
        }
        match self.port {
            None => f.write_str(":*"),
            port if port == self.scheme.default_port() => Ok(()),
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
    fn an_invalid_port_is_not_treated_as_the_default() {
        let of = |uri: &str| Origin::of(&uri.parse().ok()?).map(|origin| origin.to_string());
        assert_eq!([of("http://a:65536/"), of("https://[::1]:x/")], [None, None]);
        assert_eq!(of("http://u:1@a:/").as_deref(), Some("http://a"));
        assert_eq!(of("http://[::1]:65535").as_deref(), Some("http://[::1]:65535"));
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
            assert!(
                !origin("http://*").allows_address(address.parse().unwrap()),
                "{address}"
            );
            assert!(origin("http://named.example").allows_address(address.parse().unwrap()));
        }
        assert!(origin("http://*").allows_address("203.0.113.7".parse().unwrap()));
    }

    #[test]
    fn a_grant_that_is_not_an_origin_is_refused() {
        for text in [
            "example.com",
            "ftp://a",
            "tcp://a:1",
            "https://a/path",
            "https://",
            "https://a*b",
            "https://u@a",
        ] {
            assert!(Origin::try_from(text.to_owned()).is_err(), "{text}");
        }
        for text in ["tcp://a", "https://a:1", "a:1", "udp://a:65536"] {
            assert!(Endpoint::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
