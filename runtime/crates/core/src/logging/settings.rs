//! `[logging]`.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::level_filters::LevelFilter;

use wasmboot_config::environment::{Flat, Located, Size};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct LoggingSettings {
    /// The lowest level that is logged for the bean `NAME`, for `wasmboot` itself, or for all the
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
    /// The format of the lines on standard error.
    pub console: Format,
    /// The format of the lines in the file.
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
    /// A file to which the log is also appended.
    pub name: Option<Located<PathBuf>>,
    /// The size at which the file is rotated to `NAME.1`. 0 is never.
    pub max_size: Size,
    /// How many rotated files are kept.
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

/// Compares only letters and digits, because an environment variable spells `order-store` as `ORDER_STORE`, which is
/// bound as `order.store`.
pub(super) fn is_same_logger(first: &str, second: &str) -> bool {
    fn normalized(name: &str) -> impl Iterator<Item = char> {
        name.chars()
            .filter(|c| c.is_alphanumeric())
            .flat_map(char::to_lowercase)
    }
    normalized(first).eq(normalized(second))
}

impl LoggingSettings {
    pub fn file_name(&self) -> &Option<Located<PathBuf>> {
        &self.file.name
    }

    /// The level that is set for this logger itself. An exact spelling of its name wins over a relaxed one.
    pub(super) fn configured_level(&self, logger: &str) -> Option<Level> {
        let levels = &self.level.0;
        if let Some(level) = levels.get(logger) {
            return Some(*level);
        }
        let (_, level) = levels.iter().find(|(name, _)| is_same_logger(name, logger))?;
        Some(*level)
    }

    /// The logger's own level, or else the root's.
    pub(super) fn level_of(&self, logger: &str) -> LevelFilter {
        self.first_level_of(&[logger])
    }

    /// The level of the first of these loggers that has one, or else the root's.
    pub(super) fn first_level_of(&self, loggers: &[&str]) -> LevelFilter {
        loggers
            .iter()
            .chain(&["root"])
            .find_map(|logger| self.configured_level(logger))
            .map_or(LevelFilter::INFO, Level::filter)
    }

    /// The most verbose level of any logger.
    pub(super) fn max_level(&self) -> LevelFilter {
        let filters = self.level.0.values().map(|level| level.filter());
        filters.fold(self.level_of("root"), Ord::max)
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
