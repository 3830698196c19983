//! `[app.data]`, `[app.datasource]` and `[app.keyvalue]`.

use std::num::NonZeroU16;
use std::path::Path;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::environment::{Duration, Located};
use crate::files::locate_for_writing;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct DataSettings {
    /// Where the databases without a `url` are, and what else wasmboot stores. The default is `data` beside the manifest.
    pub folder: Option<Located<PathBuf>>,
    /// Gives each data source an empty database, or on PostgreSQL an empty schema, that ends with the application. Tests have this on.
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
pub(crate) struct SourceSettings {
    /// `postgres://host/database`, `sqlite:path/to/file.db` or `sqlite::memory:`. The default is SQLite, in `NAME.db` in `app.data.folder`.
    pub url: Located<String>,
    /// The user, in place of the URL's.
    pub username: Option<String>,
    /// The password, in place of the URL's.
    pub password: Option<String>,
    /// The folder of its migrations, or empty for none. The default is `migrations`, and `migrations/NAME` for a named one.
    pub migrations: Option<Located<PathBuf>>,
    pub pool: PoolSettings,
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct PoolSettings {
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

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct KeyValueSettings {
    /// The data source that holds the buckets of `wasi:keyvalue`. Without it they are in Redis if there is one, and else in `default`.
    pub datasource: Option<Located<String>>,
}
