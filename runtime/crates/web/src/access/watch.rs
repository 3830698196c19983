//! Ends a WebSocket or a stream of events when the login that it was opened with no longer holds.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use http::Response;
use http::request::Parts;
use http_body_util::{BodyExt, StreamBody};
use serde_json::Value;
use tokio::time::Instant;

use super::Access;
use super::credentials::Found;
use super::proof::{self, Proof};
use crate::WatchError;
use crate::body::Body;
use crate::exchange::RequestContext;
use crate::responses::HttpError;
use crate::routing::media;
use crate::sessions::SessionStatus;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Caller, Principal, lock};

/// How often a quiet connection is checked, and how often if that takes a trip to Redis.
const PERIOD: Duration = Duration::from_secs(1);
const SHARED_PERIOD: Duration = Duration::from_secs(3);
/// A broadcast to thousands must not call an authenticator for each of them.
const AUTHENTICATOR_PERIOD: Duration = Duration::from_secs(15);

const LOGIN_ENDED: &str = "the login has ended";

/// What a request's principal rests on, if that can end while the process runs.
#[derive(Clone)]
pub(crate) enum Grounds {
    Session,
    /// A JWT, with its end.
    Token(SystemTime),
    /// Basic, through an authenticator.
    Password(Proof),
    /// What else an authenticator has accepted, with the request as it was before any filter.
    Credentials(Value, Arc<Parts>),
}

pub(crate) struct LoginWatch {
    access: Arc<Access>,
    request: RequestContext,
    /// `None` for a login of the application's own, which lasts as long as its session.
    principal: Option<Arc<Principal>>,
    grounds: Grounds,
    /// In seconds since 1970.
    since: i64,
    last_asked: Mutex<Instant>,
}

impl LoginWatch {
    pub fn of(access: &Arc<Access>, request: &RequestContext) -> Option<Arc<Self>> {
        let exchange = &request.exchange;
        let principal = request.caller.principal().cloned();
        let grounds = match principal {
            Some(_) => exchange.state().extensions.get::<Grounds>()?.clone(),
            None if exchange.session().is_some() && exchange.has_custom_login() => Grounds::Session,
            None => return None,
        };
        Some(Arc::new(Self {
            access: access.clone(),
            principal,
            request: request.clone(),
            grounds,
            since: proof::now(),
            last_asked: Mutex::new(Instant::now()),
        }))
    }

    /// When a connection on which nothing happens is to be checked next.
    pub fn next_check(&self) -> Instant {
        let pause = match &self.grounds {
            Grounds::Token(end) => end
                .duration_since(SystemTime::now())
                .unwrap_or_default()
                .min(AUTHENTICATOR_PERIOD),
            Grounds::Session if self.request.exchange.has_shared_sessions() => SHARED_PERIOD,
            _ => PERIOD,
        };
        Instant::now() + pause
    }

    /// Before anything is sent to the client.
    pub async fn check_recent(self: &Arc<Self>) -> Result<(), WatchError> {
        let is_due = lock(&self.last_asked).elapsed() >= AUTHENTICATOR_PERIOD;
        self.judge(is_due).await
    }

    pub async fn judge(self: &Arc<Self>, may_ask: bool) -> Result<(), WatchError> {
        if let Grounds::Token(end) = self.grounds {
            if SystemTime::now() >= end {
                return Err(WatchError::Revoked("the token has expired"));
            }
            return Ok(());
        }
        let Some(known) = &self.principal else {
            return match self.request.exchange.session_status().await {
                Ok(SessionStatus::Active(_)) => Ok(()),
                Ok(SessionStatus::Ended) => Err(WatchError::Revoked(LOGIN_ENDED)),
                Err(reason) => Err(WatchError::Unavailable(HttpError::overloaded(reason))),
            };
        };
        let found = if may_ask {
            // A client that hangs up must not cut an authenticator's call short.
            let watch = self.clone();
            let known = known.clone();
            let asking = tenancy::spawn(async move { watch.current_principal(&known, true).await });
            asking
                .await
                .unwrap_or_else(|error| Err(HttpError::internal(error.to_string())))
        } else {
            Box::pin(self.current_principal(known, false)).await
        };
        let Some(current) = found.map_err(WatchError::Unavailable)? else {
            return Err(WatchError::Revoked(LOGIN_ENDED));
        };
        if may_ask {
            *lock(&self.last_asked) = Instant::now();
        }
        let has_kept_roles = known.roles.iter().all(|role| current.roles.contains(role));
        if current.name != known.name || !has_kept_roles {
            return Err(WatchError::Revoked("the roles have changed"));
        }
        Ok(())
    }

    async fn current_principal(&self, known: &Arc<Principal>, may_ask: bool) -> Found {
        let exchange = &self.request.exchange;
        let access = &self.access;
        let unchanged = Some(known.clone());
        // An authenticator sees no principal, as at the login.
        let mut request = self
            .request
            .with_caller(Caller::on_behalf_of(None, Some(exchange.locale.clone())));
        let found = match &self.grounds {
            Grounds::Token(_) => Ok(unchanged),
            Grounds::Session => {
                let SessionStatus::Active(Some(login)) =
                    exchange.session_status().await.map_err(HttpError::overloaded)?
                else {
                    return Ok(None);
                };
                match login.proof.as_ref().and_then(|proof| proof.get::<Proof>()) {
                    Some(proof) if may_ask || !access.asks_about(proof) => {
                        access
                            .recheck(&request, &login.principal, proof, &login.session_id)
                            .await
                    }
                    _ => Ok(unchanged),
                }
            }
            Grounds::Password(proof) if may_ask || !access.asks_about(proof) => {
                access.recheck(&request, known, proof, "").await
            }
            Grounds::Credentials(..) if !access.security.settings.logins.recheck => {
                Ok(unchanged.filter(|_| access.is_within_unchecked_lifetime(self.since)))
            }
            Grounds::Credentials(credentials, head) if may_ask => {
                request.head = head.clone();
                access.ask(&request, credentials).await
            }
            Grounds::Password(_) | Grounds::Credentials(..) => Ok(unchanged),
        };
        request.caller.finish().await;
        found
    }

    /// Has a stream of events end with its login. A browser then connects again, and is judged anew.
    pub fn guard_events(access: &Arc<Access>, request: &RequestContext, response: Response<Body>) -> Response<Body> {
        let is_stream = http_body::Body::size_hint(response.body()).exact().is_none();
        let has_events =
            || media::content_type(response.headers()).is_some_and(|media| media.subtype() == mime::EVENT_STREAM);
        let Some(watch) = (is_stream && has_events()).then(|| Self::of(access, request)).flatten() else {
            return response;
        };
        response.map(|body| {
            let frames = futures_util::stream::unfold((body, watch), |(mut body, watch)| async move {
                loop {
                    tokio::select! {
                        frame = body.frame() => {
                            let frame = frame?;
                            watch.check_recent().await.ok()?;
                            return Some((frame, (body, watch)));
                        }
                        () = tokio::time::sleep_until(watch.next_check()) => {
                            if let Err(WatchError::Revoked(_)) = watch.check_recent().await {
                                return None;
                            }
                        }
                    }
                }
            });
            StreamBody::new(frames).boxed_unsync()
        })
    }
}
