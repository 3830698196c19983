//! Ends a WebSocket or a stream of events when the login that it was opened with no longer holds.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use http::Response;
use http::request::Parts;
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::Instant;

use super::proof::{Proof, unix_time};
use super::{PrincipalResult, SiteSecurity};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Caller, Principal};
use wasmboot_web::{AccessWatch, Body, HttpError, LoginProof, RequestContext, SessionStatus, WatchError, media};

/// How often an idle connection is checked.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The same if each check takes a round trip to Redis.
const REDIS_CHECK_INTERVAL: Duration = Duration::from_secs(3);
/// A broadcast to thousands of sockets must not call an authenticator for each of them.
const AUTHENTICATOR_INTERVAL: Duration = Duration::from_secs(15);

const LOGIN_ENDED: &str = "the login has ended";

/// What a request's principal rests on, if that can end while the process runs.
#[derive(Clone)]
pub(super) enum LoginBasis {
    Session,
    Token {
        expires: SystemTime,
    },
    /// An authenticator has accepted a Basic password.
    Password(Proof),
    /// An authenticator has accepted a token or the bare request. `head` is the request's from before any filter.
    Authenticator {
        credentials: Value,
        head: Arc<Parts>,
    },
}

pub(super) struct LoginWatch {
    site: Arc<SiteSecurity>,
    request: RequestContext,
    /// It is `None` for a login of the application's own, which lasts as long as its session.
    principal: Option<Arc<Principal>>,
    basis: LoginBasis,
    /// When the connection opened, in seconds since 1970.
    opened_at: i64,
    last_full_check: Mutex<Instant>,
}

#[async_trait]
impl AccessWatch for LoginWatch {
    fn next_check(&self) -> Instant {
        let delay = match &self.basis {
            LoginBasis::Token { expires } => {
                let remaining = expires.duration_since(SystemTime::now()).unwrap_or_default();
                remaining.min(AUTHENTICATOR_INTERVAL)
            }
            LoginBasis::Session if self.request.exchange.has_shared_sessions() => REDIS_CHECK_INTERVAL,
            _ => CHECK_INTERVAL,
        };
        Instant::now() + delay
    }

    async fn check(self: Arc<Self>) -> Result<(), WatchError> {
        self.check_as_due().await
    }

    async fn check_fully(self: Arc<Self>) -> Result<(), WatchError> {
        self.check_login(true).await
    }
}

impl LoginWatch {
    /// Returns `None` if the request has no login that could end.
    pub fn new(site: &Arc<SiteSecurity>, request: &RequestContext) -> Option<Arc<Self>> {
        let exchange = &request.exchange;
        let principal = request.caller.principal().cloned();
        let basis = match principal {
            Some(_) => exchange.state().extensions.get::<LoginBasis>()?.clone(),
            None if exchange.session().is_some() && exchange.has_custom_login() => LoginBasis::Session,
            None => return None,
        };
        Some(Arc::new(Self {
            site: site.clone(),
            request: request.clone(),
            principal,
            basis,
            opened_at: unix_time(),
            last_full_check: Mutex::new(Instant::now()),
        }))
    }

    async fn check_as_due(self: &Arc<Self>) -> Result<(), WatchError> {
        let is_full_check_due = self.last_full_check.lock().elapsed() >= AUTHENTICATOR_INTERVAL;
        self.check_login(is_full_check_due).await
    }

    /// Only a full check calls an authenticator.
    async fn check_login(self: &Arc<Self>, is_full: bool) -> Result<(), WatchError> {
        if let LoginBasis::Token { expires } = self.basis {
            if SystemTime::now() >= expires {
                return Err(WatchError::Revoked("the token has expired"));
            }
            return Ok(());
        }
        let Some(original) = &self.principal else {
            return match self.request.exchange.session_status().await {
                Ok(SessionStatus::Active(_)) => Ok(()),
                Ok(SessionStatus::Ended) => Err(WatchError::Revoked(LOGIN_ENDED)),
                Err(error) => Err(WatchError::Unavailable(HttpError::overloaded(error))),
            };
        };
        let current = if is_full {
            self.current_principal_in_task(original.clone()).await
        } else {
            Box::pin(self.current_principal(original, false)).await
        };
        let Some(current) = current.map_err(WatchError::Unavailable)? else {
            return Err(WatchError::Revoked(LOGIN_ENDED));
        };
        if is_full {
            *self.last_full_check.lock() = Instant::now();
        }
        let has_all_roles = original.roles.iter().all(|role| current.roles.contains(role));
        if current.name != original.name || !has_all_roles {
            return Err(WatchError::Revoked("the roles have changed"));
        }
        Ok(())
    }

