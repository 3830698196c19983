//! A server's URL, and connecting to it.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use percent_encoding::percent_decode_str;
use tokio::task::JoinHandle;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Postgres;
use super::metered::Meter;
use super::tls::{self, Trust};
use crate::diagnostics::{Problem, io_reason};
use crate::environment::Located;
use crate::starters::data::connection::{Connection, Connector};
use crate::starters::data::settings::SourceSettings;
use crate::starters::data::value::{ErrorKind, SqlError};
use crate::tenancy;

pub(in crate::starters::data) struct Server {
    config: Config,
    tls: MakeRustlsConnect,
    /// A tenant's `value-size`. The URL is then the host's, and no message shows a part of it.
    value_size: Option<u64>,
}

impl Server {
    pub fn new(settings: &SourceSettings) -> Result<Self, Problem> {
        let value_size = tenancy::current().map(|tenancy| tenancy.bounds().value_size);
        let invalid = |reason: String| {
            if value_size.is_some() {
                return Problem::error("invalid-value", "the host's URL for this data source is not valid")
                    .fix("on the host, mend it in `tenants.datasources`, with signs in its password percent-encoded");
            }
            Problem::error("invalid-value", format!("this URL of PostgreSQL is not valid: {reason}"))
                .fix("write postgres://user@host:5432/database?sslmode=verify-full, and put a password with signs in it in `password`")
        };
        let url = settings.url.trim_start_matches("jdbc:");
        let (start, query) = url.split_once('?').unwrap_or((url, ""));
        // tokio-postgres does not know all of libpq's options for TLS.
        let (own, others): (Vec<_>, Vec<_>) = query
            .split('&')
            .partition(|pair| pair.starts_with("sslmode=") || pair.starts_with("sslrootcert="));
        let option = |name: &str| {
            own.iter()
                .rev()
                .find_map(|pair| Some(percent_decode_str(pair.strip_prefix(name)?).decode_utf8_lossy()))
        };
        let mut config: Config = format!("{start}?{}", others.join("&"))
            .parse()
            .map_err(|error: tokio_postgres::Error| invalid(SqlError::from(error).message))?;

        let roots = option("sslrootcert=");
        let usual = if roots.as_deref() == Some("system") {
            "verify-full"
        } else {
            "prefer"
        };
        let (mode, trust) = match option("sslmode=").as_deref().unwrap_or(usual) {
            "disable" => (SslMode::Disable, Trust::Anyone),
            "allow" | "prefer" => (
                SslMode::Prefer,
                if roots.is_some() { Trust::Issuer } else { Trust::Anyone },
            ),
            "require" if roots.is_none() => (SslMode::Require, Trust::Anyone),
            // Anyone can get a certificate from one of the system's issuers, so that alone proves nothing.
            "require" | "verify-ca" if roots.as_deref().is_some_and(|roots| roots != "system") => {
                (SslMode::Require, Trust::Issuer)
            }
            "require" | "verify-ca" | "verify-full" => (SslMode::Require, Trust::IssuerAndName),
            other => {
                return Err(invalid(format!(
                    "`{other}` is none of disable, prefer, require, verify-ca and verify-full"
                )));
            }
        };
        let roots = roots.filter(|roots| roots != "system").map(|path| {
            let path = Located {
                value: PathBuf::from(&*path),
                place: settings.url.place.clone(),
            };
            let Some(tenancy) = tenancy::current() else {
                return path.resolved();
            };
            let path = std::path::absolute(&path.value).unwrap_or(path.value);
            tenancy.fence.admit(path.clone());
            path
        });

        config.ssl_mode(mode);
        settings.username.as_ref().map(|name| config.user(name));
        settings.password.as_ref().map(|password| config.password(password));
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(invalid("it names no host".to_owned()));
        }
        if config.get_application_name().is_none() {
            config.application_name("wasmboot");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(Duration::from_secs(3));
        }
        // So that a machine that is gone without a word is noticed, also in the middle of a statement.
        if config.get_tcp_user_timeout().is_none() {
            config
                .tcp_user_timeout(Duration::from_secs(10))
                .keepalives_idle(Duration::from_secs(5))
                .keepalives_interval(Duration::from_secs(2));
        }
        Ok(Self {
            config,
            tls: tls::connector(trust, roots.as_deref())?,
            value_size,
        })
    }

    /// With the task that does the talking, whose error reaches whoever uses the client next.
    async fn open(&self, meter: Option<&Arc<Meter>>) -> Result<(Client, JoinHandle<()>), SqlError> {
        let Some(meter) = meter else {
            let (client, connection) = self.config.connect(self.tls.clone()).await?;
            return Ok((client, tenancy::spawn(async { _ = connection.await })));
        };
        let (socket, tls) = meter.connect(self.tls.clone()).await.map_err(|error| {
            ErrorKind::Unavailable.because(format!("error connecting to server: {}", io_reason(&error)))
        })?;
        let (client, connection) = self.config.connect_raw(socket, tls).await?;
        Ok((client, tenancy::spawn(async { _ = connection.await })))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PostgreSQL")?;
        if let Some(Host::Tcp(host)) = self.config.get_hosts().first().filter(|_| self.value_size.is_none()) {
            write!(f, " at {host}:{}", self.config.get_ports().first().unwrap_or(&5432))?;
        }
        Ok(())
    }
}

#[async_trait]
impl Connector for Server {
    async fn connect(&self) -> Result<Box<dyn Connection>, SqlError> {
        let unavailable = |error| ErrorKind::Unavailable.because(SqlError::from(error).message);
        // The driver's own time-out covers only the socket, and not a server that accepts and says nothing.
        let patience = self.config.get_connect_timeout().map_or(Duration::MAX, |each| {
            each.saturating_mul(self.config.get_hosts().len().max(1) as u32)
        });
        let meter = self.value_size.map(|size| Meter::new(&self.config, size));
        let connected = tokio::time::timeout(patience, self.open(meter.as_ref())).await;
        let (client, driver) = connected
            .map_err(|_| ErrorKind::Unavailable.because("the server did not answer within the `connect_timeout`"))?
            .map_err(|error| ErrorKind::Unavailable.because(error.message))?;
        // Statements are read for placeholders as the standard has strings, whatever the server's default is.
        let greeting = "select pg_backend_pid(), set_config('standard_conforming_strings', 'on', false)";
        let process: i32 = client
            .query_typed_one(greeting, &[])
            .await
            .and_then(|row| row.try_get(0))
            .map_err(unavailable)?;
        Ok(Box::new(Postgres {
            client,
            driver,
            tls: self.tls.clone(),
            meter,
            process: process.into(),
            prepared: Default::default(),
            is_in_transaction: false,
            has_mark: false,
            is_blank: false,
            is_soiled: false,
            is_busy: false,
            is_broken: false,
        }))
    }
}
