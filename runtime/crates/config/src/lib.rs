//! The lowest layer of wasmboot: diagnostics, files, properties, and the policy that an application runs under.

#[cfg(not(unix))]
compile_error!("wasmboot needs a Unix system; on Windows, use WSL");

pub mod diagnostics;
pub mod environment;
pub mod files;
mod opaque;
pub mod policy;
pub mod progress;
pub mod worker_process;

pub use opaque::Opaque;
