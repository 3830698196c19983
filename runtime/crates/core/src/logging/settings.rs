//! `[logging]`.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::level_filters::LevelFilter;

use wasmboot_config::environment::{Flat, Located, Size};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct LoggingSettings {
    /// The least level that is logged for the bean `NAME`, for `wasmboot` itself, or for all the
    /// rest (`root`, which is `info` unless it is set).
    pub(super) level: Flat<Level>,
    pub(super) structured: Structured,
    pub(super) file: FileSettings,
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub(super) enum Level {
    Trace,
    Debug,
    Info,
    Warn,
    Error,
    Off,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Structured {
    pub format: Formats,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Formats {
    /// The form of the lines on standard error.
    pub console: Format,
    /// The form of the lines in the file.
    pub file: Format,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub(super) enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct FileSettings {
    /// A file that the log is added to as well.
    pub name: Option<Located<PathBuf>>,
    /// The size at which the file is renamed to `NAME.1` and begun anew. 0 is never.
    pub max_size: Size,
    /// How many such earlier files are kept.
    pub max_history: u8,
}

impl Default for FileSettings {
    fn default() -> Self {
        Self {
            name: None,
            max_size: Size(10 << 20),
            max_history: 7,
        }
    }
}

/// A variable spells `order-store` as `ORDER_STORE`, which arrives as `order.store`.
pub(super) fn is_same_logger(first: &str, second: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars()
            .filter(|c| c.is_alphanumeric())
            .flat_map(char::to_lowercase)
    }
    letters(first).eq(letters(second))
}

impl LoggingSettings {
    pub fn file_name(&self) -> &Option<Located<PathBuf>> {
        &self.file.name
    }

    pub(super) fn set_for(&self, logger: &str) -> Option<&Level> {
        let relaxed = || {
            self.level
                .0
                .iter()
                .find(|(key, _)| is_same_logger(key, logger))
                .map(|(_, level)| level)
        };
        self.level.0.get(logger).or_else(relaxed)
    }

    pub(super) fn level_of(&self, logger: &str) -> LevelFilter {
        self.level_of_first(&[logger])
    }

    /// That of the first of these that has one, or else the root's.
    pub(super) fn level_of_first(&self, loggers: &[&str]) -> LevelFilter {
        loggers
            .iter()
            .chain(&["root"])
            .find_map(|logger| self.set_for(logger))
            .map_or(LevelFilter::INFO, |level| level.filter())
    }

    pub(super) fn most_verbose(&self) -> LevelFilter {
        self.level
            .0
            .values()
            .map(|level| level.filter())
            .fold(self.level_of("root"), Ord::max)
    }
}

impl Level {
    fn filter(self) -> LevelFilter {
        match self {
            Self::Trace => LevelFilter::TRACE,
            Self::Debug => LevelFilter::DEBUG,
            Self::Info => LevelFilter::INFO,
            Self::Warn => LevelFilter::WARN,
            Self::Error => LevelFilter::ERROR,
            Self::Off => LevelFilter::OFF,
        }
    }
}
