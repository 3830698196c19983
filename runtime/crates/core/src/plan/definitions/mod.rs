//! Where definitions come from, and how their layers of settings become one.

pub mod advice;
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
pub mod web;

pub use changes::Change;
pub use changes::{BeanDefinition, Definitions};
pub use definition::{Body, Definition, Scope};
pub use functions::find_function;
pub(super) use manifests::Starter;
pub use manifests::StarterSettings;
pub use registry::{Registry, Surroundings};
pub use resolved::Resolved;
pub use scanning::{ScanSettings, patterns};
pub(super) use settings::WireSettings;
pub use settings::{BeanSettings, FunctionSettings, ListenSettings};
pub use sources::{SourceBuilder, SourceRequest};
pub use weaving::Weaving;
