//! A server, and connecting to it.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::task::JoinHandle;
use tokio_postgres::config::Host;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Postgres;
use super::metered::Meter;
use super::tls;
use super::url::Url;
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
    /// The name of its temporary schema, and whether that is there.
    schema: Option<(String, tokio::sync::Mutex<bool>)>,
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
        let Url {
            mut config,
            trust,
            roots,
        } = Url::parse(&settings.url).map_err(invalid)?;
        let roots = roots.map(|path| {
            let path = Located {
                value: PathBuf::from(path),
                place: settings.url.place.clone(),
            };
            let Some(tenancy) = tenancy::current() else {
                return path.resolved();
            };
            let path = std::path::absolute(&path.value).unwrap_or(path.value);
            tenancy.fence.admit(path.clone());
            path
        });

        // An empty one is what `${DB_PASSWORD:}` gives.
        if let Some(name) = settings.username.as_ref().filter(|name| !name.is_empty()) {
            config.user(name);
        }
        if let Some(password) = settings.password.as_ref().filter(|password| !password.is_empty()) {
            config.password(password);
        }
        Ok(Self {
            config,
            tls: tls::connector(trust, roots.as_deref())?,
            value_size,
            schema: None,
        })
    }

    /// The first connection makes it, and closing drops it.
    pub fn use_a_temporary_schema(&mut self) {
        let name = format!("wasmboot_temporary_{:016x}", fastrand::u64(..));
        let options = format!(
            "{} -c search_path={name}",
            self.config.get_options().unwrap_or_default()
        );
        self.config.options(options.trim_start());
        self.schema = Some((name, false.into()));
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
        if let Some((name, exists)) = &self.schema
            && let mut exists = exists.lock().await
            && !*exists
        {
            client
                .batch_execute(&format!("create schema {name}"))
                .await
                .map_err(unavailable)?;
            *exists = true;
        }
        Ok(Box::new(Postgres {
            client,
            driver,
            tls: self.tls.clone(),
            meter,
            process: process.into(),
            prepared: Default::default(),
            is_in_transaction: false,
            has_mark: false,
            blank: None,
            is_soiled: false,
            is_busy: false,
            is_broken: false,
        }))
    }

    async fn close(&self) {
        let Some((name, exists)) = &self.schema else { return };
        if std::mem::take(&mut *exists.lock().await) {
            let dropping = async {
                Ok::<_, SqlError>(
                    self.open(None)
                        .await?
                        .0
                        .batch_execute(&format!("drop schema {name} cascade"))
                        .await?,
                )
            };
            if !matches!(
                tokio::time::timeout(Duration::from_secs(10), dropping).await,
                Ok(Ok(()))
            ) {
                tracing::warn!("The temporary schema {name} could not be dropped from {self}");
            }
        }
    }
}
