//! Finds the principal that a request's credentials stand for.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::SiteSecurity;
use super::authenticators::ask_about_password;
use super::proof::{Proof, unix_time};
use super::watch::LoginBasis;
use crate::passwords::{PasswordCheck, PasswordRefusal, Requester};
use crate::throttle::{Account, HashAttempts};
use crate::tokens::TokenError;
use wasmboot_core::context::{Identity, Principal};
use wasmboot_web::{HttpError, RequestContext};

/// Marks a request whose Basic password is wrong. The filters still see it, without a principal.
#[derive(Clone)]
struct WrongPassword;

struct Authenticated {
    principal: Arc<Principal>,
    /// It is `None` if the login cannot end while the process runs.
    basis: Option<LoginBasis>,
}

/// A name and a password that have been accepted.
pub(super) struct PasswordLogin {
    pub principal: Arc<Principal>,
    /// It is `None` for one of `app.security.users`.
    pub proof: Option<Proof>,
}

/// A name and a password while they are checked.
struct PendingLogin<'a> {
    name: &'a str,
    password: &'a str,
    requester: &'a Requester,
    hash_attempts: Arc<HashAttempts>,
    /// Whether even an error would tell the client that the password is wrong.
    is_known_wrong: bool,
}

/// Returns the rest of `Authorization` if it has that scheme. A value that is not UTF-8 counts as empty, and so as wrong.
fn credentials_of_scheme<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let mut words = headers.get(AUTHORIZATION)?.as_bytes().splitn(2, |byte| *byte == b' ');
    if !words.next()?.eq_ignore_ascii_case(scheme.as_bytes()) {
        return None;
    }
    Some(
        str::from_utf8(words.next().unwrap_or_default())
            .unwrap_or_default()
            .trim(),
    )
}

/// The challenge asks for UTF-8, but some clients send ISO-8859-1 all the same.
fn decode_basic(encoded: &str) -> String {
    let bytes = STANDARD.decode(encoded).unwrap_or_default();
    String::from_utf8(bytes).unwrap_or_else(|error| error.into_bytes().into_iter().map(char::from).collect())
}

fn bad_credentials(reason: &str) -> HttpError {
    HttpError::new(StatusCode::UNAUTHORIZED, reason).with_code("bad-credentials")
}

pub(super) fn wrong_password() -> HttpError {
    bad_credentials("The name or the password is wrong.")
}

impl From<PasswordRefusal> for HttpError {
    fn from(refusal: PasswordRefusal) -> Self {
        match refusal {
            PasswordRefusal::TooManyWrong { retry_after } => {
                let seconds = retry_after.as_secs() + 1;
                let detail = format!("There have been too many wrong passwords. Try again in {seconds} s.");
                Self::new(StatusCode::TOO_MANY_REQUESTS, detail).with_header(RETRY_AFTER, &seconds.to_string())
            }
            PasswordRefusal::Overloaded(_) | PasswordRefusal::Disconnected => Self::overloaded(refusal),
        }
    }
}

