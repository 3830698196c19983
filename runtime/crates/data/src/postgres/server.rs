//! Connects to a PostgreSQL server.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::task::JoinHandle;
use tokio_postgres::config::{Host, TargetSessionAttrs};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Postgres;
use super::metered::Meter;
use super::session::Session;
use super::temporary::TemporaryDatabase;
use super::tls;
use super::url::{Url, UrlError};
use crate::connection::{Connection, Connector};
use crate::settings::SourceSettings;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::{Problem, io_reason};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;

/// A client, with the task that reads and writes its socket. That task's error reaches whoever uses the client next.
pub(super) type Opened = (Client, JoinHandle<()>);

pub(crate) struct Server {
    config: Config,
    tls: MakeRustlsConnect,
    policy: Arc<Policy>,
    /// Whether there is a pooler, if the URL says so.
    is_pooled: Option<bool>,
    temporary: Option<TemporaryDatabase>,
}

impl Server {
    pub fn new(settings: &SourceSettings, policy: &Arc<Policy>) -> Result<Self, Problem> {
        let invalid = |reason: UrlError| {
            if !policy.sees_host_details {
                return Problem::error("invalid-value", "the host's URL for this data source is not valid").fix(
                    "on the host, correct it in `tenants.datasources`, and percent-encode the symbols in its password",
                );
            }
            Problem::error("invalid-value", format!("this URL of PostgreSQL is not valid: {reason}"))
                .fix("write postgres://user@host:5432/database?sslmode=verify-full, and put a password with symbols in it in `password`")
        };
        let Url {
            mut config,
            trust,
            roots,
            is_pooled,
        } = Url::parse(&settings.url).map_err(invalid)?;
        let roots = roots.map(|path| {
            let path = Located {
                value: PathBuf::from(path),
                place: settings.url.place.clone(),
            };
            // A confined application has the URL from its host, which may name any file.
            let Some(confinement) = policy.confinement() else {
                return path.resolve(policy);
            };
            let path = std::path::absolute(&path.value).unwrap_or(path.value);
            confinement.allow_reading(path.clone());
            path
        });

        // `${DB_PASSWORD:}` yields an empty value, which counts as none.
        if let Some(name) = settings.username.as_ref().filter(|name| !name.is_empty()) {
            config.user(name);
        }
        if let Some(password) = settings.password.as_ref().filter(|password| !password.is_empty()) {
            config.password(password);
        }
        Ok(Self {
            config,
            tls: tls::connector(trust, roots.as_deref(), policy)?,
            policy: policy.clone(),
            is_pooled,
            temporary: None,
        })
    }

    pub fn password(&self) -> &[u8] {
        self.config.get_password().unwrap_or_default()
    }

    /// The first connection creates the database, and closing drops it.
    pub fn use_temporary_database(&mut self) {
        self.temporary = Some(TemporaryDatabase::new());
    }

    /// If the URL names several servers and no `target_session_attrs`, this tries the primary first and then any
    /// standby.
    async fn open_preferring_primary(&self, config: &Config, meter: Option<&Arc<Meter>>) -> Result<Opened, SqlError> {
        if self.has_several_servers() {
            let mut primary = config.clone();
            primary.target_session_attrs(TargetSessionAttrs::ReadWrite);
            if let Ok(opened) = self.open(&primary, meter).await {
                return Ok(opened);
            }
        }
        self.open(config, meter).await
    }

    async fn open(&self, config: &Config, meter: Option<&Arc<Meter>>) -> Result<Opened, SqlError> {
        // The driver's own time-out covers only the socket, and not a server that accepts the connection and never
        // answers.
        let timeout = config.get_connect_timeout().map_or(Duration::MAX, |each| {
            each.saturating_mul(config.get_hosts().len().max(1) as u32)
        });
        tokio::time::timeout(timeout, self.open_without_limit(config, meter))
            .await
            .map_err(|_| ErrorKind::Unavailable.because("the server did not answer within the `connect_timeout`"))?
    }

    async fn open_without_limit(&self, config: &Config, meter: Option<&Arc<Meter>>) -> Result<Opened, SqlError> {
        let Some(meter) = meter else {
            let (client, connection) = config.connect(self.tls.clone()).await?;
            return Ok((client, self.policy.spawn(async { _ = connection.await })));
        };
        let (socket, tls) = meter.connect(self.tls.clone()).await.map_err(|error| {
            ErrorKind::Unavailable.because(format!("error connecting to server: {}", io_reason(&error)))
        })?;
        let (client, connection) = config.connect_raw(socket, tls).await?;
        Ok((client, self.policy.spawn(async { _ = connection.await })))
    }

    /// Connects to the URL's own database, from which a temporary one is created and dropped.
    async fn connect_as_administrator(&self) -> Result<Client, SqlError> {
        Ok(self.open_preferring_primary(&self.config, None).await?.0)
    }

    async fn establish(&self) -> Result<Postgres, SqlError> {
        let mut config = self.config.clone();
        if let Some(temporary) = &self.temporary {
            temporary.create(self.connect_as_administrator()).await?;
            config.dbname(temporary.name());
        }
        let meter = self
            .policy
            .limits
            .max_value_size()
            .map(|size| Meter::new(&config, size));
        let opened = self.open_preferring_primary(&config, meter.as_ref()).await;
        let (client, driver) = match &self.temporary {
            Some(temporary) => temporary.enter(opened).await?,
            None => opened?,
        };
        let session = Session::begin(&client, &config, self.is_pooled).await?;
        let mut postgres = Postgres::new(client, driver, self.tls.clone(), meter, session, self.policy.clone());
        if let Some(temporary) = &self.temporary {
            postgres.temporary_database = Some(temporary.name().to_owned());
            temporary.ensure_schema(&mut postgres).await?;
        }
        Ok(postgres)
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.temporary.is_some() {
            f.write_str("a temporary database of ")?;
        }
        f.write_str("PostgreSQL")?;
        if !self.policy.sees_host_details {
            return Ok(());
        }
        let ports = self.config.get_ports();
        for (at, host) in self.config.get_hosts().iter().enumerate() {
            f.write_str(if at == 0 { " at " } else { "," })?;
            match host {
                Host::Tcp(name) => f.write_str(name)?,
                Host::Unix(folder) => write!(f, "{}", folder.display())?,
            }
            write!(f, ":{}", ports.get(at).or(ports.first()).unwrap_or(&5432))?;
        }
        match self.config.get_dbname().or(self.config.get_user()) {
            Some(database) if self.temporary.is_none() => write!(f, "/{database}"),
            _ => Ok(()),
        }
    }
}

#[async_trait]
impl Connector for Server {
    async fn connect(&self) -> Result<Box<dyn Connection>, SqlError> {
        match self.establish().await {
            Ok(postgres) => Ok(Box::new(postgres)),
            Err(error) => Err(ErrorKind::Unavailable.because(error.message)),
        }
    }

    /// A metered connection goes only to the first host.
    fn has_several_servers(&self) -> bool {
        self.config.get_hosts().len() > 1
            && self.config.get_target_session_attrs() == TargetSessionAttrs::Any
            && self.policy.limits.max_value_size().is_none()
    }

    async fn close(&self) {
        if let Some(temporary) = &self.temporary {
            temporary.remove(self.connect_as_administrator()).await;
        }
    }
}
