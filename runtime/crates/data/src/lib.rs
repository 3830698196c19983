//! SQL, key-value buckets and transactions, once a bean imports them, has the `sql` factory or is `transactional`.
//!
//! A `source` lends connections from its `pool`s, of `sqlite` or of `postgres`. A `transaction` keeps one, and
//! travels with the call, so that `imports`, `repository` and `keyvalue` all run their statements in it.

mod claims;
mod connection;
mod destination;
mod evictions;
mod imports;
mod json_path;
mod keyvalue;
mod migrations;
mod numeral;
mod observation;
mod own_table;
mod pool;
mod postgres;
mod repository;
mod secrets;
mod settings;
mod source;
mod sources;
mod sqlite;
mod statement;
mod transaction;
mod unknown_outcome;
mod value;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use async_trait::async_trait;
use indexmap::IndexMap;
pub use settings::{DataSettings, KeyValueSettings, MigrationSettings, SourceSettings};

use connection::Dialect;
use keyvalue::{KeyValue, Location, Placement};
use migrations::Migrator;
use repository::Query;
use source::DataSource;
use sources::Sources;
use transaction::Transactional;
use wasmboot_config::diagnostics::{BoxError, Place, Problem, Problems};
use wasmboot_config::environment::{Located, Properties};
use wasmboot_core::context::{
    Bean, Bootstrap, Context, Extensions, Indicators, Initializer, Occasion, Position, Reading, Replication, Round,
    Service, lock,
};
use wasmboot_core::plan::interfaces::{KEYVALUE, SQL, TRANSACTION};
use wasmboot_starters::redis::Redis;

const DEFAULT: &str = "default";

#[derive(Clone)]
pub struct Data(Arc<Shared>);

/// The settings that it is made from.
pub struct DataConfig<'a> {
    /// The manifest's.
    pub folder: &'a Path,
    pub data: &'a DataSettings,
    pub default: &'a SourceSettings,
    pub named: &'a IndexMap<String, SourceSettings>,
    pub migrations: &'a MigrationSettings,
    pub keyvalue: &'a KeyValueSettings,
    /// Whether `app.name` is set.
    pub is_named: bool,
    /// Whether the log is to say which databases are used.
    pub names_its_databases: bool,
}

struct Shared {
    sources: Arc<Sources>,
    migrations: MigrationSettings,
    buckets: Arc<Placement>,
    /// Whether its schedules could be taken for another application's.
    is_anonymous: bool,
    names_its_databases: bool,
    plans: Mutex<Plans>,
    /// Those that any bean needs.
    used: Mutex<IndexMap<String, Arc<DataSource>>>,
}

/// What the beans that are about to start need.
#[derive(Default)]
struct Plans {
    sources: IndexMap<String, Arc<DataSource>>,
    queries: Vec<Arc<Query>>,
    has_buckets: bool,
    claims: Option<Arc<DataSource>>,
    evictions: Option<Arc<DataSource>>,
}

impl Data {
    pub fn new(config: &DataConfig<'_>, redis: Option<Arc<Redis>>) -> Self {
        let DataConfig { folder, data, .. } = *config;
        let sources = Arc::new(Sources::new(folder, data, config.default, config.named));
        let stand_in = (data.temporary && redis.is_none())
            .then(|| DataSource::new("redis", &SourceSettings::default(), data, folder, std::iter::empty()))
            .and_then(Result::ok);
        let buckets = Placement {
            settings: config.keyvalue.clone(),
            sources: sources.clone(),
            redis,
            is_temporary: data.temporary,
            stand_in,
            backend: OnceLock::new(),
        };
        Self(Arc::new(Shared {
            sources,
            migrations: config.migrations.clone(),
            buckets: Arc::new(buckets),
            is_anonymous: !config.is_named && !data.temporary,
            names_its_databases: config.names_its_databases,
            plans: Mutex::default(),
            used: Mutex::default(),
        }))
    }

    fn find(&self, name: &str) -> Result<Arc<DataSource>, Problem> {
        self.0.sources.find(name)
    }

    /// Has a data source opened before the beans start.
    fn need(&self, name: &str, place: &Option<Place>) -> Result<Arc<DataSource>, Problem> {
        let source = self.find(name).map_err(|problem| problem.at(place))?;
        lock(&self.0.plans).sources.insert(name.to_owned(), source.clone());
        lock(&self.0.used).insert(name.to_owned(), source.clone());
        Ok(source)
    }

    fn need_named(&self, name: Option<&Located<String>>) -> Result<Arc<DataSource>, Problem> {
        name.map_or_else(|| self.need(DEFAULT, &None), |name| self.need(name, &name.place))
    }

    fn plan_imports(&self, bean: &Bean) -> Result<(), Problem> {
        for import in bean.host_imports() {
            if [SQL, TRANSACTION].contains(&import) {
                bean.definition
                    .grants
                    .data_sources()
                    .try_for_each(|name| self.need(name, &None).map(drop))?;
            } else if KEYVALUE.contains(&import) {
                lock(&self.0.plans).has_buckets = true;
                let needs_sql = match self.0.buckets.configured()? {
                    Some(location) => matches!(location, Location::Sql(_)),
                    // SQLite's file is made only if the buckets turn out not to be in Redis.
                    None => self.is_on_postgres(),
                };
                if needs_sql {
                    self.need_named(self.0.buckets.settings.datasource.as_ref())?;
                }
            }
        }
        Ok(())
    }

