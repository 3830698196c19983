//! Tells advice what a call uses beside its arguments, at any depth.

use std::sync::Arc;

use super::{CallLocal, Caller};
use crate::context::{Bean, HostCall, HostInterface};
use wasmboot_sandbox::{Signature, Values};

/// Something that may differ between two calls with the same arguments.
pub enum Access<'a> {
    Principal,
    /// Whether the principal has this role. `*` is any principal.
    Role(&'a str),
    Locale,
    /// Which tenant is calling the host.
    Tenant,
    /// The request's instance of this bean. It is told before that is made.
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

pub trait Observer: Send + Sync {
    fn observe(&self, caller: &Caller, access: &Access<'_>);
}

impl CallLocal for Arc<dyn Observer> {}

impl Caller {
    pub fn observed_by(self, observer: Arc<dyn Observer>) -> Self {
        self.with(Arc::new(observer))
    }

    /// Tells the observers of this call, and of those that led to it.
    pub fn note_access(&self, access: &Access<'_>) {
        for observer in self.get_all::<Arc<dyn Observer>>() {
            observer.observe(self, access);
        }
    }

    pub fn has_request_instance(&self, bean: &str) -> bool {
        let slots = self.invocation.owned.slots.lock();
        slots
            .iter()
            .filter_map(|slot| slot.bean())
            .any(|owner| owner.name() == bean)
    }
}

impl Bean {
    /// Has a starter of this bean's context answer an import.
    pub async fn call_host(&self, call: HostCall<'_>) -> Result<Values, String> {
        let Some(host) = self.shared.host_interfaces.get(call.interface) else {
            return Err(format!("nothing answers {}", call.interface));
        };
        call_observed(&**host, call).await
    }
}

pub(super) async fn call_observed(host: &dyn HostInterface, call: HostCall<'_>) -> Result<Values, String> {
    if call.caller.get::<Arc<dyn Observer>>().is_none() {
        return host.call(call).await;
    }
    let caller = call.caller.clone();
    let arguments = Values::of_bytes(call.arguments.bytes());
    let (interface, function, signature) = (call.interface, call.name, call.signature);
    let results = host.call(call).await;
    caller.note_access(&Access::Import {
        interface,
        function,
        signature,
        arguments: &arguments,
        results: results.as_ref().ok(),
    });
    results
}
