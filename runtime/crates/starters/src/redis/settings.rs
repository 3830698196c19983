//! `[app.redis]`.

use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::{Duration, Located};

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct RedisSettings {
    /// `redis://host:6379/0`, or `rediss://` for TLS. Sessions, cached results and the claims of schedules are then stored there.
    pub url: Located<String>,
    /// The user, in place of the URL's.
    pub username: Option<String>,
    /// The password, in place of the URL's.
    pub password: Option<String>,
    /// The prefix of every key. The default is `app.name` and a colon. One of the two must be set.
    pub prefix: Option<String>,
    /// The time-out for connecting, and for each command. 0 is no limit.
    pub timeout: Duration,
}

impl Default for RedisSettings {
    fn default() -> Self {
        Self {
            url: Located::default(),
            username: None,
            password: None,
            prefix: None,
            timeout: Duration::seconds(2),
        }
    }
}
