//! An application's data sources, by name.

use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;

use super::DEFAULT;
use super::connection::Dialect;
use super::settings::{DataSettings, SourceSettings};
use super::source::DataSource;
use wasmboot_config::diagnostics::{Problem, nearest};
use wasmboot_config::tenancy;

/// Beside its default one. Each takes descriptors and a cache.
const MOST_NAMED_BY_A_TENANT: usize = 7;

pub(super) struct Sources {
    /// One whose settings are wrong is reported when a bean needs it.
    pub all: IndexMap<String, Result<Arc<DataSource>, Problem>>,
    pub settings: IndexMap<String, SourceSettings>,
}

impl Sources {
    pub fn new(
        folder: &Path,
        data: &DataSettings,
        default: &SourceSettings,
        named: &IndexMap<String, SourceSettings>,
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
        let mut settings = named.clone();
        settings.insert(DEFAULT.to_owned(), default.clone());
        Self { all: sources, settings }
    }

    pub fn find(&self, name: &str) -> Result<Arc<DataSource>, Problem> {
        self.all.get(name).cloned().unwrap_or_else(|| {
            let fix = nearest(name, self.all.keys().map(String::as_str)).map_or(
                format!("add the table [app.datasources.{name}], with its `url`"),
                |near| format!("did you mean `{near}`?"),
            );
            Err(Problem::error("no-such-datasource", format!("there is no data source `{name}`")).fix(fix))
        })
    }

    pub fn usable(&self) -> impl Iterator<Item = &Arc<DataSource>> {
        self.all.values().flatten()
    }
}

impl DataSource {
    /// Looking into a SQLite database that is not there would create it.
    pub(super) fn may_hold_data(&self) -> bool {
        self.dialect == Dialect::Postgres || self.files().iter().any(|file| file.exists())
    }
}
