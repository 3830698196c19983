//! Connects to a PostgreSQL server, and holds what all connections to it share.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::client::Client;
use super::errors::NO_ROOM;
use super::pace::RoundTrip;
use super::pipeline::Pipeline;
use super::plan::Plans;
use super::session::Session;
use super::temporary::TemporaryDatabase;
use super::url::{Url, UrlError};
use super::{Postgres, stream, tls};
use crate::connection::{Connection, Connector};
use crate::settings::SourceSettings;
use crate::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;

pub(crate) struct Server {
    config: Config,
    tls: MakeRustlsConnect,
    pub(super) policy: Arc<Policy>,
    /// Whether there is a pooler, if the URL says so.
    is_pooled: Option<bool>,
    pub(super) temporary: Option<TemporaryDatabase>,
    pub(super) plans: Plans,
    pub(super) round_trip: RoundTrip,
    pub(super) pipeline: Pipeline,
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
            plans: Plans::default(),
            round_trip: RoundTrip::default(),
            pipeline: Pipeline::default(),
        })
    }

    pub fn password(&self) -> &[u8] {
        self.config.get_password().unwrap_or_default()
    }

    /// The first connection creates the database, and closing drops it.
    pub fn use_temporary_database(&mut self) {
        self.temporary = Some(TemporaryDatabase::new());
    }

    pub(super) fn prefers_the_primary(&self) -> bool {
        self.config.get_hosts().len() > 1 && self.config.get_target_session_attrs() == TargetSessionAttrs::Any
    }

    /// If the URL names several servers and no `target_session_attrs`, this tries the primary first and then any
    /// standby.
    async fn open(&self, config: &Config) -> Result<Client, SqlError> {
        if self.prefers_the_primary()
            && let Ok(client) = self.open_any_host(config, TargetSessionAttrs::ReadWrite).await
        {
            return Ok(client);
        }
        self.open_any_host(config, config.get_target_session_attrs()).await
    }

    async fn open_any_host(&self, config: &Config, wanted: TargetSessionAttrs) -> Result<Client, SqlError> {
        let mut hosts = Vec::from_iter(0..config.get_hosts().len());
        if config.get_load_balance_hosts() == LoadBalanceHosts::Random {
            fastrand::shuffle(&mut hosts);
        }
        let timeout = config.get_connect_timeout().copied().unwrap_or(Duration::MAX);
        let mut error = ErrorKind::Unavailable.because("the URL names no host");
        for host in hosts {
            error = match tokio::time::timeout(timeout, self.open_host(config, host, wanted)).await {
                Ok(Ok(client)) => return Ok(client),
                Ok(Err(error)) => error,
                Err(_) => ErrorKind::Unavailable.because("the server did not answer within the `connect_timeout`"),
            };
        }
        Err(error)
    }

    async fn open_host(&self, config: &Config, host: usize, wanted: TargetSessionAttrs) -> Result<Client, SqlError> {
        let (stream, canceller) = stream::log_in(config, &self.tls, host).await?;
        let mut client = Client::new(stream, canceller);
        let (needed, refusal) = match wanted {
            TargetSessionAttrs::ReadWrite => ("off", "error connecting to server: database does not allow writes"),
            TargetSessionAttrs::ReadOnly => ("on", "error connecting to server: database is not read only"),
            _ => return Ok(client),
        };
        if client.query_row("show transaction_read_only").await? != [needed] {
            return Err(ErrorKind::Unavailable.because(refusal));
        }
        Ok(client)
    }

    pub(super) async fn establish(self: &Arc<Self>) -> Result<Postgres, SqlError> {
        let mut config = self.config.clone();
        let mut client = match &self.temporary {
            Some(temporary) => {
                temporary.create(self.open(&self.config)).await?;
                config.dbname(temporary.name());
                temporary.enter(self.open(&config).await).await?
            }
            None => self.open(&config).await?,
        };
        let session = Session::begin(&mut client, &config, self.is_pooled).await?;
        if !session.is_pooled && !self.round_trip.is_known() {
            let began = Instant::now();
            client.ping().await?;
            self.round_trip.note(began.elapsed());
        }
        let mut postgres = Postgres::new(self.clone(), client, session);
        if let Some(temporary) = &self.temporary {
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
        for (at, host) in self.config.get_hosts().iter().enumerate() {
            f.write_str(if at == 0 { " at " } else { "," })?;
            match host {
                Host::Tcp(name) => f.write_str(name)?,
                Host::Unix(folder) => write!(f, "{}", folder.display())?,
            }
            write!(f, ":{}", stream::port_of(&self.config, at))?;
        }
        match self.config.get_dbname().or(self.config.get_user()) {
            Some(database) if self.temporary.is_none() => write!(f, "/{database}"),
            _ => Ok(()),
        }
    }
}

#[async_trait]
impl Connector for Arc<Server> {
    async fn connect(&self) -> Result<Box<dyn Connection>, SqlError> {
        match self.establish().await {
            Ok(postgres) => Ok(Box::new(postgres)),
            Err(error) => Err(ErrorKind::Unavailable.because(error.message)),
        }
    }

    /// A server that has no room for another connection is busy too, and not down.
    async fn probe(&self) -> Result<(), SqlError> {
        match self.open(&self.config).await {
            Ok(mut client) => {
                client.close().await;
                Ok(())
            }
            Err(error) if error.message.starts_with(NO_ROOM) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn has_several_servers(&self) -> bool {
        self.prefers_the_primary()
    }

    async fn close(&self) {
        if let Some(temporary) = &self.temporary {
            temporary.remove(self.open(&self.config)).await;
        }
    }
}
