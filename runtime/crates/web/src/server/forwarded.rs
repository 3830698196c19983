//! Who the client is: the peer, or whom a trusted proxy speaks for.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::header::{FORWARDED, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Version};

use crate::settings::{ProxyHeader, ServerSettings};
use crate::urls;

const HEADERS: [(ProxyHeader, &str); 4] = [
    (ProxyHeader::For, "x-forwarded-for"),
    (ProxyHeader::Proto, "x-forwarded-proto"),
    (ProxyHeader::Host, "x-forwarded-host"),
    (ProxyHeader::Prefix, "x-forwarded-prefix"),
];

pub(crate) struct Client {
    pub address: IpAddr,
    pub is_secure: bool,
    pub host: Authority,
    /// What a proxy took off the path.
    pub prefix: String,
}

/// A header's items, those that the nearest proxy added first.
fn items<'a>(headers: &'a HeaderMap, name: &'static str) -> impl Iterator<Item = &'a str> {
    headers
        .get_all(name)
        .into_iter()
        .rev()
        .flat_map(|value| value.to_str().unwrap_or_default().rsplit(','))
        .map(str::trim)
}

/// `Authority` also takes a user, an empty host, and any text for a port or between brackets.
fn authority(text: &str) -> Option<Authority> {
    let authority: Authority = text.parse().ok()?;
    let host = authority.host();
    let is_host = match host.strip_prefix('[') {
        Some(address) => address.strip_suffix(']')?.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty(),
    };
    let is_port = match text.strip_prefix(host)? {
        "" => true,
        rest => rest.strip_prefix(':')?.bytes().all(|digit| digit.is_ascii_digit()),
    };
    (is_host && is_port).then_some(authority)
}

impl Client {
    /// Also gives whether the request names a valid host. The forwarding headers that are not believed are
    /// removed, so that no handler believes them either.
    pub(super) fn of(head: &mut Parts, peer: IpAddr, is_secure: bool, settings: &ServerSettings) -> (Self, bool) {
        let mut hosts = head
            .headers
            .get_all(HOST)
            .into_iter()
            .map(|host| authority(host.to_str().ok()?));
        let host = match (head.uri.authority(), hosts.next(), hosts.next()) {
            (Some(_), None | Some(None), _) if head.version == Version::HTTP_11 => None,
            (Some(own), _, None) => authority(own.as_str()),
            (None, Some(host), None) => host,
            (None, None, _) if head.version <= Version::HTTP_10 => authority("localhost"),
            _ => None,
        };
        let has_host = host.is_some();
        let mut client = Self {
            address: peer.to_canonical(),
            is_secure,
            host: host.unwrap_or_else(|| Authority::from_static("localhost")),
            prefix: String::new(),
        };
        let is_trusted = |address: &IpAddr| {
            settings
                .trusted_proxies
                .iter()
                .any(|network| network.0.contains(address))
        };
        // A proxy that sets the others passes this one on as its client wrote it.
        head.headers.remove(FORWARDED);
        // Looking each name up would parse and hash it.
        if !head
            .headers
            .keys()
            .any(|name| name.as_str().starts_with("x-forwarded-"))
        {
            return (client, has_host);
        }
        for (header, name) in HEADERS {
            if !is_trusted(&client.address) || !settings.trusted_headers.contains(&header) {
                head.headers.remove(name);
            }
        }
        // Whatever stands before the first untrusted address is that one's own claim.
        for item in items(&head.headers, HEADERS[0].1) {
            match item
                .parse::<IpAddr>()
                .or_else(|_| item.parse::<SocketAddr>().map(|address| address.ip()))
            {
                Ok(address) if is_trusted(&client.address) => client.address = address.to_canonical(),
                _ => break,
            }
        }
        let [scheme, host, prefix] = [1, 2, 3].map(|at| items(&head.headers, HEADERS[at].1).next());
        client.is_secure = scheme.map_or(is_secure, |scheme| scheme.eq_ignore_ascii_case("https"));
        client.host = host.and_then(authority).unwrap_or(client.host);
        client.prefix = prefix
            .filter(|prefix| urls::is_plain_path(prefix))
            .unwrap_or_default()
            .trim_end_matches('/')
            .to_owned();
        (client, has_host)
    }
}
