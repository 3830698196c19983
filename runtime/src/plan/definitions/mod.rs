//! Where definitions come from, and how their layers of settings become one.

pub(crate) mod advice;
mod bounded;
mod changes;
mod declaration;
mod definition;
mod functions;
mod manifests;
mod metadata;
mod protected;
mod provided;
mod reader;
mod registry;
mod resolved;
mod scanning;
mod settings;
mod sources;
mod variables;
mod weaving;
pub(crate) mod web;

pub(crate) use changes::Change;
pub use changes::{BeanDefinition, Definitions};
pub(crate) use definition::{Body, Definition, Scope};
pub(crate) use functions::find_function;
pub(super) use manifests::Starter;
#[cfg(test)]
pub(crate) use manifests::StarterSettings;
pub(crate) use registry::{Registry, Surroundings};
pub(crate) use resolved::Resolved;
pub(crate) use scanning::{ScanSettings, patterns};
pub(super) use settings::WireSettings;
pub(crate) use settings::{BeanSettings, FunctionSettings, ListenSettings};
pub(crate) use sources::{SourceBuilder, SourceRequest};
pub(crate) use weaving::Weaving;
