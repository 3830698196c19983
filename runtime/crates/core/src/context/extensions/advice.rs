//! The links of a function's chain of interceptors.

use std::collections::BTreeMap;
use std::sync::Arc;

use wasmboot_config::environment::Order;
use wasmboot_sandbox::FunctionId;

use crate::context::{CallTimer, Interceptor};

/// One link in a function's chain.
#[derive(Clone)]
pub struct Advice {
    pub order: Order,
    /// What `wasmboot check` shows. It is empty for an observer.
    pub name: String,
    pub action: Action,
}

#[derive(Clone)]
pub enum Action {
    Intercept(Arc<dyn Interceptor>),
    Time(Arc<dyn CallTimer>),
}

/// Each call looks its function up, and comparing a few numbers is quicker than hashing them.
pub(crate) type Chains = BTreeMap<FunctionId, Vec<Advice>>;