impl SiteSecurity {
    pub(super) fn token<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        credentials_of_scheme(headers, &self.security.settings.jwt.scheme).filter(|_| self.accepts_tokens())
    }

    pub(super) fn basic_credentials<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        credentials_of_scheme(headers, "basic").filter(|_| self.accepts_basic)
    }

    pub(super) fn has_wrong_password(&self, request: &RequestContext) -> bool {
        self.accepts_basic && request.exchange.state().extensions.get::<WrongPassword>().is_some()
    }

    /// Sets the request's principal. Wrong credentials fail the request even where none are needed, though a wrong password
    /// does so only after the filters.
    pub(super) async fn authenticate(&self, request: &RequestContext) -> Result<(), HttpError> {
        let headers = &request.head.headers;
        // A proxy or a bean might go by another of them than this does.
        if headers.get_all(AUTHORIZATION).iter().nth(1).is_some() {
            let error = HttpError::new(
                StatusCode::BAD_REQUEST,
                "The request has more than one Authorization header.",
            );
            return Err(self.with_token_error(error, headers, "invalid_request"));
        }
        let authenticated = if let Some(encoded) = self.basic_credentials(headers) {
            self.authenticate_basic(request, encoded).await?
        } else if let Some(token) = self.token(headers) {
            Some(self.authenticate_token(request, token).await?)
        } else if self.login_form.is_some()
            && let Some(principal) = self.authenticate_session(request).await?
        {
            let basis = Some(LoginBasis::Session);
            Some(Authenticated { principal, basis })
        } else {
            self.authenticate_by_beans(request, json!({ "request": null })).await?
        };
        if let Some(authenticated) = authenticated
            && let Some(identity) = request.caller.get::<Identity>()
        {
            _ = identity.principal.set(authenticated.principal);
            if let Some(basis) = authenticated.basis {
                request.exchange.state().extensions.insert(basis);
            }
        }
        Ok(())
    }

    async fn authenticate_basic(
        &self,
        request: &RequestContext,
        encoded: &str,
    ) -> Result<Option<Authenticated>, HttpError> {
        let text = decode_basic(encoded);
        if !text.contains(|c: char| c.is_ascii_control())
            && let Some((name, password)) = text.split_once(':')
            && let Some(login) = self.authenticate_password(request, name, password).await?
        {
            return Ok(Some(Authenticated {
                principal: login.principal,
                basis: login.proof.map(LoginBasis::Password),
            }));
        }
        request.exchange.state().extensions.insert(WrongPassword);
        Ok(None)
    }

    /// Checks a password within the limits on wrong ones.
    pub(super) async fn authenticate_password(
        &self,
        request: &RequestContext,
        name: &str,
        password: &str,
    ) -> Result<Option<PasswordLogin>, HttpError> {
        let Some(requester) = request.caller.get::<Requester>() else {
            return Err(HttpError::internal(
                "the request has no client to count its password for",
            ));
        };
        let mut attempt = self.security.throttle.attempt(Account::Named(name), requester);
        attempt.acquire(requester).await?;
        let mut login = PendingLogin {
            name,
            password,
            requester,
            hash_attempts: Arc::new(HashAttempts::new(&attempt)),
            is_known_wrong: self.security.users.has_cached_password(name),
        };
        let outcome = self.check_password(request, &mut login).await;
        match &outcome {
            Ok(Some(_)) => {
                login.hash_attempts.succeed().await;
                attempt.succeed().await;
            }
            // An outage must not lock users out.
            Err(_) if !login.is_known_wrong => {}
            _ => {
                login.hash_attempts.fail().await;
                attempt.fail().await;
            }
        }
        outcome
    }

    async fn check_password(
        &self,
        request: &RequestContext,
        login: &mut PendingLogin<'_>,
    ) -> Result<Option<PasswordLogin>, HttpError> {
        let users = &self.security.users;
        // This runs for any name, so that its duration does not show which names are in the settings.
        let user = users.authenticate(login.name, login.password, login.requester).await?;
        // No bean sees the password of a user from the settings, or can claim to be one.
        if users.contains(login.name) {
            return Ok(user.map(|principal| PasswordLogin { principal, proof: None }));
        }
        for authenticator in &self.authenticators {
            let check = Arc::new(PasswordCheck::for_login(login.password, login.hash_attempts.clone()));
            let answer = ask_about_password(request, authenticator, login.name, check.clone()).await;
            login.is_known_wrong |= check.has_failed();
            if let Some(principal) = answer? {
                let proof = Some(Proof::Authenticator {
                    bean: authenticator.bean_name.to_string(),
                    name: login.name.to_owned(),
                    hashes: check.matched_digests(),
                    since: unix_time(),
                });
                return Ok(Some(PasswordLogin { principal, proof }));
            }
        }
        Ok(None)
    }

    /// A token that is not a valid JWT goes to the authenticators.
    async fn authenticate_token(&self, request: &RequestContext, token: &str) -> Result<Authenticated, HttpError> {
        let mut reason = "The token is not valid.";
        if let Some(tokens) = self.security.active_tokens() {
            match tokens.verify(token).await {
                Ok(verified) => {
                    return Ok(Authenticated {
                        principal: verified.principal,
                        basis: verified.expires.map(|expires| LoginBasis::Token { expires }),
                    });
                }
                Err(TokenError::Invalid(why)) => reason = why,
                Err(TokenError::KeysUnavailable(error)) => return Err(HttpError::overloaded(error)),
            }
        }
        let authenticated = self.authenticate_by_beans(request, json!({ "token": token })).await?;
        authenticated
            .ok_or_else(|| self.with_token_error(bad_credentials(reason), &request.head.headers, "invalid_token"))
    }

    async fn authenticate_by_beans(
        &self,
        request: &RequestContext,
        credentials: Value,
    ) -> Result<Option<Authenticated>, HttpError> {
        let Some(principal) = self.ask_authenticators(request, &credentials).await? else {
            return Ok(None);
        };
        let head = request.head.clone();
        let basis = Some(LoginBasis::Authenticator { credentials, head });
        Ok(Some(Authenticated { principal, basis }))
    }
}
