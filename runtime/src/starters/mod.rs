//! The built-in features. Each plugs in through the traits that users' extensions reach too.

pub(crate) mod actuator;
pub(crate) mod background;
mod breaker;
pub(crate) mod cache;
pub(crate) mod call_log;
pub(crate) mod data;
pub(crate) mod logging;
pub(crate) mod metrics;
pub(crate) mod redis;
pub(crate) mod retry;
pub(crate) mod scheduling;
pub(crate) mod security;
pub(crate) mod stub;
pub(crate) mod traces;
pub(crate) mod web;
