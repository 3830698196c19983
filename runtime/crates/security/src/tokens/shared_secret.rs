//! A generated secret that replicas agree on.
//!
//! Their server stores only a seed. The secret is derived from that and from the server's password, so neither a bean that
//! reads the database nor a copy of the data can sign.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use redis::IntoConnectionInfo;

use super::secret::{FIX_SET_SECRET, random_secret};
use wasmboot_config::diagnostics::Problem;
use wasmboot_starters::redis::{Redis, RedisSettings, script};
use wasmboot_starters::seed_store::SeedStore;

/// Anyone can send a token with a wrong signature, and that must not cause a request to the server each time.
const MIN_SYNC_INTERVAL: Duration = Duration::from_millis(200);

const GET_OR_SET: &str = "
local seed = redis.call('get', KEYS[1])
if not seed then redis.call('set', KEYS[1], ARGV[1]) end
return seed or ARGV[1]";

pub(crate) struct RedisSeedStore {
    redis: Arc<Redis>,
    password: String,
}

impl RedisSeedStore {
    pub fn new(redis: Arc<Redis>, settings: &RedisSettings) -> Self {
        let password_in_url = || {
            let info = settings.url.as_str().into_connection_info().ok()?;
            info.redis_settings().password().map(str::to_owned)
        };
        let password = settings.password.clone().filter(|password| !password.is_empty());
        Self {
            redis,
            password: password.or_else(password_in_url).unwrap_or_default(),
        }
    }
}

#[async_trait]
impl SeedStore for RedisSeedStore {
    async fn get_or_insert(&self, suffix: &str, proposed: &str) -> Result<String, Problem> {
        let mut command = script(GET_OR_SET, &[&self.redis.key(format_args!("jwt-seed{suffix}"))]);
        command.arg(proposed);
        self.redis.run(&command).await.map_err(|error| {
            Problem::error("redis", format!("the secret for tokens cannot be shared: {error}")).fix(FIX_SET_SECRET)
        })
    }

    fn password(&self) -> &[u8] {
        self.password.as_bytes()
    }

    fn is_volatile(&self) -> bool {
        true
    }
}

pub(super) struct SharedSecret {
    store: Arc<dyn SeedStore>,
    /// It makes the secret differ from those of other applications with the same seed.
    scope: String,
    seed: Mutex<String>,
    last_sync: Mutex<Option<Instant>>,
}

impl SharedSecret {
    pub async fn open(store: Arc<dyn SeedStore>, scope: &str) -> Result<Self, Problem> {
        let proposed = random_secret().map_err(|error| {
            Problem::error("unwritable", format!("no secret for tokens can be made: {error}")).fix(FIX_SET_SECRET)
        })?;
        let seed = store.get_or_insert("", &proposed).await?;
        Ok(Self {
            store,
            scope: scope.to_owned(),
            seed: Mutex::new(seed),
            last_sync: Mutex::default(),
        })
    }

    pub fn current(&self) -> String {
        let material = format!("{}{}", self.seed.lock(), self.scope);
        let key = blake3::derive_key("wasmboot secret for tokens", material.as_bytes());
        blake3::keyed_hash(&key, self.store.password()).to_string()
    }

    /// Stores the seed again if the server has lost it, or adopts the one that another replica has stored since. Returns
    /// whether the seed has changed.
    pub async fn synchronize(&self) -> bool {
        if !self.store.is_volatile() {
            return false;
        }
        let local = self.seed.lock().clone();
        match self.store.get_or_insert("", &local).await {
            Ok(stored) if stored != local => {
                *self.seed.lock() = stored;
                true
            }
            _ => false,
        }
    }

    pub async fn synchronize_rate_limited(&self) -> bool {
        {
            let mut last_sync = self.last_sync.lock();
            if last_sync.is_some_and(|last| last.elapsed() < MIN_SYNC_INTERVAL) {
                return false;
            }
            *last_sync = Some(Instant::now());
        }
        self.synchronize().await
    }
}
