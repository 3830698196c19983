//! The Redis server in which replicas share sessions, cached results, buckets and schedules, once `app.redis.url` is set.

use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo, RedisError};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::breaker::Breaker;
use crate::context::{Context, Indicator, Indicators, Occasion, Replication, Service, lock};
use crate::diagnostics::{Place, Problem, Problems};
use crate::environment::{self, Located};
use crate::sandbox::install_tls_provider;

/// A connection that has been idle for longer is tried first, since a command that may have arrived cannot be repeated.
const TRUSTED_FOR: Duration = Duration::from_millis(250);

/// For the start of a script: `now` is the server's time in microseconds.
pub(crate) const NOW: &str = "local time = redis.call('time') local now = time[1] * 1e6 + time[2]\n";

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct RedisSettings {
    /// `redis://host:6379/0`, or `rediss://` for TLS. Sessions, caches, key-value buckets and the turns of schedules are then kept there.
    pub url: Located<String>,
    /// The user, in place of the URL's.
    pub username: Option<String>,
    /// The password, in place of the URL's.
    pub password: Option<String>,
    /// What every key begins with. The default is `app.name` and a colon.
    pub prefix: Option<String>,
    /// How long it may take to connect, and to answer. 0 is no limit.
    pub timeout: environment::Duration,
}

impl Default for RedisSettings {
    fn default() -> Self {
        Self {
            url: Located::default(),
            username: None,
            password: None,
            prefix: None,
            timeout: environment::Duration::seconds(2),
        }
    }
}

pub(crate) struct Redis {
    me: Weak<Self>,
    client: Client,
    config: AsyncConnectionConfig,
    prefix: String,
    place: Option<Place>,
    /// All commands share one. It comes with the time of its latest answer.
    connection: Mutex<Option<(MultiplexedConnection, Instant)>>,
    breaker: Breaker<String>,
}

crate::threads::send_and_sync!(Redis: me client config prefix place connection breaker);

pub(crate) fn script(source: &str, keys: &[&str]) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(source).arg(keys.len()).arg(keys);
    command
}

fn is_lost(error: &RedisError) -> bool {
    // A server that has become a replica is replaced by connecting again.
    error.is_io_error() || error.is_timeout() || error.is_unrecoverable_error() || error.code() == Some("READONLY")
}

impl Redis {
    /// It touches nothing yet.
    pub fn new(settings: &RedisSettings, application: &str) -> Result<Option<Arc<Self>>, Problem> {
        if settings.url.is_empty() {
            return Ok(None);
        }
        let invalid = |error: RedisError| {
            Problem::error("invalid-value", format!("`app.redis.url` is not a Redis URL: {error}"))
                .at(&settings.url.place)
                .fix("write redis://host:6379, or rediss:// for TLS")
        };
        let info = settings.url.as_str().into_connection_info().map_err(invalid)?;
        let login = settings
            .username
            .iter()
            .fold(info.redis_settings().clone(), |login, name| login.set_username(name));
        let login = settings
            .password
            .iter()
            .filter(|password| !password.is_empty())
            .fold(login, |login, password| login.set_password(password));
        let client = Client::open(info.set_redis_settings(login)).map_err(invalid)?;
        let timeout = Some(settings.timeout.0).filter(|timeout| !timeout.is_zero());
        install_tls_provider();
        Ok(Some(Arc::new_cyclic(|me| Self {
            me: me.clone(),
            client,
            config: AsyncConnectionConfig::new()
                .set_connection_timeout(timeout)
                .set_response_timeout(timeout),
            prefix: settings.prefix.clone().unwrap_or_else(|| format!("{application}:")),
            place: settings.url.place.clone(),
            connection: Mutex::default(),
            breaker: Breaker::default(),
        })))
    }

    pub fn key(&self, rest: std::fmt::Arguments<'_>) -> String {
        format!("{}{rest}", self.prefix)
    }

    pub async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, String> {
        let outcome = command.query_async(&mut self.connect().await?).await;
        let mut kept = lock(&self.connection);
        kept.take_if(|_| outcome.as_ref().is_err_and(is_lost));
        kept.iter_mut().for_each(|(_, answered)| *answered = Instant::now());
        outcome.map_err(|error| self.explain(&error))
    }

    async fn connect(&self) -> Result<MultiplexedConnection, String> {
        let kept = lock(&self.connection).clone();
        if let Some((connection, _)) = kept.as_ref().filter(|(_, answered)| answered.elapsed() < TRUSTED_FOR) {
            return Ok(connection.clone());
        }
        let connecting = async {
            if let Some((mut connection, _)) = kept {
                match redis::cmd("PING").exec_async(&mut connection).await {
                    Ok(()) => return Ok(connection),
                    Err(error) => {
                        lock(&self.connection).take();
                        // Connecting again would double the wait.
                        if error.is_timeout() {
                            return Err(self.explain(&error));
                        }
                    }
                }
            }
            let connection = self
                .client
                .get_multiplexed_async_connection_with_config(&self.config)
                .await;
            let connection = connection.map_err(|error| self.explain(&error))?;
            Ok(lock(&self.connection)
                .get_or_insert((connection, Instant::now()))
                .0
                .clone())
        };
        self.breaker.attempt(connecting).await
    }

    fn explain(&self, error: &RedisError) -> String {
        format!(
            "Redis at {} cannot be used: {error}",
            self.client.get_connection_info().addr()
        )
    }
}

#[async_trait]
impl Service for Redis {
    async fn open(&self, occasion: Occasion, problems: &mut Problems) {
        if occasion == Occasion::Start
            && let Err(reason) = self.check().await
        {
            problems.push(
                Problem::error("redis", reason)
                    .at(&self.place)
                    .fix("see that the server runs, and check `app.redis.url`, its `username` and its `password`"),
            );
        }
    }

    async fn close(&self) {
        lock(&self.connection).take();
    }

    fn indicators(&self) -> Indicators {
        Vec::from_iter(self.me.upgrade().map(|redis| ("redis".to_owned(), redis as _)))
    }

    fn replicate(&self, _: &Context, replication: &mut Replication) {
        replication.is_possible = true;
    }
}

#[async_trait]
impl Indicator for Redis {
    /// A script, since those are what all else needs, and a user may be denied them.
    async fn check(&self) -> Result<Map<String, Value>, String> {
        self.run::<()>(&script("return 1", &[])).await.map(|()| Map::new())
    }
}
