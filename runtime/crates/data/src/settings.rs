//! `[app.data]`, `[app.datasource]`, `[app.migrations]` and `[app.keyvalue]`.

use std::num::NonZeroU16;
use std::path::Path;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use wasmboot_config::environment::{Duration, Flat, Located};
use wasmboot_config::files::locate_for_writing;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct DataSettings {
    /// Where the databases without a `url` are, and what else wasmboot stores. The default is `data` beside the manifest.
    pub folder: Option<Located<PathBuf>>,
    /// Gives each data source an empty database that ends with the application. Tests have this on.
    pub temporary: bool,
}

impl DataSettings {
    /// `home` is the manifest's folder.
    pub fn folder_in(&self, home: &Path) -> PathBuf {
        self.folder.as_ref().map_or_else(
            || locate_for_writing(home.join("data"), None),
            Located::resolved_for_writing,
        )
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
