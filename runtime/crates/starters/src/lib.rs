//! The built-in features. Each plugs in through the traits that users' extensions reach too.

pub mod background;
pub mod breaker;
pub mod cache;
pub mod call_log;
pub mod metrics;
pub mod redis;
pub mod retry;
pub mod scheduling;
pub mod seed_store;
pub mod stub;
pub mod traces;
