//! What a login by password rests on, and whether that still holds.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Access;
use super::credentials::{Found, ask_one};
use crate::exchange::RequestContext;
use crate::responses::HttpError;
use crate::security::PasswordCheck;
use wasmboot_core::context::Principal;

/// A session in Redis has it as JSON.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
pub(crate) enum Proof {
    /// One of `app.security.users`, with the stamp of the password that it had.
    User { stamp: String },
    Authenticator {
        bean: String,
        /// As it was typed.
        name: String,
        /// The digests of the hashes that the password fitted. Without any, the bean cannot be asked again.
        hashes: Vec<String>,
        /// In seconds since 1970.
        since: i64,
    },
}

pub(super) fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

impl Access {
    /// The caller of a request with a session. One whose login no longer holds loses the session.
    pub(super) async fn of_session(&self, request: &RequestContext) -> Found {
        let Some(session) = request.exchange.session() else {
            return Ok(None);
        };
        let Some(login) = session.login() else {
            return Ok(None);
        };
        let proof = login
            .proof
            .as_ref()
            .and_then(|proof| proof.get::<Proof>())
            .cloned()
            .or_else(|| {
                let adopted = self.adopt(&login.principal, &login.session_id);
                adopted.inspect(|proof| session.set_proof(crate::LoginProof::new(proof)))
            });
        let principal = match &proof {
            Some(proof) => {
                self.recheck(request, &login.principal, proof, &login.session_id)
                    .await?
            }
            None => None,
        };
        if principal.is_none() {
            tracing::info!(
                "The login of {:?} no longer holds, so its session ends",
                login.principal.name
            );
            request.exchange.end_session();
        }
        Ok(principal)
    }

    /// The proof for a session that was stored without one.
    fn adopt(&self, principal: &Principal, session_id: &str) -> Option<Proof> {
        let users = &self.security.users;
        // An authenticator's user of the same name must not get the roles of the settings' one.
        let is_that_user = |user: Arc<Principal>| self.authenticators.is_empty() || user.roles == principal.roles;
        match users.principal(&principal.name).map(is_that_user) {
            Some(true) => self.proof_of_user(&principal.name, session_id),
            Some(false) => None,
            None => Some(Proof::Authenticator {
                bean: String::new(),
                name: principal.name.clone(),
                hashes: Vec::new(),
                since: now(),
            }),
        }
    }

    pub fn proof_of_user(&self, name: &str, session_id: &str) -> Option<Proof> {
        let stamp = self.security.users.stamp(name, session_id)?;
        Some(Proof::User { stamp })
    }

    /// Keeps a proof good, if it was, when its session gets another id.
    pub fn restamp(&self, proof: &mut Proof, name: &str, old_id: &str, new_id: &str) {
        let users = &self.security.users;
        if let Proof::User { stamp } = proof
            && users.stamp(name, old_id).as_ref() == Some(stamp)
            && let Some(new) = users.stamp(name, new_id)
        {
            *stamp = new;
        }
    }

    /// Whether `recheck` would call a bean.
    pub(super) fn asks_about(&self, proof: &Proof) -> bool {
        self.security.settings.logins.recheck
            && matches!(proof, Proof::Authenticator { hashes, .. } if !hashes.is_empty())
    }

    pub(super) fn is_within_unchecked_lifetime(&self, since: i64) -> bool {
        let lifetime = self.security.settings.logins.unchecked_lifetime.0;
        lifetime.is_zero() || now().saturating_sub(since) as f64 <= lifetime.as_secs_f64()
    }

    /// The same user as they are now, with their present roles.
    pub(super) async fn recheck(
        &self,
        request: &RequestContext,
        known: &Arc<Principal>,
        proof: &Proof,
        session_id: &str,
    ) -> Found {
        let users = &self.security.users;
        match proof {
            Proof::User { stamp } => {
                let has_same_password = users.stamp(&known.name, session_id).as_ref() == Some(stamp);
                Ok(users.principal(&known.name).filter(|_| has_same_password))
            }
            Proof::Authenticator { name, .. } if self.authenticators.is_empty() || users.knows(name) => Ok(None),
            Proof::Authenticator { bean, name, hashes, .. } if self.asks_about(proof) => {
                // Any other would take the stand-in for a wrong password, and might lock the account.
                let Some(target) = self.authenticators.iter().find(|target| *target.bean_name == **bean) else {
                    return Ok(None);
                };
                let check =
                    PasswordCheck::with_stand_in(hashes).map_err(|error| HttpError::internal(error.to_string()))?;
                let credentials = json!({ "password": { "name": name, "password": check.password } });
                let found = ask_one(request, target, &credentials, Some(Arc::new(check))).await?;
                Ok(found.filter(|principal| principal.name == known.name))
            }
            Proof::Authenticator { since, .. } => Ok(self.is_within_unchecked_lifetime(*since).then(|| known.clone())),
        }
    }
}
