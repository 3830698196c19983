//! Shows and changes the loggers' levels, for the endpoint `loggers`.

use serde_json::{Map, Value, json};

use super::line::RUNTIME_LOGGER;
use super::output::Output;
use super::settings::{Level, is_same_logger};

const LEVELS: [&str; 6] = ["OFF", "ERROR", "WARN", "INFO", "DEBUG", "TRACE"];
/// A client chooses the loggers' names, so their number is bounded.
const MAX_LOGGERS: usize = 10_000;

#[derive(Debug, thiserror::Error)]
pub enum SetLevelError {
    #[error("The level is none of {}.", LEVELS.join(", "))]
    UnknownLevel,
    #[error("{MAX_LOGGERS} loggers have a level already.")]
    TooManyLoggers,
}

fn is_root(logger: &str) -> bool {
    logger.eq_ignore_ascii_case("root")
}

/// The body of `/actuator/loggers/NAME`.
pub fn describe_logger(logger: &str) -> Value {
    let settings = &Output::current().settings;
    let effective = settings.level_of(logger).to_string().to_uppercase();
    let is_configured = settings.configured_level(logger).is_some() || is_root(logger);
    json!({ "configuredLevel": is_configured.then_some(&effective), "effectiveLevel": effective })
}

/// The body of `/actuator/loggers`: the built-in loggers, those of the beans, and any other that has a level.
pub fn describe_loggers<'a>(beans: impl Iterator<Item = &'a str>) -> Value {
    let mut loggers = Map::new();
    for name in ["ROOT", RUNTIME_LOGGER, "access"].into_iter().chain(beans) {
        loggers.insert(name.to_owned(), describe_logger(name));
    }
    for name in Output::current().settings.level.0.keys() {
        if !is_root(name) {
            loggers.insert(name.clone(), describe_logger(name));
        }
    }
    json!({ "levels": LEVELS, "loggers": loggers, "groups": {} })
}

/// Sets a logger's level. With `None`, the logger inherits the root's level again.
pub fn set_level(logger: &str, level: Option<&str>) -> Result<(), SetLevelError> {
    let parsed = level.map(parse_level).transpose()?;
    Output::edit_settings(|settings| {
        let levels = &mut settings.level.0;
        levels.retain(|name, _| !is_same_logger(name, logger));
        if levels.len() >= MAX_LOGGERS {
            return Err(SetLevelError::TooManyLoggers);
        }
        if let Some(level) = parsed {
            levels.insert(logger.to_owned(), level);
        }
        Ok(())
    })?;
    tracing::info!("The level of {logger} is now {}", level.unwrap_or("not set"));
    Ok(())
}

fn parse_level(text: &str) -> Result<Level, SetLevelError> {
    serde_json::from_value(text.to_lowercase().into()).map_err(|_| SetLevelError::UnknownLevel)
}
