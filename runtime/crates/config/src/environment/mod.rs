//! Properties: their sources and ranks, profiles, placeholders, and binding to typed settings.
//!
//! Each source is a tree of values with their places. A [`Cursor`] stands at one key in all trees at once, and is the
//! only code that knows precedence and relaxed names. The manifest is a source like any other. A source that a bean
//! supplied is marked, and wasmboot's own tables bind from a [`View`] without those sources, so no bean can change a
//! grant.

mod bean_access;
mod bean_config;
mod binding;
mod cloud_foundry;
mod cursor;
mod declared;
mod formats;
mod key;
mod listing;
mod loading;
mod missing_units;
mod order;
mod placeholders;
mod post_processor;
mod profiles;
mod random;
mod secrets;
mod shell_input;
mod source;
#[cfg(test)]
mod tests;
mod text_pattern;
mod units;
mod variables;
mod view;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

pub use bean_access::{BeanNames, ConfigAccess, RESERVED_TABLES};
pub use bean_config::BeanConfig;
pub use binding::{Claim, Duration, Flat, Located, SharedTable, Shorthand, Size, Unbound, asks_for_protection};
pub use cloud_foundry::CloudFoundry;
pub use cursor::{Cursor, Found};
pub use declared::DeclaredSetting;
pub use formats::read_message_bundle;
pub use key::{Key, uniform};
pub use loading::{ConfigSettings, Inputs, ProfileSettings};
pub use order::Order;
pub use post_processor::{EnvironmentPostProcessor, Properties};
pub use profiles::{ProfileExpression, Profiles};
pub use source::{Kind, Property, Source};
pub use text_pattern::{PatternError, TextPattern};
pub use units::boolean;
pub use variables::{KnownKeys, Variable, after_name};
pub use view::View;

use crate::diagnostics::{Place, Problem, Secrets};
use crate::policy::Policy;

/// The ranks of property sources, weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rank {
    /// Below every other source.
    Defaults,
    /// The manifest.
    Manifest,
    /// The files that beans name as their own property sources.
    BeanFiles,
    /// The `application` files and what they import.
    Files,
    /// The user's settings for `wasmboot dev`.
    UserSettings,
    /// `random.*`.
    Random,
    /// `.env`.
    DotEnv,
    /// Environment variables.
    Variables,
    /// `APP_JSON`.
    InlineJson,
    /// `--dotted.key=value`.
    CommandLine,
    /// A test's overrides, above every other source.
    Overrides,
}

#[derive(Clone)]
pub struct Environment {
    /// The policy of the application that these properties configure.
    pub policy: Arc<Policy>,
    /// The sources with their ranks, strongest first.
    sources: Vec<(Rank, Arc<Source>)>,
    pub profiles: Profiles,
    pub secrets: Secrets,
    /// The files that it was read from, without `.env` and folders of secrets.
    pub files: Vec<PathBuf>,
    /// The values of `app.profiles.active` under which the documents in those files apply.
    pub named_profiles: Vec<String>,
    /// The squashed keys that beans declare to be secret.
    declared_secrets: HashSet<String>,
    seed: random::Seed,
    /// In a test, the temporary folders that replace the writable ones.
    pub scratch: Option<Arc<crate::files::Scratch>>,
}

impl Environment {
    /// An environment without properties or limits, for tests.
    pub fn new(secrets: Secrets) -> Self {
        Self::with_policy(Policy::unlimited(), secrets)
    }

    fn with_policy(policy: Arc<Policy>, secrets: Secrets) -> Self {
        Self {
            sources: vec![(Rank::Random, Arc::new(Source::new("random", Kind::Random, &policy)))],
            policy,
            profiles: Profiles::default(),
            files: Vec::new(),
            named_profiles: Vec::new(),
            secrets,
            declared_secrets: HashSet::new(),
            seed: random::Seed::new(),
            scratch: None,
        }
    }

    /// Adds a source as the strongest of its rank.
    pub fn add(&mut self, rank: Rank, source: impl Into<Arc<Source>>) {
        let at = self.sources.partition_point(|(other, _)| *other > rank);
        self.sources.insert(at, (rank, source.into()));
    }

    /// Adds a source below all others.
    pub fn add_weakest(&mut self, source: Source) {
        self.sources.push((Rank::Defaults, source.into()));
    }

    /// An environment variable by its exact name, from the process or else `.env`.
    pub fn variable(&self, name: &str) -> Option<&Property> {
        self.find_variable(name).map(|found| found.property)
    }

    /// A variable as a guest gets it: as the process has it, or from `.env` with its placeholders resolved.
    pub fn variable_for_guest(&self, name: &str) -> Option<Result<String, Problem>> {
        let found = self.find_variable(name)?;
        Some(match found.property.place {
            Place::File(..) => self.trusted().resolve(found),
            _ => Ok(found.property.text.clone()),
        })
    }

    fn find_variable(&self, name: &str) -> Option<cursor::Found<'_>> {
        let cursor = self.trusted().root().only(|source| source.kind == Kind::Variables);
        let mut values = cursor
            .at(&Key::from_variable(name))
            .values()
            .collect::<Vec<_>>()
            .into_iter();
        values.find(|found| found.property.name == name)
    }
}
