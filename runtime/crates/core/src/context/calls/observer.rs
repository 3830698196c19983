//! Reports to advice what a call reads beside its arguments, at any depth. The cache needs this to key its results.

use std::sync::Arc;

use super::{CallLocal, Caller};
use crate::context::{Bean, HostCall, HostInterface};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_sandbox::{Signature, Values};

/// Something that may differ between two calls with the same arguments.
pub enum Access<'a> {
    Principal,
    /// Whether the principal has this role. `*` is any principal.
    Role(&'a str),
    Locale,
    /// The tenant that is calling the host.
    Tenant,
    /// The request's instance of this bean. This is reported before the instance is created.
    RequestInstance(&'a str),
    /// An instance that a scope such as `session` chooses.
    ScopedInstance(&'a Bean),
    /// An import that a starter has answered.
    Import {
        interface: &'static str,
        function: &'a str,
        signature: &'a Signature,
        arguments: &'a Values,
        results: Option<&'a Values>,
    },
}

/// Is notified of each [`Access`] within the calls that it observes.
pub trait Observer: Send + Sync {
    fn observe(&self, caller: &Caller, access: &Access<'_>);
}

impl CallLocal for Arc<dyn Observer> {}

impl Caller {
    /// Adds an observer of the calls that this caller makes.
    pub fn observed_by(self, observer: Arc<dyn Observer>) -> Self {
        self.with(Arc::new(observer))
    }

    /// Notifies the observers of this call and of the enclosing ones.
    pub fn record_access(&self, access: &Access<'_>) {
        for observer in self.get_all::<Arc<dyn Observer>>() {
            observer.observe(self, access);
        }
    }

    /// Whether this invocation owns an instance of the bean.
    pub fn has_request_instance(&self, bean: &str) -> bool {
        let slots = self.invocation.owned().slots.lock();
        slots
            .iter()
            .filter_map(|slot| slot.bean())
            .any(|owner| owner.name() == bean)
    }
}

impl Bean {
    /// Calls a starter's host interface, as an import of this bean's would.
    pub async fn call_host(&self, call: HostCall<'_>) -> Result<Values, BoxError> {
        let Some(host) = self.shared.host_interfaces.get(call.interface) else {
            return Err(format!("nothing implements {}", call.interface).into());
        };
        call_observed(&**host, call).await
    }
}

pub(super) async fn call_observed(host: &dyn HostInterface, call: HostCall<'_>) -> Result<Values, BoxError> {
    if call.caller.get::<Arc<dyn Observer>>().is_none() {
        return host.call(call).await;
    }
    let caller = call.caller.clone();
    let arguments = Values::from_bytes(call.arguments.bytes());
    let HostCall {
        interface,
        name: function,
        signature,
        ..
    } = call;
    let results = host.call(call).await;
    caller.record_access(&Access::Import {
        interface,
        function,
        signature,
        arguments: &arguments,
        results: results.as_ref().ok(),
    });
    results
}
