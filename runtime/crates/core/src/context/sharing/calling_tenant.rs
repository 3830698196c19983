//! The tenant for which the host's beans are working.

use std::sync::{Arc, Weak};

use super::TenantShares;
use crate::context::{Access, CallLocal, Caller, Failure};
use wasmboot_config::policy::{Charge, Policy};

/// A call-local value of the invocations that a tenant's call has led to in the host.
pub(in crate::context) struct CallingTenant {
    pub name: Arc<str>,
    policy: Weak<Policy>,
    /// The call counts against the tenant for as long as any of those invocations lasts.
    _charges: Vec<Charge>,
}

impl CallLocal for CallingTenant {}

/// Hides the calling tenant from work that serves all tenants alike.
struct TenantHidden;

impl CallLocal for TenantHidden {}

/// Stored in a policy's state once its context has closed.
pub(in crate::context) struct ContextClosed;

impl CallingTenant {
    pub(super) fn new(policy: &Arc<Policy>, charges: Vec<Charge>) -> Arc<Self> {
        Arc::new(Self {
            name: policy.account.name.clone(),
            policy: Arc::downgrade(policy),
            _charges: charges,
        })
    }

    /// Stands for a tenant that has stopped, while its instances are destroyed.
    pub fn stopped(name: &str) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            policy: Weak::new(),
            _charges: Vec::new(),
        })
    }

    /// Returns the tenant's policy until its context closes. Nothing would destroy an instance created for it later.
    pub fn while_running(&self) -> Option<Arc<Policy>> {
        let policy = self.policy.upgrade()?;
        policy.state.get::<ContextClosed>().is_none().then_some(policy)
    }
}

impl Caller {
    pub(in crate::context) fn calling_tenant(&self) -> Option<Arc<CallingTenant>> {
        let tenant = self.get_shared::<CallingTenant>()?;
        self.get::<TenantHidden>().is_none().then_some(tenant)
    }

    /// Like `calling_tenant`, for code whose result depends on the tenant. It notifies the observers.
    pub(in crate::context) fn read_calling_tenant(&self) -> Option<Arc<CallingTenant>> {
        self.record_access(&Access::Tenant);
        self.calling_tenant()
    }

    pub(in crate::context) fn for_tenant(self, tenant: Option<Arc<CallingTenant>>) -> Self {
        match tenant {
            Some(tenant) => self.with(tenant),
            None => self,
        }
    }

    /// Returns a caller for work such as a singleton's `init`, which must not depend on the tenant that happens to
    /// call.
    pub(in crate::context) fn without_tenant(&self) -> Self {
        match self.calling_tenant() {
            Some(_) => self.clone().with(Arc::new(TenantHidden)),
            None => self.clone(),
        }
    }

    /// Logs a failure that a bean goes on after. A tenant could cause those at will, so its lines are rate-limited.
    pub(in crate::context) fn log(&self, failure: &Failure) {
        match self.responsible_tenant() {
            Some(tenant) => TenantShares::of(&tenant.account).log(tenant.name(), failure),
            None => failure.log(),
        }
    }

    /// Whether the host's log has room for one more line about what this call has led to.
    pub(in crate::context) fn may_log(&self) -> bool {
        self.responsible_tenant()
            .is_none_or(|tenant| TenantShares::of(&tenant.account).may_log())
    }

    /// Returns the tenant that has caused this call, even if it is hidden from the beans.
    fn responsible_tenant(&self) -> Option<Arc<Policy>> {
        self.get::<CallingTenant>()?.policy.upgrade()
    }
}
