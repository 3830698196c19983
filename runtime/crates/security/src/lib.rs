//! Finds out who is calling, and decides whether they may.
//!
//! `access` authenticates each request as middleware of the server, against `users`, `tokens` and the application's
//! authenticator beans. The principal then travels with the call, where the advice in `roles` checks it. `passwords` hashes
//! and verifies for logins and for beans, within the limits of `throttle`.

mod access;
mod imports;
mod passwords;
mod roles;
mod settings;
mod starter;
mod throttle;
mod tokens;
mod users;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
pub use settings::SecuritySettings;
use throttle::LoginThrottle;
use tokens::{SecretStorage, Tokens};
use users::Users;

use wasmboot_config::policy::Policy;

const IDENTITY: &str = "wasmboot:security/identity@0.1.0";
const PASSWORDS: &str = "wasmboot:security/passwords@0.1.0";
const TOKENS: &str = "wasmboot:security/tokens@0.1.0";
const AUTHENTICATOR: &str = "wasmboot:security/authenticator@0.1.0";

/// The security starter, and the state that all of an application's logins share.
pub struct Security {
    settings: SecuritySettings,
    policy: Arc<Policy>,
    users: Users,
    throttle: Arc<LoginThrottle>,
    /// It is `None` if the settings for tokens are wrong.
    tokens: Option<Tokens>,
    generated_secret: GeneratedSecret,
}

/// What it takes to load the secret that signs tokens if `jwt.secret` is not set.
struct GeneratedSecret {
    /// Planning sets it when it finds a bean that signs tokens.
    is_needed: AtomicBool,
    storage: SecretStorage,
    /// The names of the beans that sign tell an application without `app.name` from others on its server. It is `None`
    /// for one that has a name.
    signers: Option<Mutex<BTreeSet<String>>>,
    is_format_1: bool,
}

impl Security {
    /// Returns `None` if the application accepts no JWT. That is known once the beans are planned.
    fn active_tokens(&self) -> Option<&Tokens> {
        let tokens = self.tokens.as_ref()?;
        (tokens.has_configured_keys() || self.generated_secret.is_needed()).then_some(tokens)
    }
}

impl GeneratedSecret {
    fn is_needed(&self) -> bool {
        self.is_needed.load(Ordering::Relaxed)
    }

    fn add_signer(&self, bean: &str) {
        self.is_needed.store(true, Ordering::Relaxed);
        if let Some(signers) = &self.signers {
            signers.lock().insert(bean.to_owned());
        }
    }

    fn scope(&self) -> String {
        let signers: Vec<_> = self.signers.iter().flat_map(|names| names.lock().clone()).collect();
        signers.join(" ")
    }
}
