//! Where definitions come from, and how their layers of settings become one.

pub mod advice;
mod changes;
mod declaration;
mod definition;
mod functions;
mod limits;
mod manifests;
mod metadata;
mod protected;
mod provided;
mod reader;
mod registry;
mod resolved;
mod scanning;
mod schema;
mod settings;
mod sources;
mod tables;
mod variables;
mod weaving;

pub use changes::Change;
pub use changes::{BeanDefinition, Definitions};
pub use definition::{Body, Definition, FunctionEdit, Scope};
pub use functions::find_function;
pub(super) use manifests::StarterManifest;
pub use manifests::StarterSettings;
pub use registry::{Registry, ResolveOptions};
pub use resolved::Resolved;
pub use scanning::{ScanSettings, compile_globs};
pub use schema::{FunctionLint, FunctionTest, Schema};
pub(super) use settings::WireSettings;
pub use settings::{BeanSettings, FunctionSettings, ListenSettings};
pub use sources::{SourceBuilder, SourceRequest};
pub(crate) use tables::defaults;
pub use tables::{SettingsType, Tables, json_schema_of, merge_schemas};
pub use weaving::Weaving;
