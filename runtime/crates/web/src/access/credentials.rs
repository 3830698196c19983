//! From a request's credentials to its principal.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::proof::{self, Proof};
use super::{Access, Grounds};
use crate::exchange::{CallKind, HandlerCall, HandlerFunction, RequestContext};
use crate::responses::HttpError;
use crate::security::{Account, HashAttempts, PasswordCheck, Rejection, Requester};
use wasmboot_core::context::{Call, Identity, Principal};
use wasmboot_sandbox::Values;

pub(super) type Found = Result<Option<Arc<Principal>>, HttpError>;

/// Marks a request whose Basic password is wrong. The filters still see the request, without a principal.
#[derive(Clone)]
struct WrongPassword;

/// A right password's principal, with the proof if an authenticator has accepted it.
type Accepted = (Arc<Principal>, Option<Proof>);

/// The rest of the header `Authorization`, if it is of that scheme. One that is not text counts as empty, and so as wrong.
fn after_scheme<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let mut words = headers.get(AUTHORIZATION)?.as_bytes().splitn(2, |byte| *byte == b' ');
    let (given, rest) = (words.next()?, words.next().unwrap_or_default());
    given
        .eq_ignore_ascii_case(scheme.as_bytes())
        .then(|| str::from_utf8(rest).unwrap_or_default().trim())
}

fn wrong(reason: &str) -> HttpError {
    HttpError::new(StatusCode::UNAUTHORIZED, reason).with_code("bad-credentials")
}

pub(super) async fn ask_one(
    request: &RequestContext,
    target: &HandlerFunction,
    credentials: &Value,
    check: Option<Arc<PasswordCheck>>,
) -> Found {
    let bean = target.bean()?;
    let parameters = &bean.signature(target.function).params;
    let arguments = Values::from_json(parameters, std::slice::from_ref(credentials)).map_err(HttpError::internal)?;
    let (_, mut caller) = HandlerCall::begin(request, target, CallKind::Handler(None, None), None);
    if let Some(check) = check {
        caller = request.caller.fork(caller.attachments().chain([check as _]));
    }
    let answer = Call::new(bean, target.function, arguments, caller)
        .ask::<Option<Principal>>()
        .await;
    request.caller.stop_awaiting();
    if let Some(refusal) = request.caller.attached().and_then(Requester::take_refusal) {
        return Err(refusal.into());
    }
    let had_outage = request.caller.take_outage();
    match answer {
        Ok(principal) => Ok(principal.map(Arc::new)),
        Err(failure) if had_outage => Err(HttpError::overloaded(failure.to_string())),
        Err(failure) => Err(failure.into()),
    }
}

