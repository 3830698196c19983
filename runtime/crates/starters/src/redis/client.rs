//! The application's one connection to Redis, which is opened again whenever it is lost.

use std::fmt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo};

use super::error::{Cause, RedisError};
use super::settings::RedisSettings;
use crate::breaker::CircuitBreaker;
use wasmboot_config::Opaque;
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_core::application::DEFAULT_NAME;
use wasmboot_sandbox::install_tls_provider;

/// A connection that has been idle for longer is pinged before it is used. A command cannot simply be sent again after
/// an error, because the server may have run it.
const MAX_IDLE_WITHOUT_PING: Duration = Duration::from_millis(250);

/// The version of the layout of all keys. It is raised by any change that earlier releases could not work with.
pub(super) const KEY_FORMAT: &str = "1";

/// Stores `ARGV[1]` as the format of the keys unless there is one, and returns the stored format.
///
/// It is a script because everything else needs scripts, and the Redis user may be denied them. Its write reveals a
/// read-only replica. Other errors of the write are ignored, so that a client can still free memory on a full server.
const HANDSHAKE: &str = "
local written = redis.pcall('set', KEYS[1], ARGV[1], 'nx')
if type(written) == 'table' and written.err and written.err:find('READONLY') then return written end
return redis.call('get', KEYS[1]) or ARGV[1]";

/// The service through which other starters use Redis. It exists only if `app.redis.url` is set.
pub struct Redis {
    client: Opaque<Client>,
    config: Opaque<AsyncConnectionConfig>,
    prefix: String,
    application: String,
    /// Where `app.redis.url` is set.
    place: Option<Place>,
    /// All commands share one connection.
    connection: Opaque<Mutex<Option<OpenConnection>>>,
    breaker: CircuitBreaker<Cause>,
}

#[derive(Clone)]
struct OpenConnection {
    inner: MultiplexedConnection,
    last_reply: Instant,
}

/// Returns the command that runs a Lua script on `keys`. The caller appends the script's arguments.
pub fn script(source: &str, keys: &[&str]) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(source).arg(keys.len()).arg(keys);
    command
}

impl Redis {
    /// A prelude for scripts, which sets `now` to the server's time in microseconds.
    pub const LUA_NOW: &str = "local time = redis.call('time') local now = time[1] * 1e6 + time[2]\n";

    /// Checks the settings, without connecting. `application` is `app.name`, if that is set.
    pub(super) fn from_settings(settings: &RedisSettings, application: Option<&str>) -> Result<Self, Problem> {
        let client = open_client(settings).map_err(|error| {
            Problem::error("invalid-value", format!("`app.redis.url` is not a Redis URL: {error}"))
                .at(&settings.url.place)
                .fix("write redis://host:6379, or rediss:// for TLS")
        })?;
        if application.is_none() && non_empty(&settings.prefix).is_none() {
            let message = "the application has no `app.name`, so in Redis it would share its logins, caches and schedules with every other that has none";
            return Err(Problem::error("unnamed-application", message)
                .at(&settings.url.place)
                .note("one that has used this server without a name keeps its keys with app.redis.prefix = \"application:\"")
                .fix("set `app.name` to one that no other application on this server has"));
        }
        let application = application.unwrap_or(DEFAULT_NAME);
        let timeout = Some(settings.timeout.0).filter(|timeout| !timeout.is_zero());
        install_tls_provider();
        Ok(Self {
            client: Opaque::new(client),
            config: Opaque::new(
                AsyncConnectionConfig::new()
                    .set_connection_timeout(timeout)
                    .set_response_timeout(timeout),
            ),
            prefix: settings.prefix.clone().unwrap_or_else(|| format!("{application}:")),
            application: application.to_owned(),
            place: settings.url.place.clone(),
            connection: Opaque::default(),
            breaker: CircuitBreaker::default(),
        })
    }

    /// Returns `name` with the application's prefix.
    pub fn key(&self, name: fmt::Arguments<'_>) -> String {
        format!("{}{name}", self.prefix)
    }

    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// The prefixes that the application would have used if it ever ran without `app.redis.prefix`, or without a name.
    pub fn default_prefixes(&self) -> [String; 2] {
        [&self.application, DEFAULT_NAME].map(|name| format!("{name}:"))
    }

    /// The server's address and the database's number, without any credentials.
    pub fn server(&self) -> String {
        let info = self.client.get_connection_info();
        format!("{}/{}", info.addr(), info.redis_settings().db())
    }

