//! WebSocket endpoints: functions for a socket's opening, its messages and its end.

mod conversation;
mod hub;

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{
    CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL,
    SEC_WEBSOCKET_VERSION, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use hyper::upgrade::OnUpgrade;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

pub(super) use hub::Hub;

use super::access::LoginWatch;
use super::answers::{Fault, Returns};
use super::binding::Parameters;
use super::body::Body;
use super::csrf;
use super::exchange::{Role, Target, Turn, Visit};
use super::routing::{Path, Pattern, media};
use crate::security::may_call;
use conversation::Conversation;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Located, Shorthand};
use wasmboot_config::tenancy;
use wasmboot_core::context::{Bean, Call, Caller, Scope};
use wasmboot_core::plan::FunctionSettings;
use wasmboot_core::plan::web::{Origin, ParameterSettings, SocketEvent};
use wasmboot_sandbox::{FunctionId, is_same_name};

pub(super) const SCOPE: &str = "websocket";

pub(super) struct SocketScope;

impl Scope for SocketScope {
    fn key(&self, call: &Call) -> Option<String> {
        current(&call.caller).map(|id| id.to_string())
    }
}

pub(super) fn current(caller: &Caller) -> Option<u64> {
    if let Role::Socket(id) = caller.attached::<Turn>()?.role {
        Some(id)
    } else {
        None
    }
}

/// A request to become a WebSocket. It is noted at the edge, since a stock filter cannot pass its headers on.
pub(super) struct Handshake {
    accept: String,
    /// The client's subprotocols.
    offered: Vec<String>,
    upgrade: OnUpgrade,
}

fn subprotocols(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let names = media::weighted(headers, SEC_WEBSOCKET_PROTOCOL).map(|(name, _)| name);
    names.filter(|name| !name.is_empty())
}

impl Handshake {
    pub fn of(head: &mut Parts) -> Option<Self> {
        let (upgrade, headers) = (head.extensions.remove::<OnUpgrade>()?, &head.headers);
        let has = |name, word: &str| media::weighted(headers, name).any(|(item, _)| item.eq_ignore_ascii_case(word));
        let is_one = head.method == Method::GET
            && has(UPGRADE, "websocket")
            && has(CONNECTION, "upgrade")
            && has(SEC_WEBSOCKET_VERSION, "13");
        let is_key = |key: &&HeaderValue| STANDARD.decode(key).is_ok_and(|nonce| nonce.len() == 16);
        let key = headers.get(SEC_WEBSOCKET_KEY).filter(|key| is_one && is_key(key))?;
        Some(Self {
            accept: derive_accept_key(key.as_bytes()),
            offered: subprotocols(headers).map(str::to_owned).collect(),
            upgrade,
        })
    }

    pub fn accept(&self, headers: &mut HeaderMap) {
        // A client gives up on an answer with what it has not offered. No extension is spoken here.
        let agreed = subprotocols(headers)
            .find(|own| self.offered.iter().any(|offered| offered == own))
            .and_then(|own| HeaderValue::from_str(own).ok());
        headers.remove(SEC_WEBSOCKET_EXTENSIONS);
        headers.remove(SEC_WEBSOCKET_PROTOCOL);
        headers.extend(agreed.map(|name| (SEC_WEBSOCKET_PROTOCOL, name)));
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
        headers.extend(
            HeaderValue::from_str(&self.accept)
                .ok()
                .map(|accept| (SEC_WEBSOCKET_ACCEPT, accept)),
        );
    }
}

/// The handlers of one path, by `SocketEvent`.
#[derive(Default)]
pub(super) struct Socket([Option<EventHandler>; 3]);

struct EventHandler {
    target: Target,
    /// A message, or the code of the close, counts as the body. All else is from the handshake.
    parameters: Parameters,
    returns: Returns,
    csrf: Option<bool>,
}

