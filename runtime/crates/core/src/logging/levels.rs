//! Levels as the endpoint `loggers` shows and changes them.

use std::sync::{Arc, PoisonError};

use serde_json::{Map, Value, json};

use super::settings::Level;
use super::{SINK, Sink, line, sink};

const LEVELS: [&str; 6] = ["OFF", "ERROR", "WARN", "INFO", "DEBUG", "TRACE"];
const MOST_LOGGERS: usize = 10_000;

pub fn describe(logger: &str) -> Value {
    let settings = &sink().settings;
    let effective = settings.level_of(logger).to_string().to_uppercase();
    let is_set = settings.set_for(logger).is_some() || logger.eq_ignore_ascii_case("root");
    json!({ "configuredLevel": is_set.then_some(&effective), "effectiveLevel": effective })
}

pub fn describe_all<'a>(beans: impl Iterator<Item = &'a str>) -> Value {
    let names = ["ROOT", line::OWN_NAME, "access"].into_iter().chain(beans);
    let mut loggers = Map::from_iter(names.map(|name| (name.to_owned(), describe(name))));
    for name in sink()
        .settings
        .level
        .0
        .keys()
        .filter(|name| !name.eq_ignore_ascii_case("root"))
    {
        loggers.insert(name.clone(), describe(name));
    }
    json!({ "levels": LEVELS, "loggers": loggers, "groups": {} })
}

/// Without a level, the logger follows the root again.
pub fn set_level(logger: &str, level: Option<&str>) -> Result<(), String> {
    let parse = |text: &str| {
        serde_json::from_value::<Level>(text.to_lowercase().into())
            .map_err(|_| format!("The level is none of {}.", LEVELS.join(", ")))
    };
    let (parsed, mut current) = (
        level.map(parse).transpose()?,
        SINK.write().unwrap_or_else(PoisonError::into_inner),
    );
    let mut settings = current.settings.clone();
    settings
        .level
        .0
        .retain(|name, _| !super::settings::is_same_logger(name, logger));
    if settings.level.0.len() >= MOST_LOGGERS {
        return Err(format!("{MOST_LOGGERS} loggers have a level already."));
    }
    settings.level.0.extend(parsed.map(|level| (logger.to_owned(), level)));
    *current = Arc::new(Sink {
        settings,
        file: current.file.clone(),
    });
    drop(current);
    tracing::callsite::rebuild_interest_cache();
    tracing::info!("The level of {logger} is now {}", level.unwrap_or("not set"));
    Ok(())
}
