//! wasmtime: the engine, the compile cache, instances with their limits and grants, and the values
//! that cross between them.

mod cache;
mod capacity;
mod engine;
mod epochs;
mod grants;
mod host;
mod instance;
mod limits;
mod program;
mod state;
mod types;
mod values;

pub(crate) use cache::cache_folder;
pub(crate) use engine::{Binary, Sandbox};
pub(crate) use grants::{AllowSettings, Grants};
pub(crate) use host::{can_move_between_beans, host_provides, host_version_of, incoming_request};
pub(crate) use instance::{Instance, Setup, Stop};
pub(crate) use limits::Limits;
pub(crate) use program::Program;
pub(crate) use state::{BoxFuture, Outside};
pub(crate) use types::{FunctionId, Name, Port, Resource, Signature, Type, World};
pub(crate) use values::{Owner, Proxy, Released, Val, Values};