    /// A client that hangs up must not cancel an authenticator's call.
    async fn current_principal_in_task(self: &Arc<Self>, original: Arc<Principal>) -> PrincipalResult {
        let watch = self.clone();
        let policy = &self.site.security.policy;
        let task = policy.spawn(async move { watch.current_principal(&original, true).await });
        task.await.map_err(HttpError::internal)?
    }

    async fn current_principal(&self, original: &Arc<Principal>, is_full: bool) -> PrincipalResult {
        let site = &self.site;
        let exchange = &self.request.exchange;
        let unchanged = Some(original.clone());
        let may_recheck = |proof: &Proof| is_full || !site.recheck_calls_bean(proof);
        // An authenticator sees no principal, as at the login.
        let anonymous = Caller::on_behalf_of(None, Some(exchange.locale.clone()));
        let mut request = self.request.with_caller(anonymous);
        let current = match &self.basis {
            LoginBasis::Session => {
                let status = exchange.session_status().await.map_err(HttpError::overloaded)?;
                let SessionStatus::Active(Some(login)) = status else {
                    return Ok(None);
                };
                match login.proof.as_ref().and_then(LoginProof::get) {
                    Some(proof) if may_recheck(proof) => {
                        site.recheck(&request, &login.principal, proof, &login.session_id).await
                    }
                    _ => Ok(unchanged),
                }
            }
            LoginBasis::Password(proof) if may_recheck(proof) => site.recheck(&request, original, proof, "").await,
            LoginBasis::Authenticator { .. } if !site.security.settings.logins.recheck => {
                Ok(unchanged.filter(|_| site.is_within_unchecked_lifetime(self.opened_at)))
            }
            LoginBasis::Authenticator { credentials, head } if is_full => {
                request.head = head.clone();
                site.ask_authenticators(&request, credentials).await
            }
            LoginBasis::Token { .. } | LoginBasis::Password(_) | LoginBasis::Authenticator { .. } => Ok(unchanged),
        };
        request.caller.finish().await;
        current
    }

    /// Makes a stream of events end with its login. A browser then reconnects, and is authenticated again.
    pub fn guard_event_stream(
        site: &Arc<SiteSecurity>,
        request: &RequestContext,
        response: Response<Body>,
    ) -> Response<Body> {
        let is_event_stream = response.body().size_hint().exact().is_none()
            && media::content_type(response.headers()).is_some_and(|media| media.subtype() == mime::EVENT_STREAM);
        if !is_event_stream {
            return response;
        }
        let Some(watch) = Self::new(site, request) else {
            return response;
        };
        response.map(|body| {
            let frames = futures_util::stream::unfold((body, watch), |(mut body, watch)| async move {
                let frame = watch.next_frame(&mut body).await?;
                Some((frame, (body, watch)))
            });
            Body::new(StreamBody::new(frames))
        })
    }

    /// A frame is sent only if the login is known to hold. An idle stream ends only if it is known not to.
    async fn next_frame(self: &Arc<Self>, body: &mut Body) -> Option<Result<Frame<Bytes>, BoxError>> {
        loop {
            tokio::select! {
                frame = body.frame() => {
                    let frame = frame?;
                    self.check_as_due().await.ok()?;
                    return Some(frame);
                }
                () = tokio::time::sleep_until(self.next_check()) => {
                    if let Err(WatchError::Revoked(_)) = self.check_as_due().await {
                        return None;
                    }
                }
            }
        }
    }
}