    /// Sends a command, connecting first if necessary.
    pub async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, RedisError> {
        let mut connection = self.connect().await.map_err(|cause| self.error(cause))?;
        let result = command.query_async(&mut connection).await.map_err(Cause::from);
        if matches!(result, Ok(_) | Err(Cause::Rejected(_))) {
            if let Some(open) = &mut *self.connection.lock() {
                open.last_reply = Instant::now();
            }
        } else {
            // After a failover, a new connection finds the new primary.
            self.disconnect();
        }
        result.map_err(|cause| self.error(cause))
    }

    /// Like [`run`](Self::run), with the error as a problem that stops the start.
    pub async fn run_at_start<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Problem> {
        let result = self.run(command).await;
        result.map_err(|error| error.to_problem().at(&self.place))
    }

    pub(super) async fn connect_at_start(&self) -> Result<(), Problem> {
        match self.connect().await {
            Ok(_) => Ok(()),
            Err(cause) => Err(self.error(cause).to_problem().at(&self.place)),
        }
    }

    pub(super) fn disconnect(&self) {
        self.connection.lock().take();
    }

    /// Checks that the server answers, accepts writes, and still holds keys of this release's format.
    pub(super) async fn check_health(&self) -> Result<(), RedisError> {
        let format = self.run(&self.handshake()).await?;
        check_format(format).map_err(|cause| {
            // Every other command then fails too, at the handshake of its new connection.
            self.disconnect();
            self.error(cause)
        })
    }

    /// The script never uses its second key. That key makes a cluster reject the command, as `CROSSSLOT`.
    fn handshake(&self) -> Cmd {
        let format_key = self.key(format_args!("format"));
        let second_key = self.key(format_args!("cache"));
        let mut command = script(HANDSHAKE, &[&format_key, &second_key]);
        command.arg(KEY_FORMAT);
        command
    }

    async fn connect(&self) -> Result<MultiplexedConnection, Cause> {
        let open = self.connection.lock().clone();
        match open {
            Some(open) if open.last_reply.elapsed() < MAX_IDLE_WITHOUT_PING => Ok(open.inner),
            idle => self.breaker.attempt(self.ping_or_reconnect(idle)).await,
        }
    }

    async fn ping_or_reconnect(&self, idle: Option<OpenConnection>) -> Result<MultiplexedConnection, Cause> {
        if let Some(mut idle) = idle {
            let Err(error) = redis::cmd("PING").exec_async(&mut idle.inner).await else {
                return Ok(idle.inner);
            };
            self.disconnect();
            // Connecting again after a time-out would double the caller's wait.
            if error.is_timeout() {
                return Err(error.into());
            }
        }
        let connecting = self.client.get_multiplexed_async_connection_with_config(&self.config);
        let mut inner = connecting.await?;
        check_format(self.handshake().query_async(&mut inner).await?)?;
        // If another call has connected in the meantime, its connection is used.
        let mut connection = self.connection.lock();
        let open = connection.get_or_insert(OpenConnection {
            inner,
            last_reply: Instant::now(),
        });
        Ok(open.inner.clone())
    }

    fn error(&self, cause: Cause) -> RedisError {
        RedisError {
            address: self.client.get_connection_info().addr().to_string(),
            cause,
        }
    }
}

fn open_client(settings: &RedisSettings) -> redis::RedisResult<Client> {
    let info = settings.url.as_str().into_connection_info()?;
    let mut login = info.redis_settings().clone();
    if let Some(username) = non_empty(&settings.username) {
        login = login.set_username(username);
    }
    if let Some(password) = non_empty(&settings.password) {
        login = login.set_password(password);
    }
    // Without a password the client would not log in at all, and would act as the user `default`.
    if login.username().is_some() && login.password().is_none() {
        login = login.set_password("");
    }
    // All calls share one connection, so a command must not wait until the previous one is acknowledged.
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    Client::open(info.set_redis_settings(login).set_tcp_settings(tcp))
}

fn non_empty(value: &Option<String>) -> Option<&str> {
    value.as_deref().filter(|value| !value.is_empty())
}

fn check_format(stored: String) -> Result<(), Cause> {
    if stored == KEY_FORMAT {
        Ok(())
    } else {
        Err(Cause::NewerFormat(stored))
    }
}
