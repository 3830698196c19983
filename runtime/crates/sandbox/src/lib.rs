//! wasmtime: the engine, the compile cache, instances with their limits and grants, and the values
//! that cross between them.

mod binary;
mod cache;
mod capacity;
mod ceilings;
mod compiler;
mod engine;
mod epochs;
#[cfg(test)]
mod fuzz;
mod grants;
mod holdings;
mod host;
mod instance;
mod interned;
mod limits;
mod precompiled;
mod program;
mod reactive;
mod recycling;
mod state;
mod stop;
mod storage;
mod types;
mod values;

pub use binary::Binary;
pub use capacity::most_instances;
pub use ceilings::Ceilings;
pub use compiler::COMPILER_JOBS;
pub use engine::Sandbox;
pub use grants::{AllowSettings, Grants};
pub use host::{
    Diversion, Outbound, can_move_between_beans, host_provides, host_version_of, incoming_request,
    install_tls_provider, tls_provider,
};
pub use instance::{Instance, Setup};
pub use limits::{Limits, Usage};
pub use precompiled::precompile;
pub use program::Program;
pub use reactive::Reactor;
pub use state::{Background, BoxFuture, Outside};
pub use stop::Stop;
pub use storage::measure_folder;
pub use types::{FunctionId, Name, Port, Resource, Signature, Type, World};
pub use values::{
    Builder, Flaw, JsonError, Owner, Part, Proxy, Released, Selector, SelectorError, Shape, TooLarge, Trail, Val,
    ValueError, ValueRef, Values, camel_case, is_same_name,
};
