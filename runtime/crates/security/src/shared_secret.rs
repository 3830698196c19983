//! The secret that signs tokens where none is set, and where replicas must agree on it.
//!
//! Their server keeps only a seed. The secret is made from that and from the server's password, so neither a bean that reads
//! the database nor a copy of the data can sign.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use redis::IntoConnectionInfo;
pub use wasmboot_starters::seed_store::SeedStore;

use super::kept_secret;
use wasmboot_config::diagnostics::Problem;
use wasmboot_core::context::lock;
use wasmboot_starters::redis::{Redis, RedisSettings, script};

/// Anyone can send a token with a wrong signature, and must not have the server asked each time.
const MIN_PAUSE: Duration = Duration::from_millis(200);

const KEEP: &str = "
local seed = redis.call('get', KEYS[1])
if not seed then redis.call('set', KEYS[1], ARGV[1]) end
return seed or ARGV[1]";

pub struct SeedInRedis {
    redis: Arc<Redis>,
    password: String,
}

impl SeedInRedis {
    pub fn new(redis: Arc<Redis>, settings: &RedisSettings) -> Self {
        let in_url = || {
            let info = settings.url.as_str().into_connection_info().ok()?;
            info.redis_settings().password().map(str::to_owned)
        };
        let own = settings.password.clone().filter(|password| !password.is_empty());
        Self {
            redis,
            password: own.or_else(in_url).unwrap_or_default(),
        }
    }
}

#[async_trait]
impl SeedStore for SeedInRedis {
    async fn keep(&self, suffix: &str, proposed: &str) -> Result<String, Problem> {
        let mut command = script(KEEP, &[&self.redis.key(format_args!("jwt-seed{suffix}"))]);
        command.arg(proposed);
        self.redis.run(&command).await.map_err(|reason| {
            Problem::error("redis", format!("the secret for tokens cannot be shared: {reason}")).fix(kept_secret::FIX)
        })
    }

    fn password(&self) -> &[u8] {
        self.password.as_bytes()
    }

    fn may_forget(&self) -> bool {
        true
    }
}

/// Whether a secret that is made from the store's seed is safe from beans, SQL injections and backups.
pub(super) fn can_hold_seed(store: &dyn SeedStore) -> bool {
    store.data_source().is_none() || !store.password().is_empty()
}

/// Refuses a replica whose own secret differs from the one that the application first started with, since the two would reject
/// each other's tokens. The store gets only a fingerprint, which cannot sign.
pub(super) async fn check_fingerprint(store: &dyn SeedStore, scope: &str, secret: &str) -> Result<(), Problem> {
    let suffix = format!(" fingerprint {scope}");
    let suffix = suffix.trim_end();
    let fingerprint = blake3::Hash::from(blake3::derive_key(
        "wasmboot fingerprint of a secret",
        secret.as_bytes(),
    ))
    .to_string();
    if store.keep(suffix, &fingerprint).await? == fingerprint {
        return Ok(());
    }
    let message = "the application has started on this database with another file `jwt-secret`, so replicas would reject each other's tokens";
    Err(Problem::error("readable-secret", message)
        .note("the secret is not shared through the database, since whoever can read it there could sign tokens")
        .fix(format!(
            "{}; or, if no other replica runs, delete the row of `wasmboot_jwt_seeds` whose `application` ends in '{suffix}'",
            kept_secret::FIX
        )))
}

pub(super) struct SharedSecret {
    store: Arc<dyn SeedStore>,
    /// What tells it from the secrets of other applications with the same seed.
    scope: String,
    seed: Mutex<String>,
    last_asked: Mutex<Option<Instant>>,
}

impl SharedSecret {
    pub async fn open(store: Arc<dyn SeedStore>, scope: String) -> Result<Self, Problem> {
        let proposed = kept_secret::make().map_err(|error| {
            Problem::error("unwritable", format!("no secret for tokens can be made: {error}")).fix(kept_secret::FIX)
        })?;
        Ok(Self {
            seed: Mutex::new(store.keep("", &proposed).await?),
            last_asked: Mutex::default(),
            store,
            scope,
        })
    }

    pub fn current(&self) -> String {
        let material = format!("{}{}", lock(&self.seed), self.scope);
        let key = blake3::derive_key("wasmboot secret for tokens", material.as_bytes());
        blake3::keyed_hash(&key, self.store.password()).to_string()
    }

    /// Puts the seed back if it was lost, or takes up the one that a replica has stored since. Gives whether it has changed.
    pub async fn synchronize(&self) -> bool {
        if !self.store.may_forget() {
            return false;
        }
        let own = lock(&self.seed).clone();
        match self.store.keep("", &own).await {
            Ok(shared) if shared != own => {
                *lock(&self.seed) = shared;
                true
            }
            _ => false,
        }
    }

    /// The same for a token whose signature does not fit.
    pub async fn synchronize_seldom(&self) -> bool {
        {
            let mut last_asked = lock(&self.last_asked);
            if last_asked.is_some_and(|last| last.elapsed() < MIN_PAUSE) {
                return false;
            }
            *last_asked = Some(Instant::now());
        }
        self.synchronize().await
    }
}
