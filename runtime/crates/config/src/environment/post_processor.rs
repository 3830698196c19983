//! Host code that changes the environment once its files are loaded.

use std::sync::Arc;

use super::{Environment, Kind, Order, Rank, Source};
use crate::diagnostics::{BoxError, Problem};

/// Adds property sources once the files are loaded, before anything else reads them.
pub trait EnvironmentPostProcessor: Send + Sync {
    /// Its place among the others.
    fn order(&self) -> Order {
        Order::Last
    }

    /// An error stops the start.
    fn process(&self, properties: &mut Properties<'_>) -> Result<(), BoxError>;
}

/// An application's properties while it starts.
pub struct Properties<'a>(pub &'a mut Environment);

impl Properties<'_> {
    /// The value of a key, with its placeholders resolved.
    pub fn get(&self, key: &str) -> Result<Option<String>, BoxError> {
        Ok(self.0.all().get(key)?)
    }

    /// The active profiles.
    pub fn profiles(&self) -> &[String] {
        &self.0.profiles.active
    }

    /// Adds a source just above the others of a rank. `name` is shown as its values' origin, and
    /// the values are taken as they are, without placeholders.
    pub fn add_source(
        &mut self,
        rank: Rank,
        name: &str,
        values: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<(), BoxError> {
        let values = values.into_iter().map(|(key, value)| (key.into(), value.into()));
        let source = Source::from_pairs(name, Kind::Inline, values, &self.0.policy)?;
        self.0.add(rank, source);
        Ok(())
    }
}

impl Environment {
    pub fn post_process(&mut self, processors: &[Arc<dyn EnvironmentPostProcessor>]) -> Result<(), Problem> {
        let mut processors: Vec<_> = processors.iter().collect();
        processors.sort_by_key(|processor| processor.order());
        let outcome = processors
            .iter()
            .try_for_each(|processor| processor.process(&mut Properties(self)));
        self.collect_secrets();
        outcome.map_err(|error| Problem::from_extension_error("an environment post-processor", error))
    }
}
