//! An application's data sources by name, and which of them it needs.

use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::Mutex;
use wasmboot_config::diagnostics::{Problem, Problems, nearest};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;

use crate::DEFAULT;
use crate::connection::Dialect;
use crate::settings::{DataTables, SourceSettings};
use crate::source::DataSource;

/// The service through which a starter reaches a database.
pub struct DataSources {
    /// A data source with invalid settings is reported only when something needs it.
    all: IndexMap<String, Result<Arc<DataSource>, Problem>>,
    settings: DataTables,
    required: Mutex<IndexMap<String, Arc<DataSource>>>,
    pub(crate) pending: Mutex<Pending>,
}

/// What has been required since the data sources were last opened.
#[derive(Default)]
pub(crate) struct Pending {
    pub sources: IndexMap<String, Arc<DataSource>>,
    /// Whether the default data source needs the table for schedules.
    pub needs_claims: bool,
    /// The name of the data source that needs the table for evictions.
    pub eviction_source: Option<String>,
}

impl DataSources {
    /// `folder` is the manifest's.
    pub(crate) fn new(settings: &DataTables, folder: &Path, policy: &Arc<Policy>) -> Self {
        let mut all = IndexMap::new();
        let default = DataSource::new(DEFAULT, &settings.datasource, settings, folder, policy);
        all.insert(DEFAULT.to_owned(), default);
        let max = policy.caps.named_data_sources;
        for (name, own) in settings.datasources.iter().take(max) {
            all.insert(name.clone(), DataSource::new(name, own, settings, folder, policy));
        }
        if let Some((name, own)) = settings.datasources.get_index(max) {
            let message = format!("a tenant may name at most {max} data sources, and `{name}` is one more");
            let problem = Problem::error("refused", message).at(&own.url.place);
            all.insert(name.clone(), Err(problem.fix("keep more tables in one database")));
        }
        if settings.datasources.contains_key(DEFAULT) {
            let message = "`app.datasources` cannot have a data source called `default`";
            all[DEFAULT] = Err(Problem::error("invalid-name", message).fix("put its keys in [app.datasource]"));
        }
        Self {
            all,
            settings: settings.clone(),
            required: Mutex::default(),
            pending: Mutex::default(),
        }
    }

    /// Returns a data source, and has it opened and migrated before the beans start. Call it while planning.
    pub fn require(&self, name: &str) -> Result<Arc<DataSource>, Problem> {
        let source = self.find(name)?;
        self.pending.lock().sources.insert(name.to_owned(), source.clone());
        self.required.lock().insert(name.to_owned(), source.clone());
        Ok(source)
    }

    /// Requires the data source that a setting names, or else the default one.
    pub fn require_or_default(&self, name: Option<&Located<String>>) -> Result<Arc<DataSource>, Problem> {
        match name {
            Some(name) => self.require(name).map_err(|problem| problem.at(&name.place)),
            None => self.require(DEFAULT),
        }
    }

    /// Migrations are applied, and invalid settings reported, even if no bean needs the data source.
    pub(crate) fn require_those_with_migrations(&self, problems: &mut Problems) {
        for (name, source) in &self.all {
            if source.as_ref().map_or(true, |source| source.migrations.are_expected()) {
                problems.capture(self.require(name));
            }
        }
    }

    pub(crate) fn required(&self) -> Vec<Arc<DataSource>> {
        self.required.lock().values().cloned().collect()
    }

    pub(crate) fn take_pending(&self) -> Pending {
        std::mem::take(&mut self.pending.lock())
    }

    pub(crate) fn find(&self, name: &str) -> Result<Arc<DataSource>, Problem> {
        if let Some(source) = self.all.get(name) {
            return source.clone();
        }
        let fix = match nearest(name, self.all.keys().map(String::as_str)) {
            Some(similar) => format!("did you mean `{similar}`?"),
            None => format!("add the table [app.datasources.{name}], with its `url`"),
        };
        Err(Problem::error("no-such-datasource", format!("there is no data source `{name}`")).fix(fix))
    }

    /// Returns the data sources whose settings are valid.
    pub(crate) fn usable(&self) -> impl Iterator<Item = &Arc<DataSource>> {
        self.all.values().flatten()
    }

    pub(crate) fn default_on_postgres(&self) -> Option<Arc<DataSource>> {
        self.find(DEFAULT)
            .ok()
            .filter(|source| source.dialect == Dialect::Postgres)
    }

    pub(crate) fn settings_of(&self, source: &DataSource) -> &SourceSettings {
        self.settings
            .datasources
            .get(&source.name)
            .unwrap_or(&self.settings.datasource)
    }
}