    /// Gives where the buckets are to be opened, if they are.
    async fn place_buckets(&self, occasion: Occasion) -> Result<Option<Location>, Problem> {
        let buckets = &self.0.buckets;
        if !lock(&self.0.plans).has_buckets || buckets.backend.get().is_some() {
            return Ok(None);
        }
        let home = match occasion {
            // Planning has reported what is wrong with the settings.
            Occasion::Check => buckets.configured().unwrap_or_default(),
            _ => Some(buckets.choose().await?),
        };
        if home.is_none() || home == Some(Location::default_source()) {
            self.need(DEFAULT, &None)?;
        }
        Ok(home.filter(|_| occasion != Occasion::Check))
    }

    async fn open_source(&self, source: &Arc<DataSource>, plans: &Plans, occasion: Occasion, problems: &mut Problems) {
        let Shared {
            sources, migrations, ..
        } = &*self.0;
        let folders = Vec::from_iter(sources.usable().map(|source| &source.migrations));
        let Some(scripts) = source.migrations.read(source.dialect, migrations, &folders, problems) else {
            return;
        };
        let has_claims = plans.claims.as_ref().is_some_and(|own| Arc::ptr_eq(own, source));
        // A schema has one history, so only one application can have migrations there.
        if has_claims && self.0.is_anonymous && scripts.is_empty() {
            return problems.push(claims::unnamed().at(&source.place));
        }
        // A check changes nothing, so it tries the migrations and the queries on an empty database.
        let target = match occasion {
            Occasion::Check if scripts.is_empty() && source.files().iter().any(|file| file.exists()) => None,
            Occasion::Check => source.rehearsal(),
            _ => Some(source.clone()),
        };
        let Some(target) = target else { return };
        if self.0.names_its_databases {
            tracing::info!("Using {target}");
        }
        let migrating = async {
            let settings = &sources.settings[&source.name];
            let logs = occasion != Occasion::Check;
            Migrator::new(&target, &scripts, migrations, settings, logs)?
                .run()
                .await
        };
        if problems.keep(migrating.await).is_none() {
            return;
        }
        if has_claims {
            problems.keep(claims::TABLE.open(&target).await);
        }
        if plans.evictions.as_ref().is_some_and(|own| Arc::ptr_eq(own, &target)) {
            problems.keep(evictions::open(&target).await);
        }
        for query in plans.queries.iter().filter(|query| Arc::ptr_eq(&query.source, source)) {
            query.check(&target, problems).await;
        }
    }
}

impl Initializer for Data {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        let data = Arc::new(self.clone());
        let keyvalue = Arc::new(KeyValue(self.0.buckets.clone()));
        extensions
            .host_interfaces
            .extend([SQL, TRANSACTION].map(|name| (name, data.clone() as _)));
        extensions
            .host_interfaces
            .extend(KEYVALUE.map(|name| (name, keyvalue.clone() as _)));
        extensions.factories.insert("sql".to_owned(), data.clone());
        extensions.services.push(data);
        Ok(())
    }
}

#[async_trait]
impl Service for Data {
    fn plan(&self, round: &mut Round<'_>) {
        for bean in round.beans {
            round.keep(bean, self.plan_imports(bean));
            round.problems.extend(repository::without_effect(bean));
        }
        for function in round.functions() {
            let Some(settings) = &function.settings.transactional else {
                continue;
            };
            let advice = self
                .need_named(settings.0.datasource.as_ref())
                .and_then(|source| Transactional::new(function, settings, source));
            if let Some(advice) = round.keep(function.bean, advice) {
                round.advise(
                    function.bean,
                    function.id,
                    Position::Transaction,
                    advice.to_string(),
                    Arc::new(advice),
                );
            }
        }
        for (name, source) in self.0.sources.all.iter().filter(|_| round.is_last) {
            if source.as_ref().map_or(true, |source| source.migrations.are_expected()) {
                round.problems.keep(self.need(name, &None));
            }
        }
    }

    async fn open(&self, occasion: Occasion, problems: &mut Problems) {
        let errors = problems.error_count();
        let home = problems.keep(self.place_buckets(occasion).await).flatten();
        let plans = std::mem::take(&mut *lock(&self.0.plans));
        for source in plans.sources.values() {
            self.open_source(source, &plans, occasion, problems).await;
        }
        if let Some(home) = home.filter(|_| problems.error_count() == errors) {
            problems.keep(self.0.buckets.open(&home).await);
        }
    }

    async fn close(&self) {
        for source in self.0.sources.usable().chain(&self.0.buckets.stand_in) {
            source.close().await;
        }
    }

    fn measure(&self, readings: &mut Vec<Reading>) {
        lock(&self.0.used).values().for_each(|source| source.measure(readings));
    }

    fn indicators(&self) -> Indicators {
        let used = lock(&self.0.used);
        let name = |source: &str| {
            if used.len() == 1 {
                "db".to_owned()
            } else {
                format!("db/{source}")
            }
        };
        used.values()
            .map(|source| (name(&source.name), source.clone() as _))
            .collect()
    }

    fn replicate(&self, _: &Context, replication: &mut Replication) {
        replication.is_possible |= self.is_on_postgres();
        for source in lock(&self.0.used)
            .values()
            .filter(|source| source.dialect == Dialect::Sqlite)
        {
            replication
                .local
                .push(format!("SQLite database for the data source `{}`", source.name));
        }
    }

    fn written_files(&self) -> Vec<PathBuf> {
        let mut files = Vec::from_iter(lock(&self.0.used).values().flat_map(|source| source.files()));
        // The default data source notes where the buckets are.
        if self.0.buckets.backend.get().is_some() {
            files.extend(self.find(DEFAULT).iter().flat_map(|source| source.files()));
        }
        files
    }
}
