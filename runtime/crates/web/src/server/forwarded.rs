//! Identifies a request's client: the peer itself, or the client that a trusted proxy names in its forwarded headers.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::OnceLock;

use http::header::{FORWARDED, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, Version};

use crate::settings::{ProxyHeader, ServerSettings};
use crate::urls;

const FOR: &str = "x-forwarded-for";
const PROTO: &str = "x-forwarded-proto";
const FORWARDED_HOST: &str = "x-forwarded-host";
const PREFIX: &str = "x-forwarded-prefix";

pub(crate) struct Client {
    pub address: IpAddr,
    pub is_secure: bool,
    /// This is `localhost` if the request names no valid host.
    pub host: Authority,
    pub has_valid_host: bool,
    /// The part of the path that a proxy has removed.
    pub prefix: String,
}

/// What a connection knows of the other end.
pub(super) struct Peer {
    address: IpAddr,
    is_secure: bool,
    /// The first valid host on the connection. Later requests nearly always repeat it, and parsing copies it.
    usual_host: OnceLock<Authority>,
}

impl Peer {
    pub fn new(address: IpAddr, is_secure: bool) -> Self {
        Self {
            address: address.to_canonical(),
            is_secure,
            usual_host: OnceLock::new(),
        }
    }

    fn parse_host(&self, text: &[u8]) -> Option<Authority> {
        if let Some(usual) = self.usual_host.get().filter(|usual| usual.as_str().as_bytes() == text) {
            return Some(usual.clone());
        }
        let host = parse_host(std::str::from_utf8(text).ok()?)?;
        self.usual_host.get_or_init(|| host.clone());
        Some(host)
    }
}

impl Client {
    /// Also removes the forwarded headers that are not trusted, so that no handler believes them either.
    pub(super) fn identify(head: &mut Parts, peer: &Peer, settings: &ServerSettings) -> Self {
        let host = requested_host(head, peer);
        let mut client = Self {
            address: peer.address,
            is_secure: peer.is_secure,
            has_valid_host: host.is_some(),
            host: host.unwrap_or_else(|| Authority::from_static("localhost")),
            prefix: String::new(),
        };
        // One pass over the names is quicker than looking up each of the five.
        let is_forwarded = |name: &HeaderName| name == FORWARDED || name.as_str().starts_with("x-forwarded-");
        if head.headers.keys().any(is_forwarded) {
            // A proxy that sets the `X-Forwarded-*` headers passes this one on as its client wrote it.
            head.headers.remove(FORWARDED);
            client.apply_forwarded_headers(&mut head.headers, settings);
        }
        client
    }

    fn apply_forwarded_headers(&mut self, headers: &mut HeaderMap, settings: &ServerSettings) {
        let is_trusted = |address: &IpAddr| {
            settings
                .trusted_proxies
                .iter()
                .any(|network| network.0.contains(address))
        };
        for (header, name) in [
            (ProxyHeader::For, FOR),
            (ProxyHeader::Proto, PROTO),
            (ProxyHeader::Host, FORWARDED_HOST),
            (ProxyHeader::Prefix, PREFIX),
        ] {
            if !is_trusted(&self.address) || !settings.trusted_headers.contains(&header) {
                headers.remove(name);
            }
        }
        // Whatever stands before the nearest untrusted address is only that client's own claim.
        for item in nearest_first(headers, FOR) {
            match parse_address(item) {
                Some(address) if is_trusted(&self.address) => self.address = address.to_canonical(),
                _ => break,
            }
        }
        let nearest = |name| nearest_first(headers, name).next();
        if let Some(scheme) = nearest(PROTO) {
            self.is_secure = scheme.eq_ignore_ascii_case("https");
        }
        if let Some(host) = nearest(FORWARDED_HOST).and_then(parse_host) {
            self.host = host;
        }
        if let Some(prefix) = nearest(PREFIX).filter(|prefix| urls::is_plain_path(prefix)) {
            self.prefix = prefix.trim_end_matches('/').to_owned();
        }
    }
}

/// Returns `None` unless the request names exactly one valid host, or is of HTTP/1.0, which need not name any.
fn requested_host(head: &Parts, peer: &Peer) -> Option<Authority> {
    let mut headers = head.headers.get_all(HOST).into_iter();
    let header = headers.next().map(|host| peer.parse_host(host.as_bytes()));
    if headers.next().is_some() {
        return None;
    }
    match (head.uri.authority(), header) {
        // HTTP/1.1 requires a valid `Host` header even if the target has a host.
        (Some(_), None | Some(None)) if head.version == Version::HTTP_11 => None,
        (Some(in_target), _) => peer.parse_host(in_target.as_str().as_bytes()),
        (None, Some(host)) => host,
        (None, None) if head.version <= Version::HTTP_10 => parse_host("localhost"),
        (None, None) => None,
    }
}

/// Returns a header's items, beginning with the one that the nearest proxy added.
fn nearest_first<'a>(headers: &'a HeaderMap, name: &'static str) -> impl Iterator<Item = &'a str> {
    headers
        .get_all(name)
        .into_iter()
        .rev()
        .flat_map(|value| value.to_str().unwrap_or_default().rsplit(','))
        .map(str::trim)
}

/// Some proxies add the port.
fn parse_address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse::<SocketAddr>().ok().map(|address| address.ip());
    text.parse().ok().or_else(with_port)
}

/// Stricter than `Authority`, which also takes a user, an empty host, and any text as a port or between brackets.
fn parse_host(text: &str) -> Option<Authority> {
    let authority: Authority = text.parse().ok()?;
    let host = authority.host();
    let is_valid_host = match host.strip_prefix('[') {
        Some(address) => address.strip_suffix(']')?.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty(),
    };
    let is_valid_port = match text.strip_prefix(host)? {
        "" => true,
        rest => rest.strip_prefix(':')?.bytes().all(|digit| digit.is_ascii_digit()),
    };
    (is_valid_host && is_valid_port).then_some(authority)
}
