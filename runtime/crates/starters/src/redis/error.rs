//! Why a Redis command failed, and what the user can do about it.

use wasmboot_config::diagnostics::Problem;

use super::client::KEY_FORMAT;

/// A command that failed.
#[derive(Debug, Clone, thiserror::Error)]
#[error("Redis at {address} cannot be used: {cause}")]
pub struct RedisError {
    pub(super) address: String,
    pub(super) cause: Cause,
}

#[derive(Debug, Clone, thiserror::Error)]
pub(super) enum Cause {
    #[error("its keys are of the format {0}, and this wasmboot reads {KEY_FORMAT}")]
    NewerFormat(String),
    #[error("it is a read-only replica")]
    Replica,
    #[error("it is part of a cluster, which is not supported")]
    Cluster,
    #[error("it is still loading its data")]
    Loading,
    #[error("{0}")]
    ConnectionLost(String),
    /// The server rejected one command. The connection is still usable.
    #[error("{0}")]
    Rejected(String),
}

impl From<redis::RedisError> for Cause {
    fn from(error: redis::RedisError) -> Self {
        let text = error.to_string();
        match error.code() {
            // `MASTERDOWN` comes from a replica that has lost its primary and may not serve stale data.
            Some("READONLY" | "MASTERDOWN") => Self::Replica,
            // Redis 6 reports it this way from within a script.
            _ if text.contains("-READONLY") => Self::Replica,
            Some("CROSSSLOT" | "MOVED" | "CLUSTERDOWN") => Self::Cluster,
            Some("LOADING") => Self::Loading,
            _ if error.is_io_error() || error.is_timeout() || error.is_unrecoverable_error() => {
                Self::ConnectionLost(text)
            }
            _ => Self::Rejected(text),
        }
    }
}

impl RedisError {
    pub(super) fn to_problem(&self) -> Problem {
        let (code, fix) = match self.cause {
            Cause::NewerFormat(_) => (
                "newer-format",
                "install the wasmboot that wrote them, or a later one; or set another `app.redis.prefix`",
            ),
            Cause::Replica | Cause::Cluster => ("redis", "set `app.redis.url` to a primary that is in no cluster"),
            Cause::Loading => ("redis", "start again once it answers `PING` with `PONG`"),
            Cause::ConnectionLost(_) | Cause::Rejected(_) => (
                "redis",
                "see that the server runs, and check `app.redis.url`, its `username` and its `password`",
            ),
        };
        Problem::error(code, self.to_string()).fix(fix)
    }
}

impl From<RedisError> for String {
    fn from(error: RedisError) -> Self {
        error.to_string()
    }
}
