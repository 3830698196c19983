//! On whose behalf an invocation runs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use serde::{Deserialize, Serialize};

use super::{Access, CallLocal, Caller, Happening};
use crate::context::Locale;

/// The record `principal` of `wasmboot:security/identity`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Principal {
    pub name: String,
    pub roles: Vec<String>,
    pub claims: String,
}

impl CallLocal for Identity {
    const IS_REQUEST_WIDE: bool = true;
}

impl Principal {
    pub fn new(name: &str, roles: &[String]) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            roles: roles.to_vec(),
            claims: "{}".to_owned(),
        })
    }

    /// Every principal has `*`.
    pub fn has_role(&self, role: &str) -> bool {
        role == "*" || self.roles.iter().any(|own| own == role)
    }
}

/// An attachment. Whatever starts the invocation fills it in, and no bean can change it.
#[derive(Default)]
pub struct Identity {
    pub principal: OnceLock<Arc<Principal>>,
    /// Whether a call was denied. The beans in between may pass that on as any error.
    was_denied: AtomicBool,
    /// Whether a database was unavailable. The beans in between may pass that on as any error, too.
    had_outage: AtomicBool,
    /// The latest that beans have been given. They may pass those on too, and no client is to see them.
    pub(super) database_messages: Mutex<Vec<String>>,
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

    pub fn principal(&self) -> Option<&Arc<Principal>> {
        self.attached::<Identity>()?.principal.get()
    }

    pub fn note_denial(&self) {
        self.note(Happening::Denied);
        // The refusal names the principal, and a bean may put that text into its result.
        self.note_access(&Access::Principal);
        self.attached::<Identity>()
            .inspect(|identity| identity.was_denied.store(true, Ordering::Relaxed));
    }

    /// Records that a database which the call needed was unavailable.
    pub fn note_outage(&self) {
        if let Some(identity) = self.attached::<Identity>() {
            identity.had_outage.store(true, Ordering::Relaxed);
        }
    }

    /// Returns whether `note_outage` has been called for this invocation since the last time that this was.
    pub fn take_outage(&self) -> bool {
        self.attached::<Identity>()
            .is_some_and(|identity| identity.had_outage.swap(false, Ordering::Relaxed))
    }

    pub fn was_denied(&self) -> bool {
        self.attached::<Identity>()
            .is_some_and(|identity| identity.was_denied.load(Ordering::Relaxed))
    }
}
