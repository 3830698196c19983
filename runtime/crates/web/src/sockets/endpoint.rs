//! The functions that handle the WebSockets at one path, and the opening of a socket.

use std::sync::Arc;

use http::{Response, StatusCode};

use super::connection::SocketConnection;
use crate::binding::Parameters;
use crate::body::Body;
use crate::csrf;
use crate::exchange::{HandlerFunction, RequestContext};
use crate::load::InFlight;
use crate::responses::{HttpError, Returns};
use crate::routing::Pattern;
use crate::settings::FunctionSettings;
use crate::settings::{Origin, ParameterSettings, SocketEvent};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Located, Shorthand};
use wasmboot_core::context::Bean;
use wasmboot_sandbox::{FunctionId, Signature, is_same_name};

/// The handlers, indexed by [`SocketEvent`].
#[derive(Default)]
pub(crate) struct SocketEndpoint([Option<EventHandler>; 3]);

pub(super) struct EventHandler {
    pub target: HandlerFunction,
    /// The message, or the close code, counts as the body. All other parameters come from the handshake.
    pub parameters: Parameters,
    pub returns: Returns,
    csrf: Option<bool>,
}

impl SocketEndpoint {
    pub fn add_handler(
        &mut self,
        event: SocketEvent,
        bean: &Arc<Bean>,
        function: FunctionId,
        settings: &FunctionSettings,
        pattern: &Pattern,
        problems: &mut Problems,
    ) -> Result<(), Problem> {
        let target = HandlerFunction::new(bean, function);
        if let Some(other) = self.handler(event) {
            let message = format!(
                "{target} and {} both handle the same event of the WebSocket at {}",
                other.target, pattern.text
            );
            return Err(Problem::error("route-collision", message).fix("give one another path, or another `socket.on`"));
        }
        let signature = bean.signature(function);
        let mut settings = settings.clone();
        if event != SocketEvent::Open
            && let Some(name) = payload_parameter(signature, &settings, pattern)
        {
            let value = Shorthand(ParameterSettings {
                from: Some(Origin::Body),
                ..ParameterSettings::default()
            });
            settings.params.insert(name.clone(), Located { value, place: None });
        }
        let subject = target.to_string();
        self.0[event as usize] = Some(EventHandler {
            parameters: Parameters::new(&subject, signature, &settings, pattern, false, bean.policy(), problems)?,
            returns: Returns::new(&subject, signature, &settings)?,
            csrf: settings.csrf,
            target,
        });
        Ok(())
    }

    pub(super) fn handler(&self, event: SocketEvent) -> Option<&EventHandler> {
        self.0[event as usize].as_ref()
    }

    pub fn targets(&self) -> impl Iterator<Item = &HandlerFunction> {
        self.0.iter().flatten().map(|handler| &handler.target)
    }

    /// Answers the handshake. The function for the opening runs before the upgrade, so that it can refuse.
    pub async fn open(
        self: &Arc<Self>,
        request: &RequestContext,
        variables: Vec<String>,
        path: String,
    ) -> Result<Response<Body>, HttpError> {
        let exchange = &request.exchange;
        let site = &exchange.site;
        let csrf_setting = self.0.iter().flatten().find_map(|handler| handler.csrf);
        if csrf_setting.unwrap_or(site.settings.csrf) {
            csrf::check_origin(request)?;
        }
        // A client that may call none of the functions would still get the broadcasts.
        if !self.targets().any(|target| site.access.may_call(request, target)) {
            return Err(site.access.denial(request));
        }
        let handshake = exchange.handshake.as_ref().ok_or_else(HttpError::not_found)?;
        let upgrade = handshake.upgrade.clone();
        let hub = &site.sockets.hub;
        let charges = hub.charge_socket(&site.policy).map_err(HttpError::overloaded)?;
        let Some((membership, messages)) = hub.join(path) else {
            return Err(HttpError::overloaded("the WebSockets are at `server.websocket.max`"));
        };
        let connection = SocketConnection {
            endpoint: self.clone(),
            request: request.clone(),
            variables,
            id: membership.id,
            watch: site.access.clone().watch(request),
        };
        // The handshake is the last chance to set the session's cookie.
        if site.sessions.scope.bean_count() > 0 {
            exchange.get_or_create_session().map_err(HttpError::internal)?;
        }
        let mut draft = match connection.call_handler(request, SocketEvent::Open, None).await {
            Ok(draft) => draft,
            Err(error) => {
                site.sockets.scope.end(&membership.id.to_string()).await;
                return Err(error);
            }
        };
        let work = InFlight::new(site);
        site.policy.spawn(async move {
            work.run(connection.run(upgrade, membership, messages)).await;
            drop(charges);
        });
        // Only the headers that the function has set apply to the handshake.
        draft.status = None;
        draft.body = None;
        draft.location = None;
        Ok(draft.into_response(StatusCode::SWITCHING_PROTOCOLS, None))
    }
}

/// Returns the parameter that gets the message or the close code: the last one that is bound to nothing else.
fn payload_parameter<'a>(
    signature: &'a Signature,
    settings: &FunctionSettings,
    pattern: &Pattern,
) -> Option<&'a String> {
    let is_variable = |name: &str| {
        pattern
            .variables
            .iter()
            .any(|(variable, _)| is_same_name(variable, name))
    };
    // An entry of `params` that only has annotations does not bind its parameter.
    let is_bound = |name: &str| {
        settings.params.iter().any(|(key, parameter)| {
            is_same_name(key, name) && (parameter.0.from.is_some() || parameter.0.annotations.0.is_empty())
        })
    };
    signature
        .names
        .iter()
        .rfind(|name| !is_variable(name) && !is_bound(name))
}
