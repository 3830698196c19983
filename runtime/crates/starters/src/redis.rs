//! The Redis server in which replicas share sessions, cached results and schedules, and perhaps buckets, once `app.redis.url` is set.

use std::fmt;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo, RedisError};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::breaker::Breaker;
use wasmboot_config::diagnostics::{Place, Problem, Problems};
use wasmboot_config::environment::{self, Located};
use wasmboot_core::context::{Context, Indicator, Indicators, Occasion, Replication, Service, lock};
use wasmboot_sandbox::install_tls_provider;

/// A connection that has been idle for longer is tried first, since a command that may have arrived cannot be repeated.
const TRUSTED_FOR: Duration = Duration::from_millis(250);

/// Of all the keys together. It rises with a change that earlier releases could not work with.
const FORMAT: &str = "1";

/// Takes this format, and gives that of the keys. It is a script, since those are what all else needs, and a user may be
/// denied them. Its write shows a replica up, but must not keep anyone from making room on a server that is full.
const GREETING: &str = "
local written = redis.pcall('set', KEYS[1], ARGV[1], 'nx')
if type(written) == 'table' and written.err and written.err:find('READONLY') then return written end
return redis.call('get', KEYS[1]) or ARGV[1]";

/// The name of an application that has none.
pub const DEFAULT_NAME: &str = "application";

/// For the start of a script: `now` is the server's time in microseconds.
pub const NOW: &str = "local time = redis.call('time') local now = time[1] * 1e6 + time[2]\n";

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct RedisSettings {
    /// `redis://host:6379/0`, or `rediss://` for TLS. Sessions, caches and the turns of schedules are then kept there.
    pub url: Located<String>,
    /// The user, in place of the URL's.
    pub username: Option<String>,
    /// The password, in place of the URL's.
    pub password: Option<String>,
    /// What every key begins with. The default is `app.name` and a colon. One of the two must be set.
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

pub struct Redis {
    me: Weak<Self>,
    client: Client,
    config: AsyncConnectionConfig,
    prefix: String,
    application: String,
    place: Option<Place>,
    /// All commands share one. It comes with the time of its latest answer.
    connection: Mutex<Option<(MultiplexedConnection, Instant)>>,
    breaker: Breaker<Trouble>,
}

wasmboot_config::threads::send_and_sync!(Redis: me client config prefix application place connection breaker);

pub fn script(source: &str, keys: &[&str]) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(source).arg(keys.len()).arg(keys);
    command
}

/// Why the server cannot be used.
#[derive(Clone)]
enum Trouble {
    /// With the format of its keys.
    Newer(String),
    Replica,
    Cluster,
    Loading,
    /// The connection is of no more use.
    Lost(String),
    /// It has refused one command.
    Refused(String),
}

impl From<RedisError> for Trouble {
    fn from(error: RedisError) -> Self {
        let text = error.to_string();
        match error.code() {
            // The second is from one that has lost its primary, and may not serve what it has.
            Some("READONLY" | "MASTERDOWN") => Self::Replica,
            // That is how Redis 6 reports it from a script.
            _ if text.contains("-READONLY") => Self::Replica,
            Some("CROSSSLOT" | "MOVED" | "CLUSTERDOWN") => Self::Cluster,
            Some("LOADING") => Self::Loading,
            _ if error.is_io_error() || error.is_timeout() || error.is_unrecoverable_error() => Self::Lost(text),
            _ => Self::Refused(text),
        }
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Newer(found) => write!(
                f,
                "its keys are of the format {found}, and this wasmboot reads {FORMAT}"
            ),
            Self::Replica => f.write_str("it is a read-only replica"),
            Self::Cluster => f.write_str("it is part of a cluster, which is not supported"),
            Self::Loading => f.write_str("it is still loading its data"),
            Self::Lost(text) | Self::Refused(text) => f.write_str(text),
        }
    }
}

fn accept_format(found: String) -> Result<(), Trouble> {
    if found == FORMAT {
        Ok(())
    } else {
        Err(Trouble::Newer(found))
    }
}

