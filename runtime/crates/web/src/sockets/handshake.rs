//! The headers with which a client asks for a WebSocket, and those with which the server accepts.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{
    CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL,
    SEC_WEBSOCKET_VERSION, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};
use hyper::upgrade::OnUpgrade;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::routing::media;

/// A request to open a WebSocket. It is read before the filters, since a `wasi:http` filter cannot pass these headers on.
pub(crate) struct Handshake {
    accept_key: String,
    offered_subprotocols: Vec<String>,
    pub(super) upgrade: OnUpgrade,
}

fn subprotocols(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let names = media::weighted(headers, SEC_WEBSOCKET_PROTOCOL).map(|(name, _)| name);
    names.filter(|name| !name.is_empty())
}

impl Handshake {
    /// Takes hyper's upgrade out of the head. Returns `None` unless the request is a valid handshake.
    pub fn take_from(head: &mut Parts) -> Option<Self> {
        let upgrade = head.extensions.remove::<OnUpgrade>()?;
        let headers = &head.headers;
        let has = |name, word: &str| media::weighted(headers, name).any(|(item, _)| item.eq_ignore_ascii_case(word));
        let key = headers.get(SEC_WEBSOCKET_KEY)?;
        let is_valid = head.method == Method::GET
            && has(UPGRADE, "websocket")
            && has(CONNECTION, "upgrade")
            && has(SEC_WEBSOCKET_VERSION, "13")
            && STANDARD.decode(key).is_ok_and(|nonce| nonce.len() == 16);
        is_valid.then(|| Self {
            accept_key: derive_accept_key(key.as_bytes()),
            offered_subprotocols: subprotocols(headers).map(str::to_owned).collect(),
            upgrade,
        })
    }

    /// Completes the headers of the 101 response. A client gives up on a response that names something that it has not
    /// offered, and the server supports no extension.
    pub fn accept(&self, headers: &mut HeaderMap) {
        let agreed = subprotocols(headers)
            .find(|name| self.offered_subprotocols.iter().any(|offered| offered == name))
            .and_then(|name| HeaderValue::from_str(name).ok());
        headers.remove(SEC_WEBSOCKET_EXTENSIONS);
        headers.remove(SEC_WEBSOCKET_PROTOCOL);
        if let Some(name) = agreed {
            headers.insert(SEC_WEBSOCKET_PROTOCOL, name);
        }
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
        if let Ok(key) = HeaderValue::from_str(&self.accept_key) {
            headers.insert(SEC_WEBSOCKET_ACCEPT, key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Handshake;

    fn agreed(offered: &str, chosen: &str) -> Vec<String> {
        let request = http::Request::get("/")
            .header("upgrade", "websocket")
            .header("connection", "upgrade")
            .header("sec-websocket-version", "13")
            .header("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA==")
            .header("sec-websocket-protocol", offered)
            .extension(hyper::upgrade::on(http::Request::new(())));
        let (mut head, ()) = request.body(()).unwrap().into_parts();
        let mut headers = http::HeaderMap::new();
        headers.insert("sec-websocket-protocol", chosen.parse().unwrap());
        headers.insert("sec-websocket-extensions", "permessage-deflate".parse().unwrap());
        Handshake::take_from(&mut head).unwrap().accept(&mut headers);
        assert!(!headers.contains_key("sec-websocket-extensions"));
        let values = headers.get_all("sec-websocket-protocol").iter();
        values.map(|value| value.to_str().unwrap().to_owned()).collect()
    }

    #[test]
    fn the_subprotocol_is_the_first_of_the_beans_that_the_client_has_offered() {
        assert_eq!(agreed("v1, v2", "v3, v2, v1"), ["v2"]);
        assert!(agreed("v1", "V1").is_empty() && agreed("", "v1").is_empty() && agreed("", "").is_empty());
    }
}
