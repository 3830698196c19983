//! A tenant's call of a shared bean. It runs in a task of the host's, as an invocation of its own, so nothing that
//! happens to the tenant cuts it short, and the tenant's users, transactions and requests mean nothing in it.

use std::sync::Arc;

use super::Portions;
use super::visitor::Visitor;
use crate::context::instances::Slot;
use crate::context::{Access, Bean, Call, Caller, Failure, FailureKind, Locale, deadline_after, until};
use crate::plan::why_closed_to_tenants;
use wasmboot_config::environment::Duration;
use wasmboot_config::tenancy::Tenancy;
use wasmboot_sandbox::{BoxFuture, Proxy, Values};

const LONGEST_LOCALE: usize = 64;

impl Call {
    pub(in crate::context) async fn visit(mut self, tenancy: Arc<Tenancy>) -> Result<Values, Failure> {
        self.check_can_cross()?;
        let (bean, own, bytes) = (
            self.bean.clone(),
            std::mem::take(&mut self.caller),
            self.arguments.size(),
        );
        let (function, affinity) = (self.function, own.invocation.affinity.lock().clone());
        let work = move |caller: Caller| -> BoxFuture<'static, _> {
            Box::pin(async move {
                let invocation = caller.invocation.clone();
                *invocation.affinity.lock() = affinity;
                (self.caller, self.slot, self.advised) = (caller, None, None);
                let results = self.run().await?;
                Ok((results, invocation.affinity.lock().clone()))
            })
        };
        let outcome = visit(&tenancy, &bean, &own, bytes, work).await;
        let (results, affinity) =
            outcome.map_err(|failure| failure.in_function(bean.definition.world.exported(function).0))?;
        *own.invocation.affinity.lock() = affinity;
        check_results(&tenancy, &bean, &results).map(|()| results)
    }

    fn check_can_cross(&self) -> Result<(), Failure> {
        if let Some(reason) = why_closed_to_tenants(&self.bean.definition, self.function) {
            return Err(Failure::refused(&self.bean, reason));
        }
        // The shared bean would run the tenant's code when it used the resource, or dropped it.
        let is_hosts = |proxy: &Proxy| owner(proxy).is_some_and(|owner| owner.shared.tenancy.is_none());
        match self.arguments.proxies().all(is_hosts) {
            true => Ok(()),
            false => Err(Failure::refused(
                &self.bean,
                "a shared bean takes no resource of a tenant's",
            )),
        }
    }
}

impl Bean {
    /// Starts a shared bean for a tenant that needs it.
    pub(in crate::context) fn start_for<'a>(
        self: Arc<Self>,
        tenancy: &'a Arc<Tenancy>,
        own: &'a Caller,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        let bean = self.clone();
        let work = move |caller: Caller| -> BoxFuture<'static, _> {
            Box::pin(async move { bean.start(&caller.for_all()).await })
        };
        Box::pin(async move { visit(tenancy, &self, own, 0, work).await })
    }
}

/// `own` is the tenant's caller, and `bytes` the size of what `work` holds.
async fn visit<T: Send + 'static>(
    tenancy: &Arc<Tenancy>,
    bean: &Bean,
    own: &Caller,
    bytes: usize,
    work: impl FnOnce(Caller) -> BoxFuture<'static, Result<T, Failure>> + Send + 'static,
) -> Result<T, Failure> {
    let portions = Portions::of(&tenancy.account);
    let portion = portions.of_bean(bean, tenancy.bounds());
    let overloaded = |reason: String| Failure::refused(bean, reason).coded("overloaded");
    let under_way = portion.under_way.charge(1).map_err(|_| {
        overloaded("this tenant has as many calls under way in it as one may".to_owned()).fix("make fewer at a time")
    })?;
    let memory = tenancy
        .memory
        .charge(bytes as u64)
        .map_err(|exceeded| overloaded(exceeded.to_string()))?;
    // What the host's beans read is hidden from the tenant's advice, and the locale is all that they get of its call.
    own.note_access(&Access::Locale);
    let locale = own.get::<Locale>().map(|locale| locale.0.clone());
    let caller = Caller::on_behalf_of(None, locale.filter(|locale| locale.len() <= LONGEST_LOCALE))
        .for_visitor(Some(Visitor::new(tenancy, vec![under_way, memory])));

    let name = tenancy.account.name.clone();
    let answered = async {
        let admission = portion.admitted.clone().acquire_owned().await;
        let visiting = tenancy.account.visit(async move {
            let outcome = work(caller.clone()).await;
            caller.finish().await;
            drop(admission);
            outcome.inspect_err(|failure| portions.log(&name, failure))
        });
        tokio::spawn(visiting).await
    };
    let deadline = own
        .deadline
        .or_else(|| deadline_after(Duration(tenancy.bounds().timeout)));
    match until(deadline, answered).await {
        Some(Ok(outcome)) => outcome.map_err(|failure| failure.for_a_tenant(bean)),
        Some(Err(_)) => Err(Failure::failed(bean, "the host has ended the call")),
        None => Err(
            Failure::new(FailureKind::Timeout, bean, "it did not answer within its caller's time")
                .fix("raise the caller's `limits.timeout`"),
        ),
    }
}

/// Counts the resources among them against the tenant, until it drops them or its instances end.
fn check_results(tenancy: &Tenancy, bean: &Arc<Bean>, results: &Values) -> Result<(), Failure> {
    let bytes = results.size() as u64;
    if bytes > tenancy.bounds().value_size {
        return Err(Failure::refused(
            bean,
            "its result is larger than `tenants.limits.value-size`",
        ));
    }
    let _memory = tenancy
        .memory
        .charge(bytes)
        .map_err(|exceeded| Failure::refused(bean, exceeded.to_string()))?;
    for proxy in results.proxies() {
        let owner = owner(proxy).unwrap_or_else(|| bean.clone());
        let portion = Portions::of(&tenancy.account).of_bean(&owner, tenancy.bounds());
        let charges = portion.charge_handle(&owner).map_err(|_| {
            Failure::refused(bean, "tenants hold as many of its resources as they may")
                .fix("drop those that are no longer needed")
        });
        proxy.keep(charges?);
    }
    Ok(())
}

fn owner(proxy: &Proxy) -> Option<Arc<Bean>> {
    Slot::of(proxy)?.bean()
}
