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
    async fn keep(&self, proposed: &str) -> Result<String, Problem> {
        let mut command = script(KEEP, &[&self.redis.key(format_args!("jwt-seed"))]);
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
            seed: Mutex::new(store.keep(&proposed).await?),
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
        match self.store.keep(&own).await {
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
