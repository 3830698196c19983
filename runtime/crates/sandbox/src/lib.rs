//! Compiles and runs components with wasmtime: the engines, the compile cache, instances with their limits and grants,
//! and the values that are passed between them.
//!
//! A [`Binary`] is a component's file with its types. The [`Sandbox`] compiles and links it into a [`Program`], from
//! which each [`Instance`] is created in a store of its own. A guest calls its imports through an import handler, and
//! arguments and results are [`Values`].

mod binary;
mod budget;
mod cache;
mod capacity;
mod compiler;
mod concurrent;
mod engine;
mod epochs;
mod error;
#[cfg(test)]
mod fuzz;
mod grant_limits;
mod grants;
mod handle_accounting;
mod host;
mod imports;
mod instance;
mod limits;
mod pooling;
mod precompiled;
mod program;
mod spares;
mod state;
mod storage;
mod types;
mod values;
mod weak_map;

pub use binary::Binary;
pub use budget::MemoryBudget;
pub use capacity::max_instances;
pub use compiler::COMPILER_JOBS;
pub use concurrent::ConcurrentInstance;
pub use engine::Sandbox;
pub use error::InstanceError;
pub use grant_limits::GrantLimits;
pub use grants::{AllowSettings, Grants};
pub use host::{
    HttpClient, HttpStub, ResponseReceiver, can_move_between_beans, host_provides, host_version_of, incoming_request,
    install_tls_provider, tls_provider,
};
pub use imports::{ImportFuture, import_future};
pub use instance::{Instance, InstanceConfig};
pub use limits::{Limits, Usage};
pub use precompiled::precompile;
pub use program::Program;
pub use spares::{RecycledFuture, SpareFutures, Spares};
pub use state::{BackgroundHandler, BoxFuture, ImportHandler};
pub use storage::measure_folder;
pub use types::{FunctionId, Name, Port, Resource, Signature, Type, World};
pub use values::{
    FieldError, FieldPath, JsonError, Part, ReleasedResource, ResourceOwner, ResourceProxy, Selector, SelectorError,
    Shape, TooLarge, Val, ValueError, ValueRef, Values, ValuesBuilder, camel_case, is_same_name,
};