impl Socket {
    pub fn add(
        &mut self,
        event: SocketEvent,
        bean: &Arc<Bean>,
        function: FunctionId,
        settings: &FunctionSettings,
        pattern: &Pattern,
        problems: &mut Problems,
    ) -> Result<(), Problem> {
        let (target, signature, mut settings) =
            (Target::new(bean, function), bean.signature(function), settings.clone());
        if let Some(other) = &self.0[event as usize] {
            let message = format!(
                "{target} and {} both handle the same event of the WebSocket at {}",
                other.target, pattern.text
            );
            return Err(Problem::error("route-collision", message).fix("give one another path, or another `socket.on`"));
        }
        let is_free = |name: &&String| {
            !pattern
                .variables
                .iter()
                .map(|(name, _)| name)
                .chain(
                    settings
                        .params
                        .iter()
                        .filter(|(_, own)| own.0.from.is_some() || own.0.annotations.0.is_empty())
                        .map(|(name, _)| name),
                )
                .any(|taken| is_same_name(taken, name))
        };
        if let Some(last) = signature
            .names
            .iter()
            .rfind(is_free)
            .filter(|_| event != SocketEvent::Open)
        {
            let value = Shorthand(ParameterSettings {
                from: Some(Origin::Body),
                ..ParameterSettings::default()
            });
            settings.params.insert(last.clone(), Located { value, place: None });
        }
        let subject = target.to_string();
        self.0[event as usize] = Some(EventHandler {
            parameters: Parameters::new(&subject, signature, &settings, pattern, false, problems)?,
            returns: Returns::new(&subject, signature, &settings)?,
            csrf: settings.csrf,
            target,
        });
        Ok(())
    }

    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        self.0.iter().flatten().map(|handler| &handler.target)
    }

    /// A socket is in the table only once it has a handler.
    pub fn first(&self) -> &Target {
        self.targets().next().expect("it has a handler")
    }

    /// The function for the opening runs before the upgrade, so that it can refuse.
    pub async fn open(
        self: &Arc<Self>,
        visit: &Visit,
        variables: Vec<String>,
        path: &Path<'_>,
    ) -> Result<Response<Body>, Fault> {
        let (exchange, site) = (&visit.exchange, &visit.exchange.site);
        if self
            .0
            .iter()
            .flatten()
            .find_map(|handler| handler.csrf)
            .unwrap_or(site.settings.csrf)
        {
            csrf::check_origin(visit)?;
        }
        // Even one that may only listen would get the broadcasts.
        if !self.targets().any(|target| {
            target
                .bean()
                .is_ok_and(|bean| may_call(&visit.caller, &bean, target.function))
        }) {
            return Err(site.access.denial(visit));
        }
        let upgrade = exchange
            .handshake
            .as_ref()
            .ok_or_else(Fault::not_found)?
            .upgrade
            .clone();
        let held = site
            .hub
            .charge()
            .map_err(|exceeded| Fault::overloaded(exceeded.to_string()))?;
        let (seat, messages) = site
            .hub
            .join(path.0.join("/"))
            .ok_or_else(|| Fault::overloaded("the WebSockets are at `server.websocket.max`"))?;
        let conversation = Conversation {
            socket: self.clone(),
            visit: visit.clone(),
            variables,
            id: seat.id,
            login: LoginWatch::of(visit),
        };
        // The session's cookie can be set only now.
        if site.session_scope.bean_count() > 0 {
            exchange.make_session().map_err(Fault::internal)?;
        }
        let mut draft = match conversation.handle(visit, SocketEvent::Open, None).await {
            Ok(draft) => draft,
            Err(fault) => {
                site.socket_scope.end(&seat.id.to_string()).await;
                return Err(fault);
            }
        };
        let work = site.work(false);
        tenancy::spawn(async move {
            work.run(conversation.run(upgrade, seat, messages)).await;
            drop(held);
        });
        (draft.status, draft.body, draft.location) = (None, None, None);
        Ok(draft.into_response(StatusCode::SWITCHING_PROTOCOLS, None))
    }
}

#[cfg(test)]
mod tests {
    use super::Handshake;

    fn agreed(offered: &str, own: &str) -> Vec<String> {
        let request = http::Request::get("/")
            .header("upgrade", "websocket")
            .header("connection", "upgrade")
            .header("sec-websocket-version", "13")
            .header("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA==")
            .header("sec-websocket-protocol", offered)
            .extension(hyper::upgrade::on(http::Request::new(())));
        let (mut head, mut headers) = (request.body(()).unwrap().into_parts().0, http::HeaderMap::new());
        headers.insert("sec-websocket-protocol", own.parse().unwrap());
        headers.insert("sec-websocket-extensions", "permessage-deflate".parse().unwrap());
        Handshake::of(&mut head).unwrap().accept(&mut headers);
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
