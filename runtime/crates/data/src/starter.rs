//! The starter: it finds out which data sources the beans need, and opens, migrates and closes those.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use parking_lot::Mutex;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_core::context::{Bean, Context, Function, Purpose};
use wasmboot_core::starter::{Declaration, Description, HostImport, OpenFor, Planning, Setup, Starter};
use wasmboot_starters::cache::EvictionLog;
use wasmboot_starters::redis::Redis;
use wasmboot_starters::scheduling::ClaimStore;
use wasmboot_starters::seed_store::{DataFolder, SeedStore};

use crate::connection::Dialect;
use crate::imports::SqlImports;
use crate::interfaces::{self, KEYVALUE, SQL, TRANSACTION};
use crate::keyvalue::{KeyValue, Location, Placement};
use crate::migrations::Migrator;
use crate::repository::{self, Query, SqlFactory};
use crate::services::{claims, evictions, seeds};
use crate::settings::{
    self, BeanSettings, DataTables, FunctionSettings, MigrationSettings, RuleSettings, SourceSettings,
};
use crate::source::DataSource;
use crate::sources::{DataSources, Pending};
use crate::transaction::{self, Transactional};
use crate::{DEFAULT, grants};

/// The starter for SQL, transactions and buckets.
pub struct Data {
    sources: Arc<DataSources>,
    factory: Arc<SqlFactory>,
    migrations: MigrationSettings,
    buckets: Arc<Placement>,
    /// Whether a bean that has been planned imports buckets.
    needs_buckets: Mutex<bool>,
    seed_store: Option<Arc<dyn SeedStore>>,
    folder: Arc<DataFolder>,
    /// Without a name, its schedules could be mistaken for another application's.
    is_anonymous: bool,
    logs_databases: bool,
}

#[async_trait]
impl Starter for Data {
    const NAME: &'static str = "data";
    type Settings = DataTables;
    type BeanSettings = BeanSettings;
    type FunctionSettings = FunctionSettings;

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<DataSources>(|data| Some(data.sources.clone()));
        declaration.provides::<dyn ClaimStore>(|data| claims::in_postgres(&data.sources));
        declaration.provides::<dyn EvictionLog>(|data| evictions::in_postgres(&data.sources));
        declaration.provides::<dyn SeedStore>(|data| data.seed_store.clone());
        declaration.provides::<DataFolder>(|data| Some(data.folder.clone()));
        declaration.rule_settings::<RuleSettings>();
        declaration.manifest_only_keys(&["datasource"]);
        declaration.implementing_keys(&["query"]);
        declaration
            .lint_functions(|function, problems| problems.extend(function.child("transactional").missing_units()));
        declaration.configure(settings::isolate_test);
        declaration.package(settings::list_files);
    }

    fn new(settings: &DataTables, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let application = setup.application;
        let policy = &application.environment.policy;
        let is_temporary = settings.data.temporary;
        let sources = Arc::new(DataSources::new(settings, application.folder, policy));

        let redis = setup.service::<Redis>();
        let redis_stand_in = if is_temporary && redis.is_none() {
            DataSource::new(
                "redis",
                &SourceSettings::default(),
                settings,
                application.folder,
                policy,
            )
            .ok()
        } else {
            None
        };
        let buckets = Arc::new(Placement {
            settings: settings.keyvalue.clone(),
            sources: sources.clone(),
            redis,
            is_temporary,
            stand_in: redis_stand_in,
            backend: OnceLock::new(),
        });

        let imports = Arc::new(SqlImports::new(sources.clone()));
        setup.host_interface(SQL, imports.clone());
        setup.host_interface(TRANSACTION, imports);
        let keyvalue = Arc::new(KeyValue::new(buckets.clone(), policy.clone()));
        for draft @ [store, ..] in KEYVALUE {
            for interface in draft {
                setup.host_interface(HostImport::unless_provided(interface, store), keyvalue.clone());
            }
        }
        let factory = Arc::new(SqlFactory::new(sources.clone()));
        setup.factory(repository::FACTORY, factory.clone());
        let measured = sources.clone();
        setup.metrics(move |readings| {
            for source in measured.required() {
                source.measure(readings);
            }
        });

        let folder = (!is_temporary).then(|| settings.data.folder_in(application.folder, policy));
        Some(Arc::new(Self {
            folder: Arc::new(DataFolder(folder)),
            seed_store: seeds::in_postgres(&sources, &application.settings.app.name),
            sources,
            factory,
            migrations: settings.migrations.clone(),
            buckets,
            needs_buckets: Mutex::new(false),
            is_anonymous: !application.settings.is_named && !is_temporary,
            logs_databases: application.purpose == Purpose::Run && !application.is_supervised,
        }))
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        for (bean, _) in plan.beans() {
            grants::check(bean, plan.problems);
            plan.ok_or_report(bean, self.plan_imports(bean));
            plan.problems.extend(repository::unused_key(bean));
        }
        for function in plan.functions() {
            if let Some(advice) = plan
                .ok_or_report(function.bean, self.transaction_advice(function))
                .flatten()
            {
                plan.advise(
                    function,
                    transaction::ADVICE_ORDER,
                    advice.to_string(),
                    Arc::new(advice),
                );
            }
        }
        if plan.is_last {
            self.sources.require_those_with_migrations(plan.problems);
            let required = self.sources.required();
            for source in &required {
                let name = match required.len() {
                    1 => "db".to_owned(),
                    _ => format!("db/{}", source.name),
                };
                plan.health_check(name, source.clone());
            }
        }
    }

    async fn open(&self, open_for: OpenFor, problems: &mut Problems) {
        let error_count = problems.error_count();
        let bucket_location = problems.capture(self.place_buckets(open_for).await).flatten();
        let pending = self.sources.take_pending();
        let queries = self.factory.take_unchecked();
        for source in pending.sources.values() {
            self.open_source(source, &pending, &queries, open_for, problems).await;
        }
        if let Some(location) = bucket_location.filter(|_| problems.error_count() == error_count) {
            problems.capture(self.buckets.open(&location).await);
        }
    }

    async fn close(&self) {
        for source in self.sources.usable().chain(&self.buckets.stand_in) {
            source.close().await;
        }
    }

    fn describe(&self, context: &Context, description: &mut Description) {
        description.has_shared_store |= self.sources.default_on_postgres().is_some();
        for source in self.sources.required() {
            description.written_files.extend(source.files());
            if source.dialect == Dialect::Sqlite {
                let state = format!("SQLite database for the data source `{}`", source.name);
                description.unshared_state.push(state);
            }
        }
        // The default data source records where the buckets are.
        if self.buckets.backend.get().is_some()
            && let Ok(source) = self.sources.find(DEFAULT)
        {
            description.written_files.extend(source.files());
        }
        for bean in context.beans() {
            description.bean_details.extend(grants::describe(bean));
        }
    }
}

