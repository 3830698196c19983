//! What a login by password rests on, and whether that still holds.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::authenticators::ask_about_password;
use super::{PrincipalResult, SiteSecurity};
use crate::passwords::PasswordCheck;
use wasmboot_core::context::Principal;
use wasmboot_web::{HttpError, LoginProof, RequestContext, SessionLogin};

/// Sessions in Redis store it as JSON, so its names must not change.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub(super) enum Proof {
    /// The user is one of `app.security.users`, and had the password with this stamp.
    User { stamp: String },
    Authenticator {
        bean: String,
        /// The name as the user typed it.
        name: String,
        /// The digests of the hashes that the password matched. Without any, the bean cannot be asked again.
        hashes: Vec<String>,
        /// The time of the login, in seconds since 1970.
        since: i64,
    },
}

pub(super) fn unix_time() -> i64 {
    jiff::Timestamp::now().as_second()
}

impl SiteSecurity {
    /// Returns the principal of the request's session. A session whose login no longer holds is ended.
    pub(super) async fn authenticate_session(&self, request: &RequestContext) -> PrincipalResult {
        let Some(session) = request.exchange.session() else {
            return Ok(None);
        };
        let Some(mut login) = session.login() else {
            return Ok(None);
        };
        if login.proof.is_none()
            && let Some(proof) = self.proof_for_stored_login(&login)
        {
            session.set_proof(login.proof.insert(LoginProof::new(&proof)).clone());
        }
        if let Some(proof) = login.proof.as_ref().and_then(LoginProof::get)
            && let Some(principal) = self
                .recheck(request, &login.principal, proof, &login.session_id)
                .await?
        {
            return Ok(Some(principal));
        }
        let name = &login.principal.name;
        tracing::info!("The login of {name:?} no longer holds, so its session ends");
        request.exchange.end_session();
        Ok(None)
    }

    /// Makes the proof for a session that an earlier release has stored without one.
    fn proof_for_stored_login(&self, login: &SessionLogin) -> Option<Proof> {
        let principal = &login.principal;
        let Some(user) = self.security.users.principal(&principal.name) else {
            return Some(Proof::Authenticator {
                bean: String::new(),
                name: principal.name.clone(),
                hashes: Vec::new(),
                since: unix_time(),
            });
        };
        // An authenticator's user of the same name must not get the roles of the one in the settings.
        if !self.authenticators.is_empty() && user.roles != principal.roles {
            return None;
        }
        self.user_proof(&principal.name, &login.session_id)
    }

    /// Returns `None` unless the user is one of `app.security.users`.
    pub(super) fn user_proof(&self, name: &str, session_id: &str) -> Option<Proof> {
        let stamp = self.security.users.password_stamp(name, session_id)?;
        Some(Proof::User { stamp })
    }

    fn is_current_stamp(&self, stamp: &str, name: &str, session_id: &str) -> bool {
        self.security.users.password_stamp(name, session_id).as_deref() == Some(stamp)
    }

    /// A stamp depends on its session's id, so a valid one is made again for a new id.
    pub(super) fn restamp(&self, login: &SessionLogin, new_id: &str) -> Option<Proof> {
        let name = &login.principal.name;
        match login.proof.as_ref()?.get()? {
            Proof::User { stamp } if self.is_current_stamp(stamp, name, &login.session_id) => {
                self.user_proof(name, new_id)
            }
            _ => None,
        }
    }

    pub(super) fn recheck_calls_bean(&self, proof: &Proof) -> bool {
        self.security.settings.logins.recheck
            && matches!(proof, Proof::Authenticator { hashes, .. } if !hashes.is_empty())
    }

    pub(super) fn is_within_unchecked_lifetime(&self, since: i64) -> bool {
        let lifetime = self.security.settings.logins.unchecked_lifetime.0;
        lifetime.is_zero() || unix_time().saturating_sub(since) as f64 <= lifetime.as_secs_f64()
    }

    /// Returns the same user with their present roles, or `None` if the login no longer holds.
    pub(super) async fn recheck(
        &self,
        request: &RequestContext,
        principal: &Arc<Principal>,
        proof: &Proof,
        session_id: &str,
    ) -> PrincipalResult {
        let users = &self.security.users;
        match proof {
            Proof::User { stamp } => {
                let has_same_password = self.is_current_stamp(stamp, &principal.name, session_id);
                Ok(users.principal(&principal.name).filter(|_| has_same_password))
            }
            Proof::Authenticator { name, .. } if self.authenticators.is_empty() || users.contains(name) => Ok(None),
            Proof::Authenticator { bean, name, hashes, .. } if self.recheck_calls_bean(proof) => {
                // Any other authenticator would take the stand-in for a wrong password, and might lock the account.
                let Some(authenticator) = self.authenticators.iter().find(|known| *known.bean_name == **bean) else {
                    return Ok(None);
                };
                let check = PasswordCheck::with_stand_in(hashes).map_err(HttpError::internal)?;
                let current = ask_about_password(request, authenticator, name, Arc::new(check)).await?;
                Ok(current.filter(|current| current.name == principal.name))
            }
            Proof::Authenticator { since, .. } => {
                Ok(self.is_within_unchecked_lifetime(*since).then(|| principal.clone()))
            }
        }
    }
}