impl Redis {
    /// It touches nothing yet.
    pub fn new(settings: &RedisSettings, application: Option<&str>) -> Result<Option<Arc<Self>>, Problem> {
        if settings.url.is_empty() {
            return Ok(None);
        }
        let invalid = |error: RedisError| {
            Problem::error("invalid-value", format!("`app.redis.url` is not a Redis URL: {error}"))
                .at(&settings.url.place)
                .fix("write redis://host:6379, or rediss:// for TLS")
        };
        let info = settings.url.as_str().into_connection_info().map_err(invalid)?;
        if application.is_none() && settings.prefix.as_ref().is_none_or(String::is_empty) {
            let message = "the application has no `app.name`, so in Redis it would share its logins, caches and schedules with every other that has none";
            return Err(Problem::error("unnamed-application", message)
                .at(&settings.url.place)
                .note("one that has used this server without a name keeps its keys with app.redis.prefix = \"application:\"")
                .fix("set `app.name` to one that no other application on this server has"));
        }
        let application = application.unwrap_or(DEFAULT_NAME);
        let login = settings
            .username
            .iter()
            .filter(|name| !name.is_empty())
            .fold(info.redis_settings().clone(), |login, name| login.set_username(name));
        let login = settings
            .password
            .iter()
            .filter(|password| !password.is_empty())
            .fold(login, |login, password| login.set_password(password));
        // Without a password the client would not log in at all, and so act as the user `default`.
        let login = match (login.username(), login.password()) {
            (Some(_), None) => login.set_password(""),
            _ => login,
        };
        // All calls share a connection, and one's command must not wait until another's is acknowledged.
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let client = Client::open(info.set_redis_settings(login).set_tcp_settings(tcp)).map_err(invalid)?;
        let timeout = Some(settings.timeout.0).filter(|timeout| !timeout.is_zero());
        install_tls_provider();
        Ok(Some(Arc::new_cyclic(|me| Self {
            me: me.clone(),
            client,
            config: AsyncConnectionConfig::new()
                .set_connection_timeout(timeout)
                .set_response_timeout(timeout),
            prefix: settings.prefix.clone().unwrap_or_else(|| format!("{application}:")),
            application: application.to_owned(),
            place: settings.url.place.clone(),
            connection: Mutex::default(),
            breaker: Breaker::default(),
        })))
    }

    pub fn key(&self, rest: fmt::Arguments<'_>) -> String {
        format!("{}{rest}", self.prefix)
    }

    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// Those that the application has had if it ever ran without a prefix, or without a name.
    pub fn default_prefixes(&self) -> [String; 2] {
        [&self.application, DEFAULT_NAME].map(|name| format!("{name}:"))
    }

    /// Its address and database, without any secret.
    pub fn server(&self) -> String {
        let info = self.client.get_connection_info();
        format!("{}/{}", info.addr(), info.redis_settings().db())
    }

    /// For the start, which a server that cannot be used stops.
    pub async fn run_at_start<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Problem> {
        self.send(command).await.map_err(|trouble| self.unusable(&trouble))
    }

    pub async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, String> {
        self.send(command).await.map_err(|trouble| self.explain(&trouble))
    }

    async fn send<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Trouble> {
        let outcome = command.query_async(&mut self.connect().await?).await;
        let outcome = outcome.map_err(Trouble::from);
        let mut kept = lock(&self.connection);
        // After a failover, connecting again finds the new primary.
        kept.take_if(|_| !matches!(outcome, Ok(_) | Err(Trouble::Refused(_))));
        kept.iter_mut().for_each(|(_, answered)| *answered = Instant::now());
        outcome
    }

    /// Its second key is there for a cluster to refuse.
    fn greeting(&self) -> Cmd {
        let mut command = script(
            GREETING,
            &[&self.key(format_args!("format")), &self.key(format_args!("cache"))],
        );
        command.arg(FORMAT);
        command
    }

    async fn connect(&self) -> Result<MultiplexedConnection, Trouble> {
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
                            return Err(Trouble::from(error));
                        }
                    }
                }
            }
            let mut connection = self
                .client
                .get_multiplexed_async_connection_with_config(&self.config)
                .await?;
            accept_format(self.greeting().query_async(&mut connection).await?)?;
            Ok(lock(&self.connection)
                .get_or_insert((connection, Instant::now()))
                .0
                .clone())
        };
        self.breaker.attempt(connecting).await
    }

    fn unusable(&self, trouble: &Trouble) -> Problem {
        let (code, fix) = match trouble {
            Trouble::Newer(_) => (
                "newer-format",
                "install the wasmboot that wrote them, or a later one; or set another `app.redis.prefix`",
            ),
            Trouble::Replica | Trouble::Cluster => ("redis", "set `app.redis.url` to a primary that is in no cluster"),
            Trouble::Loading => ("redis", "start again once it answers `PING` with `PONG`"),
            Trouble::Lost(_) | Trouble::Refused(_) => (
                "redis",
                "see that the server runs, and check `app.redis.url`, its `username` and its `password`",
            ),
        };
        Problem::error(code, self.explain(trouble)).at(&self.place).fix(fix)
    }

    fn explain(&self, trouble: &Trouble) -> String {
        format!(
            "Redis at {} cannot be used: {trouble}",
            self.client.get_connection_info().addr()
        )
    }
}

#[async_trait]
impl Service for Redis {
    async fn open(&self, occasion: Occasion, problems: &mut Problems) {
        if occasion == Occasion::Start
            && let Err(trouble) = self.connect().await
        {
            problems.push(self.unusable(&trouble));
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
    async fn check(&self) -> Result<Map<String, Value>, String> {
        accept_format(self.run(&self.greeting()).await?).map_err(|trouble| {
            // All else is then refused as well, when it connects.
            lock(&self.connection).take();
            self.explain(&trouble)
        })?;
        Ok(Map::new())
    }
}