impl Access {
    pub(super) fn token<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        after_scheme(headers, &self.security.settings.jwt.scheme).filter(|_| self.takes_tokens())
    }

    pub fn knows_anyone(&self) -> bool {
        self.takes_basic || self.takes_tokens() || self.login.is_some()
    }

    pub(super) fn basic<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        after_scheme(headers, "basic").filter(|_| self.takes_basic)
    }

    pub(super) fn check_password_was_right(&self, request: &RequestContext) -> Result<(), HttpError> {
        if self.takes_basic && request.exchange.state().extensions.get::<WrongPassword>().is_some() {
            return Err(wrong("The name or the password is wrong."));
        }
        Ok(())
    }

    /// Credentials that are wrong fail the request, also where none are needed. A wrong password does that only in `admit`.
    pub async fn authenticate(&self, request: &RequestContext) -> Result<(), HttpError> {
        let headers = &request.head.headers;
        // A proxy or a bean might go by another of them than this does.
        if headers.get_all(AUTHORIZATION).iter().nth(1).is_some() {
            let fault = HttpError::new(
                StatusCode::BAD_REQUEST,
                "The request has more than one Authorization header.",
            );
            return Err(match self.token(headers) {
                Some(_) => self.refuse_token(fault, "invalid_request"),
                None => fault,
            });
        }
        let found = if let Some(encoded) = self.basic(headers) {
            let accepted = self.of_basic(request, encoded).await?;
            if accepted.is_none() {
                request.exchange.state().extensions.insert(WrongPassword);
            }
            accepted.map(|(principal, proof)| (principal, proof.map(Grounds::Password)))
        } else if let Some(token) = self.token(headers) {
            Some(self.of_token(request, token).await?)
        } else if self.login.is_some()
            && let Some(principal) = self.of_session(request).await?
        {
            Some((principal, Some(Grounds::Session)))
        } else {
            let credentials = json!({ "request": null });
            let principal = self.ask(request, &credentials).await?;
            principal.map(|principal| (principal, Some(Grounds::Credentials(credentials, request.head.clone()))))
        };
        if let Some((identity, (principal, grounds))) = request.caller.attached::<Identity>().zip(found) {
            _ = identity.principal.set(principal);
            if let Some(grounds) = grounds {
                request.exchange.state().extensions.insert(grounds);
            }
        }
        Ok(())
    }

    async fn of_basic(&self, request: &RequestContext, encoded: &str) -> Result<Option<Accepted>, HttpError> {
        // UTF-8 is only asked for, and some clients send ISO-8859-1 all the same.
        let text = String::from_utf8(STANDARD.decode(encoded).unwrap_or_default())
            .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect());
        match text
            .split_once(':')
            .filter(|_| !text.contains(|c: char| c.is_ascii_control()))
        {
            Some((name, password)) => self.of_password(request, name, password).await,
            None => Ok(None),
        }
    }

    /// Within the limits on wrong passwords.
    pub(super) async fn of_password(
        &self,
        request: &RequestContext,
        name: &str,
        password: &str,
    ) -> Result<Option<Accepted>, HttpError> {
        let requester = request.caller.attached::<Requester>();
        let requester =
            requester.ok_or_else(|| HttpError::internal("the request has no client to count its password for"))?;
        let attempt = self
            .security
            .wrong_logins
            .begin(Account::Named(name), false, requester)
            .await?;
        let hashes = Arc::new(HashAttempts::beside(&attempt));
        let mut is_known_wrong = self.security.users.remembers_password(name);
        let outcome = self
            .check_password(request, name, password, requester, &hashes, &mut is_known_wrong)
            .await;
        match &outcome {
            Ok(Some(_)) => {
                hashes.was_right().await;
                attempt.was_right().await;
            }
            // An outage must not lock users out.
            Err(_) if !is_known_wrong => {}
            _ => {
                hashes.was_wrong().await;
                attempt.was_wrong().await;
            }
        }
        outcome
    }

    /// No bean sees the password of one of the settings' users, or can claim to be one. `is_known_wrong` is set if even a
    /// failure would tell the client that the password is wrong.
    async fn check_password(
        &self,
        request: &RequestContext,
        name: &str,
        password: &str,
        requester: &Requester,
        hashes: &Arc<HashAttempts>,
        is_known_wrong: &mut bool,
    ) -> Result<Option<Accepted>, HttpError> {
        let users = &self.security.users;
        let user = users.log_in(name, password, requester).await?;
        if users.knows(name) {
            return Ok(user.map(|principal| (principal, None)));
        }
        let credentials = json!({ "password": { "name": name, "password": password } });
        for target in &self.authenticators {
            let check = Arc::new(PasswordCheck::of(password, hashes.clone()));
            let found = ask_one(request, target, &credentials, Some(check.clone())).await;
            *is_known_wrong |= check.has_failed();
            if let Some(principal) = found? {
                let proof = Proof::Authenticator {
                    bean: target.bean_name.to_string(),
                    name: name.to_owned(),
                    hashes: check.fitting(),
                    since: proof::now(),
                };
                return Ok(Some((principal, Some(proof))));
            }
        }
        Ok(None)
    }

    async fn of_token(
        &self,
        request: &RequestContext,
        token: &str,
    ) -> Result<(Arc<Principal>, Option<Grounds>), HttpError> {
        let reason = match self.security.tokens() {
            Some(tokens) => match tokens.verify(token).await {
                Ok(verified) => return Ok((verified.principal, verified.expires.map(Grounds::Token))),
                Err(Rejection::Invalid(reason)) => reason,
                Err(Rejection::Unavailable(cause)) => return Err(HttpError::overloaded(cause)),
            },
            None => "The token is not valid.",
        };
        let credentials = json!({ "token": token });
        let principal = self.ask(request, &credentials).await?;
        let principal = principal.ok_or_else(|| self.refuse_token(wrong(reason), "invalid_token"))?;
        Ok((principal, Some(Grounds::Credentials(credentials, request.head.clone()))))
    }

    pub(super) async fn ask(&self, request: &RequestContext, credentials: &Value) -> Found {
        for target in &self.authenticators {
            if let Some(principal) = ask_one(request, target, credentials, None).await? {
                return Ok(Some(principal));
            }
        }
        Ok(None)
    }
}
