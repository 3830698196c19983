//! On whose behalf an invocation runs, and what its client is to be told if it fails.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::confidential::ConfidentialTexts;
use super::{Access, CallEvent, CallLocal, Caller};
use crate::context::Locale;

/// The record `principal` of `wasmboot:security/identity`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Principal {
    pub name: String,
    pub roles: Vec<String>,
    /// The text of a JSON object.
    pub claims: String,
}

impl Principal {
    pub fn new(name: &str, roles: &[String]) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            roles: roles.to_vec(),
            claims: "{}".to_owned(),
        })
    }

    /// Every principal has the role `*`.
    pub fn has_role(&self, role: &str) -> bool {
        role == "*" || self.roles.iter().any(|own| own == role)
    }
}

/// An invocation's client. The code that starts the invocation sets the principal, and no bean can change it.
///
/// Beans may pass a failure on as any error of their own, so the causes that matter to the client are recorded here.
#[derive(Default)]
pub struct Identity {
    pub principal: OnceLock<Arc<Principal>>,
    was_denied: AtomicBool,
    had_outage: AtomicBool,
    pub(super) confidential: ConfidentialTexts,
}

impl CallLocal for Identity {
    const IS_REQUEST_WIDE: bool = true;
}

impl Caller {
    /// Starts an invocation on someone's behalf.
    pub fn on_behalf_of(principal: Option<Arc<Principal>>, locale: Option<Arc<str>>) -> Self {
        let caller = Self::default().with_principal(principal);
        match locale {
            Some(locale) => caller.with(Arc::new(Locale(locale))),
            None => caller,
        }
    }

    pub(super) fn with_principal(self, principal: Option<Arc<Principal>>) -> Self {
        self.with(Arc::new(Identity {
            principal: principal.map(OnceLock::from).unwrap_or_default(),
            ..Identity::default()
        }))
    }

    /// Returns on whose behalf the invocation runs, unless it is anonymous.
    pub fn principal(&self) -> Option<&Arc<Principal>> {
        self.get::<Identity>()?.principal.get()
    }

    /// Records that a call was denied for lack of a role.
    pub fn record_denial(&self) {
        self.record(CallEvent::Denied);
        // The refusal names the principal, and a bean may put that text into its result.
        self.record_access(&Access::Principal);
        if let Some(identity) = self.get::<Identity>() {
            identity.was_denied.store(true, Ordering::Relaxed);
        }
    }

    /// Whether any call of this invocation has been denied.
    pub fn was_denied(&self) -> bool {
        self.get::<Identity>()
            .is_some_and(|identity| identity.was_denied.load(Ordering::Relaxed))
    }

    /// Records that a server which the call needed was unavailable.
    pub fn record_outage(&self) {
        if let Some(identity) = self.get::<Identity>() {
            identity.had_outage.store(true, Ordering::Relaxed);
        }
    }

    /// Returns whether an outage has been recorded for this invocation, and forgets it.
    pub fn take_outage(&self) -> bool {
        self.get::<Identity>()
            .is_some_and(|identity| identity.had_outage.swap(false, Ordering::Relaxed))
    }
}
