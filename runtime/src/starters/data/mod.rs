//! SQL, key-value buckets and transactions, once a bean imports them, has the `sql` factory or is `transactional`.
//!
//! A `source` lends connections from its `pool`s, of `sqlite` or of `postgres`. A `transaction` keeps one, and
//! travels with the call, so that `imports`, `repository` and `keyvalue` all run their statements in it.

mod claims;
mod connection;
mod destination;
mod evictions;
mod imports;
mod keyvalue;
mod migrations;
mod numeral;
mod observation;
mod own_table;
mod pool;
mod postgres;
mod repository;
mod settings;
mod source;
mod sqlite;
mod statement;
mod transaction;
mod value;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use indexmap::IndexMap;
pub(crate) use settings::{DataSettings, KeyValueSettings, SourceSettings};

use crate::context::{
    Bean, Bootstrap, Context, Extensions, Indicators, Initializer, Occasion, Position, Reading, Replication, Round,
    Service, lock,
};
use crate::diagnostics::{BoxError, Place, Problem, Problems, nearest};
use crate::environment::{Located, Properties};
use crate::plan::interfaces::{KEYVALUE, SQL, TRANSACTION};
use crate::starters::redis::Redis;
use crate::tenancy;
use connection::Dialect;
use keyvalue::KeyValue;
use repository::Query;
use source::DataSource;
use transaction::Transactional;

const DEFAULT: &str = "default";
/// Beside its default one. Each takes descriptors and a cache.
const MOST_NAMED_BY_A_TENANT: usize = 7;

#[derive(Clone)]
pub(crate) struct Data(Arc<Shared>);

struct Shared {
    /// One whose settings are wrong is reported when a bean needs it.
    sources: IndexMap<String, Result<Arc<DataSource>, Problem>>,
    keyvalue: Option<Located<String>>,
    /// Set if the buckets are there.
    redis: Option<Arc<Redis>>,
    plans: Mutex<Plans>,
    /// Those that any bean needs.
    used: Mutex<IndexMap<String, Arc<DataSource>>>,
}

/// What the beans that are about to start need.
#[derive(Default)]
struct Plans {
    sources: IndexMap<String, Arc<DataSource>>,
    queries: Vec<Arc<Query>>,
    keyvalue: Option<Arc<DataSource>>,
    claims: Option<Arc<DataSource>>,
    evictions: Option<Arc<DataSource>>,
}

impl Data {
    pub fn new(
        folder: &Path,
        data: &DataSettings,
        default: &SourceSettings,
        named: &IndexMap<String, SourceSettings>,
        keyvalue: &KeyValueSettings,
        redis: Option<Arc<Redis>>,
    ) -> Self {
        let source = |name: &str, settings| {
            (
                name.to_owned(),
                DataSource::new(name, settings, data, folder, named.keys()),
            )
        };
        let mut sources = IndexMap::from([source(DEFAULT, default)]);
        let most = tenancy::current().map_or(usize::MAX, |_| MOST_NAMED_BY_A_TENANT);
        sources.extend(named.iter().take(most).map(|(name, settings)| source(name, settings)));
        if let Some((name, settings)) = named.get_index(most) {
            let problem = Problem::error(
                "refused",
                format!("a tenant may name at most {most} data sources, and `{name}` is one more"),
            );
            sources.insert(
                name.clone(),
                Err(problem.at(&settings.url.place).fix("keep more tables in one database")),
            );
        }
        if named.contains_key(DEFAULT) {
            let problem = Problem::error(
                "invalid-name",
                "`app.datasources` cannot have a data source called `default`",
            );
            sources[DEFAULT] = Err(problem.fix("put its keys in [app.datasource]"));
        }
        Self(Arc::new(Shared {
            sources,
            keyvalue: keyvalue.datasource.clone(),
            redis: redis.filter(|_| keyvalue.datasource.is_none()),
            plans: Mutex::default(),
            used: Mutex::default(),
        }))
    }

    fn find(&self, name: &str) -> Result<Arc<DataSource>, Problem> {
        self.0.sources.get(name).cloned().unwrap_or_else(|| {
            let fix = nearest(name, self.0.sources.keys().map(String::as_str)).map_or(
                format!("add the table [app.datasources.{name}], with its `url`"),
                |near| format!("did you mean `{near}`?"),
            );
            Err(Problem::error("no-such-datasource", format!("there is no data source `{name}`")).fix(fix))
        })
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
            } else if KEYVALUE.contains(&import) && self.0.redis.is_none() {
                let source = self.need_named(self.0.keyvalue.as_ref())?;
                lock(&self.0.plans).keyvalue = Some(source);
            }
        }
        Ok(())
    }
}

impl Initializer for Data {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        let (data, keyvalue) = (
            Arc::new(self.clone()),
            Arc::new(self.0.redis.clone().map_or_else(
                || KeyValue::InTable(self.find(self.0.keyvalue.as_ref().map_or(DEFAULT, |name| name)).ok()),
                KeyValue::InRedis,
            )),
        );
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
        for (name, source) in self.0.sources.iter().filter(|_| round.is_last) {
            if source.as_ref().map_or(true, |source| source.migrations.are_expected()) {
                round.problems.keep(self.need(name, &None));
            }
        }
    }

    async fn open(&self, occasion: Occasion, problems: &mut Problems) {
        let plans = std::mem::take(&mut *lock(&self.0.plans));
        for source in plans.sources.into_values() {
            let Some(scripts) = source.migrations.read(source.dialect, problems) else {
                continue;
            };
            // A check changes nothing, so it tries the migrations and the queries on an empty database.
            let target = match occasion {
                Occasion::Check if scripts.is_empty() && source.files().iter().any(|file| file.exists()) => None,
                Occasion::Check => source.rehearsal(),
                _ => Some(source.clone()),
            };
            let Some(target) = target else { continue };
            if problems
                .keep(migrations::apply(&target, &scripts, occasion != Occasion::Check).await)
                .is_none()
            {
                continue;
            }
            if plans.keyvalue.as_ref().is_some_and(|own| Arc::ptr_eq(own, &target)) {
                problems.keep(keyvalue::TABLE.open(&target).await);
            }
            if plans.claims.as_ref().is_some_and(|own| Arc::ptr_eq(own, &target)) {
                problems.keep(claims::TABLE.open(&target).await);
            }
            if plans.evictions.as_ref().is_some_and(|own| Arc::ptr_eq(own, &target)) {
                problems.keep(evictions::open(&target).await);
            }
            for query in plans.queries.iter().filter(|query| Arc::ptr_eq(&query.source, &source)) {
                query.check(&target, problems).await;
            }
        }
    }

    async fn close(&self) {
        for source in self.0.sources.values().flatten() {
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
        lock(&self.0.used).values().flat_map(|source| source.files()).collect()
    }
}
