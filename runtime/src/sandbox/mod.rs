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
pub(crate) mod fuzz;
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

pub(crate) use binary::Binary;
pub(crate) use capacity::most_instances;
pub(crate) use ceilings::Ceilings;
pub(crate) use compiler::run_if_compiler;
pub(crate) use engine::Sandbox;
pub(crate) use grants::{AllowSettings, Grants};
pub(crate) use host::{
    Diversion, Outbound, can_move_between_beans, host_provides, host_version_of, incoming_request,
    install_tls_provider, tls_provider,
};
pub(crate) use instance::{Instance, Setup};
pub(crate) use limits::{Limits, Usage};
pub(crate) use precompiled::precompile;
pub(crate) use program::Program;
pub(crate) use reactive::Reactor;
pub(crate) use state::{Background, BoxFuture, Outside};
pub(crate) use stop::Stop;
pub(crate) use storage::measure_folder;
pub(crate) use types::{FunctionId, Name, Port, Resource, Signature, Type, World};
pub(crate) use values::{
    Builder, Flaw, JsonError, Owner, Part, Proxy, Released, Selector, Shape, TooLarge, Trail, Val, ValueRef, Values,
    camel_case, is_same_name,
};
