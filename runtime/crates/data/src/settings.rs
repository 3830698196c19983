//! The keys that this starter claims in `[app]`, in a bean, in a function and in a rule of `app.advice`.

use std::num::NonZeroU16;
use std::path::Path;
use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::{Duration, Flat, Located, Shorthand, Unbound};
use wasmboot_config::policy::Policy;
use wasmboot_core::application::{Contents, Settings, path_in_file};
use wasmboot_core::starter::Configuring;

use crate::transaction::TransactionSettings;

// A doc comment on one of these types would appear in the generated schema.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct DataTables {
    pub data: DataSettings,
    pub datasource: SourceSettings,
    /// More data sources, each with the keys of `app.datasource`.
    #[schemars(with = "IndexMap<String, Unbound>")]
    pub datasources: IndexMap<String, SourceSettings>,
    pub migrations: MigrationSettings,
    pub keyvalue: KeyValueSettings,
}

impl DataTables {
    fn sources(&self) -> impl Iterator<Item = &SourceSettings> {
        self.datasources.values().chain([&self.datasource])
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct BeanSettings {
    /// The data source of a bean of the `sql` factory.
    pub datasource: Option<Located<String>>,
    /// As for a function, with the same keys, for all of its functions that do not say otherwise.
    #[schemars(with = "Option<Shorthand<Unbound>>")]
    pub transactional: Option<Located<Shorthand<TransactionSettings>>>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct FunctionSettings {
    /// For the `sql` factory: its statement, with `:name` for a parameter or a field of one.
    pub query: Option<Located<String>>,
    /// Runs it in a transaction. It may be just `true`.
    pub transactional: Option<Located<Shorthand<TransactionSettings>>>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct RuleSettings {
    /// As for a function, with the same keys. What the function or its bean says wins.
    #[schemars(with = "Option<Shorthand<Unbound>>")]
    pub transactional: Option<Located<Shorthand<TransactionSettings>>>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct DataSettings {
    /// Where the databases without a `url` are, and what else wasmboot stores. The default is `data` beside the manifest.
    pub folder: Option<Located<PathBuf>>,
    /// Gives each data source an empty database that ends with the application. Tests have this on.
    pub temporary: bool,
}

impl DataSettings {
    /// Returns the data folder of an application whose manifest is in `home`.
    pub fn folder_in(&self, home: &Path, policy: &Policy) -> PathBuf {
        match &self.folder {
            Some(folder) => folder.resolve_for_writing(policy),
            None => policy.locate_for_writing(home.join("data"), None),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct SourceSettings {
    /// `postgres://host/database`, `sqlite:path/to/file.db` or `sqlite::memory:`. The default is SQLite, in `NAME.db` in `app.data.folder`.
    pub url: Located<String>,
    /// The user, in place of the URL's.
    pub username: Option<String>,
    /// The password, in place of the URL's.
    pub password: Option<String>,
    /// The folder of its migrations, or empty for none. The default is `migrations`, and `migrations/NAME` for a named one.
    pub migrations: Option<Located<PathBuf>>,
    /// The last version that a database has had, if it has tables and none of wasmboot's history. An empty database gets all migrations.
    pub baseline: Option<Located<String>>,
    pub pool: PoolSettings,
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct PoolSettings {
    /// The most connections. SQLite has so many readers, and one writer.
    pub max: NonZeroU16,
    /// How long a call waits for a connection, or for another process's lock on SQLite. 0 is no limit.
    pub timeout: Duration,
}

impl Default for PoolSettings {
    fn default() -> Self {
        Self {
            max: const { NonZeroU16::new(10).unwrap() },
            timeout: Duration::seconds(30),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct MigrationSettings {
    /// The subfolders that are not read, by their paths below the migrations' folder, or `*` for all but the dialects' own.
    pub exclude: Vec<PathBuf>,
    /// The value of `${NAME}` in a migration.
    pub placeholders: Flat<String>,
    /// Whether `${…}` in a migration is a placeholder. Otherwise it is sent as it is written.
    pub replace_placeholders: bool,
}

impl Default for MigrationSettings {
    fn default() -> Self {
        Self {
            exclude: Vec::new(),
            placeholders: Flat::default(),
            replace_placeholders: true,
        }
    }
}

impl MigrationSettings {
    pub fn excludes(&self, subfolder: &Path) -> bool {
        self.exclude
            .iter()
            .any(|named| named == subfolder || named == Path::new("*"))
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct KeyValueSettings {
    /// Where the buckets of `wasi:keyvalue` are. The default is `sql`, unless they are in Redis already.
    pub store: Option<Located<StoreKind>>,
    /// The data source that holds them in SQL. The default is `default`.
    pub datasource: Option<Located<String>>,
    /// Places whose buckets the start moves to this one: `sql`, `sql:DATASOURCE`, `redis` or `redis:PREFIX`.
    pub move_from: Vec<Located<String>>,
    /// Such places whose buckets are another application's, and so do not stop the start; or `*`.
    pub ignore: Vec<Located<String>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum StoreKind {
    Sql,
    Redis,
}

/// Tells `wasmboot package` which folders the settings refer to.
pub(crate) fn list_files(settings: &Settings, contents: &mut Contents) {
    let tables: &DataTables = settings.get();
    contents.read.insert(contents.folder.join("migrations"));
    for source in tables.sources() {
        contents.read.extend(path_in_file(&source.migrations));
    }
    contents.written.insert(contents.path_or(&tables.data.folder, "data"));
}

/// Gives a test that asks for the stored data a copy of it. Only the data folder can be copied, so a URL is refused.
pub(crate) fn isolate_test(settings: &mut Settings, configuring: &mut Configuring<'_>) -> Result<(), Problem> {
    let tables: &DataTables = settings.get();
    if !configuring.is_test || tables.data.temporary {
        return Ok(());
    }
    let has_a_url = tables.sources().any(|source| !source.url.is_empty());
    let tenant_keys = configuring.view().at("tenants").leaves();
    let grants_a_database = tenant_keys
        .iter()
        .any(|(key, _)| key.squashed().contains("datasources"));
    let environment = configuring.environment;
    let Some(scratch) = environment
        .scratch
        .as_ref()
        .filter(|_| !has_a_url && !grants_a_database)
    else {
        return Err(configuring.not_isolated("app.data.temporary", "use a real database"));
    };
    let policy = &environment.policy;
    let folder = tables.data.folder_in(configuring.folder, policy);
    let copy = scratch
        .copy_of(&folder)
        .map_err(|error| policy.unreadable(&folder, &error))?;
    settings.update(|tables: &mut DataTables| {
        tables.data.folder = Some(Located {
            value: copy,
            place: None,
        })
    });
    Ok(())
}
