//! The secrets that sign tokens, and where one that wasmboot generates is stored.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::shared_secret::SharedSecret;
use super::{MIN_SECRET_BYTES, secret_file};
use wasmboot_config::diagnostics::{Problem, Problems, Severity};
use wasmboot_config::policy::Policy;
use wasmboot_starters::seed_store::SeedStore;

pub(super) const FIX_SET_SECRET: &str =
    "set `app.security.jwt.secret`, such as by the variable APP_SECURITY_JWT_SECRET";

pub(crate) fn random_secret() -> io::Result<String> {
    let mut bytes = [0; MIN_SECRET_BYTES];
    getrandom::fill(&mut bytes).map_err(io::Error::other)?;
    Ok(URL_SAFE_NO_PAD.encode(bytes))
}

pub(crate) struct SigningSecrets {
    /// If there is one, it signs. Tokens that the other has signed stay valid.
    shared: Option<SharedSecret>,
    /// It comes from the settings or from the file.
    fixed: Option<String>,
}

impl SigningSecrets {
    pub(super) fn configured(secret: String) -> Self {
        Self {
            shared: None,
            fixed: Some(secret),
        }
    }

    pub(super) fn all(&self) -> Vec<String> {
        let shared = self.shared.as_ref().map(SharedSecret::current);
        shared.into_iter().chain(self.fixed.clone()).collect()
    }

    pub(super) async fn for_signing(&self) -> Option<String> {
        let Some(shared) = &self.shared else {
            return self.fixed.clone();
        };
        shared.synchronize().await;
        Some(shared.current())
    }

    /// Looks for a newer shared secret, and returns whether there is one.
    pub(super) async fn refresh(&self) -> bool {
        match &self.shared {
            Some(shared) => shared.synchronize_rate_limited().await,
            None => false,
        }
    }
}

/// Where the secret is stored if `jwt.secret` is not set. The default stores nothing, as in a test.
#[derive(Default)]
pub(crate) struct SecretStorage {
    file: Option<PathBuf>,
    /// The server through which replicas agree on the secret, in place of the file.
    seed_store: Option<Arc<dyn SeedStore>>,
    /// A database that cannot hold the seed, and has the file's fingerprint instead.
    fingerprint_store: Option<Arc<dyn SeedStore>>,
}

impl SecretStorage {
    pub fn new(data_folder: &Path, database: Option<Arc<dyn SeedStore>>, redis: Option<Arc<dyn SeedStore>>) -> Self {
        let mut storage = Self {
            file: Some(data_folder.join("jwt-secret")),
            ..Self::default()
        };
        // Without a password the seed is the whole secret, and any bean with SQL, an injection or a backup could read it.
        if database
            .as_ref()
            .is_some_and(|database| !database.password().is_empty())
        {
            storage.seed_store = database;
        } else if redis.is_some() {
            storage.seed_store = redis;
        } else {
            storage.fingerprint_store = database;
        }
        storage
    }

    /// Whether all replicas get the same secret.
    pub fn is_shared(&self) -> bool {
        self.seed_store.is_some()
    }

    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// Loads the secret, and generates it at the first start. `scope` tells the application from others that have the same
    /// name on the server.
    pub async fn load(
        &self,
        scope: &str,
        is_format_1: bool,
        policy: &Arc<Policy>,
        problems: &mut Problems,
    ) -> SigningSecrets {
        let mut secrets = SigningSecrets {
            shared: None,
            fixed: None,
        };
        if let Some(store) = &self.seed_store {
            secrets.shared = problems.capture(SharedSecret::open(store.clone(), scope).await);
        }
        if !self.is_shared() || self.file.as_ref().is_some_and(|file| file.exists()) {
            let file = self.file.clone();
            let reading = policy.run_blocking(move || secret_file::read_or_create(file.as_deref()));
            secrets.fixed = problems.capture(reading.await);
        }
        if let Some(store) = &self.fingerprint_store
            && let Some(secret) = &secrets.fixed
            && let Err(mut problem) = check_fingerprint(&**store, scope, secret).await
        {
            // In format 1, each replica has a secret of its own.
            if is_format_1 {
                problem = problem.with_severity(Severity::Warning);
            }
            problems.push(problem);
        }
        secrets
    }
}

/// Refuses a replica whose secret differs from the one that the application first started with, since the two would reject
/// each other's tokens. The store gets only a fingerprint, which cannot sign.
async fn check_fingerprint(store: &dyn SeedStore, scope: &str, secret: &str) -> Result<(), Problem> {
    let suffix = format!(" fingerprint {scope}");
    let suffix = suffix.trim_end();
    let fingerprint = blake3::derive_key("wasmboot fingerprint of a secret", secret.as_bytes());
    let fingerprint = blake3::Hash::from(fingerprint).to_string();
    if store.get_or_insert(suffix, &fingerprint).await? == fingerprint {
        return Ok(());
    }
    let message = "the application has started on this database with another file `jwt-secret`, \
        so replicas would reject each other's tokens";
    Err(Problem::error("readable-secret", message)
        .note("the secret is not shared through the database, since whoever can read it there could sign tokens")
        .fix(format!(
            "{FIX_SET_SECRET}; or, if no other replica runs, \
             delete the row of `wasmboot_jwt_seeds` whose `application` ends in '{suffix}'"
        )))
}