impl Data {
    fn plan_imports(&self, bean: &Bean) -> Result<(), Problem> {
        for import in bean.host_imports() {
            if import == SQL || import == TRANSACTION {
                for name in bean.definition.grants.data_sources() {
                    self.sources.require(name)?;
                }
            } else if interfaces::is_keyvalue(import) {
                *self.needs_buckets.lock() = true;
                let needs_sql = match self.buckets.configured()? {
                    Some(location) => matches!(location, Location::Sql(_)),
                    // SQLite's file is created only if the buckets turn out not to be in Redis.
                    None => self.sources.default_on_postgres().is_some(),
                };
                if needs_sql {
                    self.sources
                        .require_or_default(self.buckets.settings.datasource.as_ref())?;
                }
            }
        }
        Ok(())
    }

    fn transaction_advice(&self, function: Function<'_, FunctionSettings>) -> Result<Option<Transactional>, Problem> {
        let Some(settings) = transaction::settings_of(function) else {
            return Ok(None);
        };
        let source = self.sources.require_or_default(settings.datasource.as_ref())?;
        Transactional::new(function, settings, source).map(Some)
    }

    /// Returns where to open the buckets, or `None` if they are open already or are not needed.
    async fn place_buckets(&self, open_for: OpenFor) -> Result<Option<Location>, Problem> {
        let needs_buckets = std::mem::take(&mut *self.needs_buckets.lock());
        if !needs_buckets || self.buckets.backend.get().is_some() {
            return Ok(None);
        }
        let location = match open_for {
            // Planning has reported what is wrong with the settings.
            OpenFor::Check => self.buckets.configured().unwrap_or_default(),
            _ => Some(self.buckets.choose().await?),
        };
        if location.is_none() || location == Some(Location::default_source()) {
            self.sources.require(DEFAULT)?;
        }
        Ok(location.filter(|_| open_for != OpenFor::Check))
    }

    /// Migrates a data source, creates wasmboot's own tables in it, and checks its repositories' queries.
    async fn open_source(
        &self,
        source: &Arc<DataSource>,
        pending: &Pending,
        queries: &[Arc<Query>],
        open_for: OpenFor,
        problems: &mut Problems,
    ) {
        let folders = Vec::from_iter(self.sources.usable().map(|source| &source.migrations));
        let Some(scripts) = source
            .migrations
            .read(source.dialect, &self.migrations, &folders, problems)
        else {
            return;
        };
        let holds_claims = pending.needs_claims && source.name == DEFAULT;
        // A schema has one history of migrations, so an application that has migrations is alone in it.
        if holds_claims && self.is_anonymous && scripts.is_empty() {
            problems.push(claims::unnamed_application().at(&source.place));
            return;
        }
        // A check changes nothing, so it tries the migrations and the queries on an empty database.
        let target = match open_for {
            OpenFor::Check if scripts.is_empty() && source.files().iter().any(|file| file.exists()) => None,
            OpenFor::Check => source.empty_database(),
            _ => Some(source.clone()),
        };
        let Some(target) = target else { return };
        if self.logs_databases {
            tracing::info!("Using {target}");
        }
        let settings = self.sources.settings_of(source);
        let migrator = Migrator::new(
            &target,
            &scripts,
            &self.migrations,
            settings,
            open_for != OpenFor::Check,
        );
        let Some(migrator) = problems.capture(migrator) else {
            return;
        };
        if problems.capture(migrator.run().await).is_none() {
            return;
        }
        if holds_claims {
            problems.capture(claims::TABLE.open(&target).await);
        }
        if pending.eviction_source.as_ref() == Some(&source.name) {
            problems.capture(evictions::open(&target).await);
        }
        for query in queries.iter().filter(|query| Arc::ptr_eq(&query.source, source)) {
            query.check(&target, problems).await;
        }
    }
}
