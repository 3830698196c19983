//! A tenant's call of a shared bean.
//!
//! It runs in a task of the host's, as an invocation of its own. So nothing that happens to the tenant cuts it short,
//! and the tenant's principal, transactions and other call-local values do not reach the host's beans.

use std::sync::Arc;

use super::{CallingTenant, TenantShares};
use crate::context::instances::Slot;
use crate::context::{Access, Bean, Call, Caller, Failure, FailureKind, Identity, Locale, until};
use crate::plan::why_tenants_cannot_call;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{BoxFuture, ResourceProxy, Values};

const MAX_LOCALE_LENGTH: usize = 64;

impl Call {
    /// Runs a tenant's call of one of the host's beans.
    pub(in crate::context) async fn run_in_host(self, tenant: Arc<Policy>) -> Result<Values, Failure> {
        let outcome = self.cross(&tenant).await;
        outcome.map_err(|failure| failure.seen_under(&tenant))
    }

    async fn cross(mut self, tenant: &Arc<Policy>) -> Result<Values, Failure> {
        self.check_can_cross(tenant)?;
        let bean = self.bean.clone();
        let function = self.function;
        let bytes = self.arguments.size();
        let tenant_caller = std::mem::take(&mut self.caller);
        // The affinity goes there and back, so that a tenant's resources come from one pooled instance.
        let affinity = tenant_caller.invocation.affinity.lock().clone();
        let work = move |host_caller: Caller| -> BoxFuture<'static, _> {
            Box::pin(async move {
                let invocation = host_caller.invocation.clone();
                *invocation.affinity.lock() = affinity;
                self.caller = host_caller;
                self.slot = None;
                self.join_point = None;
                let results = self.run().await?;
                let affinity = invocation.affinity.lock().clone();
                Ok((results, affinity))
            })
        };
        let outcome = run_host_task(tenant, &bean, &tenant_caller, bytes, work).await;
        let (results, affinity) = outcome.map_err(|failure| failure.in_function(bean.function_name(function)))?;
        *tenant_caller.invocation.affinity.lock() = affinity;
        charge_results(tenant, &bean, &results)?;
        Ok(results)
    }

    fn check_can_cross(&self, tenant: &Policy) -> Result<(), Failure> {
        if self.bean.is_closed() {
            return Err(Failure::closed(&self.bean));
        }
        if let Some(reason) = why_tenants_cannot_call(&self.bean.definition, self.function) {
            return Err(Failure::refused(&self.bean, reason));
        }
        // The shared bean would run the tenant's code when it used such a resource, or dropped it.
        let belongs_to_host = |proxy: &ResourceProxy| owner(proxy).is_some_and(|owner| owner.is_isolated_from(tenant));
        if !self.arguments.proxies().all(belongs_to_host) {
            let reason = "a shared bean takes no resource of a tenant's";
            return Err(Failure::refused(&self.bean, reason));
        }
        Ok(())
    }
}

impl Bean {
    /// Starts a shared bean for a tenant that depends on it.
    pub(in crate::context) fn start_in_host<'a>(
        self: Arc<Self>,
        tenant: &'a Arc<Policy>,
        tenant_caller: &'a Caller,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        let bean = self.clone();
        let work = move |host_caller: Caller| -> BoxFuture<'static, _> {
            Box::pin(async move { bean.start(&host_caller.without_tenant()).await })
        };
        Box::pin(async move {
            let outcome = run_host_task(tenant, &self, tenant_caller, 0, work).await;
            outcome.map_err(|failure| failure.seen_under(tenant))
        })
    }
}

/// Runs `work` in a task of the host's, within the tenant's share of the bean. `bytes` is the size of what it holds.
async fn run_host_task<T: Send + 'static>(
    tenant: &Arc<Policy>,
    bean: &Bean,
    tenant_caller: &Caller,
    bytes: usize,
    work: impl FnOnce(Caller) -> BoxFuture<'static, Result<T, Failure>> + Send + 'static,
) -> Result<T, Failure> {
    let shares = TenantShares::of(&tenant.account);
    let share = shares.of_bean(bean, &tenant.limits);
    let Ok(call_charge) = share.calls.charge(1) else {
        let reason = "this tenant has as many calls under way in it as one may";
        return Err(Failure::overloaded(bean, reason).fix("make fewer at a time"));
    };
    let memory_charge = tenant
        .charge_memory(bytes)
        .map_err(|exceeded| Failure::overloaded(bean, exceeded))?;

    // The tenant's advice cannot observe what the host's beans read, and the locale is all that they get of its call.
    tenant_caller.record_access(&Access::Locale);
    let locale = tenant_caller.get::<Locale>().map(|locale| locale.0.clone());
    let host_caller = Caller::on_behalf_of(None, locale.filter(|locale| locale.len() <= MAX_LOCALE_LENGTH))
        .with(CallingTenant::new(tenant, vec![call_charge, memory_charge]));

    let host_identity = host_caller.get_shared::<Identity>();
    let name = tenant.account.name.clone();
    let running = async {
        let permit = share.admission.clone().acquire_owned().await;
        let task = tenant.account.spawn_shared_call(async move {
            let outcome = work(host_caller.clone()).await;
            host_caller.finish().await;
            drop(permit);
            outcome.inspect_err(|failure| shares.log(&name, failure))
        });
        task?.await.ok()
    };
    let deadline = tenant_caller
        .deadline()
        .or_else(|| tenant.limits.call_deadline().map(Into::into));
    let outcome = until(deadline, running).await;
    // The result may quote the host's database, and the tenant may pass it on to its client.
    if let Some(identity) = &host_identity {
        tenant_caller.adopt_confidential(identity);
    }
    match outcome {
        Some(Some(outcome)) => outcome.map_err(|failure| failure.redacted(bean)),
        Some(None) => Err(Failure::failed(bean, "the host has ended the call")),
        None => {
            let reason = "it did not answer within its caller's time";
            Err(Failure::new(FailureKind::Timeout, bean, reason).fix("raise the caller's `limits.timeout`"))
        }
    }
}

/// Checks that the results fit the tenant's limits. The resources among them count against it until it drops them or
/// its instances end.
fn charge_results(tenant: &Policy, bean: &Arc<Bean>, results: &Values) -> Result<(), Failure> {
    if results.size() as u64 > tenant.limits.value_size {
        let reason = "its result is larger than `tenants.limits.value-size`";
        return Err(Failure::refused(bean, reason));
    }
    let _memory = tenant
        .charge_memory(results.size())
        .map_err(|exceeded| Failure::refused(bean, exceeded.to_string()))?;
    for proxy in results.proxies() {
        let owner = owner(proxy).unwrap_or_else(|| bean.clone());
        let share = TenantShares::of(&tenant.account).of_bean(&owner, &tenant.limits);
        let Ok(charges) = share.charge_handle() else {
            let reason = "tenants hold as many of its resources as they may";
            return Err(Failure::refused(bean, reason).fix("drop those that are no longer needed"));
        };
        proxy.set_charges(charges);
    }
    Ok(())
}

fn owner(proxy: &ResourceProxy) -> Option<Arc<Bean>> {
    Slot::of(proxy)?.bean()
}
