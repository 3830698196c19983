//! The container: it plans beans, wires them, runs their lifecycle and carries their calls.

pub mod application;
pub mod context;
pub mod logging;
pub mod plan;
pub mod starter;
