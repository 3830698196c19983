//! Runs the destructors of resources, and destroys instances.

use std::sync::Arc;

use super::Slot;
use super::slot::ReadyInstance;
use crate::context::calls::Frame;
use crate::context::{Bean, BeanInstance, Caller, Failure, Step};
use wasmboot_config::policy;
use wasmboot_sandbox::{BoxFuture, ReleasedResource, ResourceOwner, ResourceProxy};

impl Slot {
    /// Runs the destructors that wait for the instance. The caller must hold the permit.
    async fn run_destructors(self: &Arc<Self>, bean: &Arc<Bean>, caller: &Caller) {
        let released = std::mem::take(&mut self.state.lock().released);
        for resource in released {
            let Some(ReadyInstance { body, .. }) = self.ready_instance() else {
                continue;
            };
            let frame = Frame::new(bean, self, body, None, &caller.without_tenant().without_deadline());
            if let Err(failure) = self.run_destructor(&frame, resource).await {
                caller.log(&failure);
            }
        }
    }

    /// Like `run_destructors`, for a caller that may be dropped meanwhile. It holds `permit` until the destructors have
    /// run, and then returns it.
    pub(super) async fn run_destructors_holding<P: Send + 'static>(
        self: Arc<Self>,
        permit: P,
        bean: &Arc<Bean>,
        caller: &Caller,
    ) -> Result<P, Failure> {
        let Some(ReadyInstance { body, .. }) = self.ready_instance().filter(|_| self.is_stateful) else {
            self.run_destructors(bean, caller).await;
            return Ok(permit);
        };
        let frame = Frame::new(bean, &self, body, None, caller);
        let moved = frame.clone();
        let work = async move {
            self.run_destructors(&moved.bean, &moved.caller).await;
            Ok(permit)
        };
        frame.uninterruptible(Box::pin(work)).await
    }

    /// Runs a resource's destructor now if its owner is free. Otherwise, dropping the proxy queues it. A tenant never
    /// runs a destructor of the host's, so that is always queued.
    pub async fn drop_resource(proxy: ResourceProxy, caller: &Caller) {
        if let Some(slot) = Self::of(&proxy)
            && let Some(bean) = slot.bean()
            && !caller.bean().is_some_and(|user| bean.is_isolated_from(user.policy()))
            && let Some(permit) = slot.gate.try_acquire(caller)
        {
            slot.state.lock().released.extend(proxy.release());
            drop(slot.run_destructors_holding(permit, &bean, caller).await);
        }
    }

    /// Destroys a looked-up prototype before its invocation ends, unless a handle still points into it.
    pub async fn destroy_if_unused(self: Arc<Self>, caller: &Caller) {
        // One reference is `self`, and the other is the invocation's.
        if Arc::strong_count(&self) == 2 {
            self.disown(caller);
            self.destroy(caller).await;
        }
    }

    /// Destroys the instance, and then the prototypes that it owns.
    pub async fn destroy(self: &Arc<Self>, caller: &Caller) {
        let mut pending = vec![self.clone()];
        while let Some(slot) = pending.pop() {
            let Some(bean) = slot.bean() else {
                continue;
            };
            match slot.gate.acquire(caller, caller.deadline(), bean.policy()).await {
                // This is boxed, since every future that ends an invocation would otherwise contain wasmtime's.
                Ok(_permit) => pending.extend(Box::pin(slot.destroy_instance(&bean, &caller.without_deadline())).await),
                Err(_) => tracing::warn!(
                    bean = bean.name(),
                    "It is still busy, so it ends without being destroyed"
                ),
            }
        }
    }

    /// Destroys whatever a failure has left in the slot. The caller must hold the permit.
    pub(super) async fn clear(self: &Arc<Self>, bean: &Arc<Bean>, caller: &Caller) {
        let prototypes = self.destroy_instance(bean, &caller.without_deadline()).await;
        if prototypes.is_empty() {
            return;
        }
        let cleanup_guard = bean.shared.cleanups.clone().try_read_owned();
        let has_late_call = prototypes.iter().any(|slot| slot.gate.is_full());
        // This needs a task of its own: the callers' deadline may just have passed, which cancels all that they await.
        let destroying = bean.policy().spawn(async move {
            destroy_all(prototypes).await;
            drop(cleanup_guard);
        });
        if !has_late_call {
            _ = destroying.await;
        }
    }

    /// Destroys the instance in a task of its own, which a close waits for.
    pub(super) fn destroy_in_background(self: Arc<Self>) {
        let Some(bean) = self.bean() else {
            return;
        };
        let cleanup_guard = bean.shared.cleanups.clone().try_read_owned();
        bean.policy().try_spawn(async move {
            destroy_all(vec![self]).await;
            drop(cleanup_guard);
        });
    }

    /// Logs each failure and goes on. Returns the instance's prototypes in the order they were created.
    async fn destroy_instance(self: &Arc<Self>, bean: &Arc<Bean>, caller: &Caller) -> Vec<Arc<Self>> {
        self.run_destructors(bean, caller).await;
        if let Some(ReadyInstance { body, .. }) = self.ready_instance() {
            if let Err(failure) = BeanInstance::new(bean, caller).notify(Step::BeforeDestruction).await {
                failure.log();
            }
            for &function in &bean.definition.bodies[body].destroy {
                if self.ready_instance().is_some()
                    && let Err(failure) = self.run_callback(bean, body, function, caller).await
                {
                    failure.log();
                }
            }
        }
        let state = std::mem::take(&mut *self.state.lock());
        state.prototypes.into_iter().map(|(_, slot)| slot).collect()
    }
}

/// Destroys the slots in reverse, as an invocation of its own.
fn destroy_all(slots: Vec<Arc<Slot>>) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let caller = Caller::default();
        for slot in slots.iter().rev() {
            slot.destroy(&caller).await;
        }
        caller.finish().await;
    })
}

impl ResourceOwner for Slot {
    fn release(self: Arc<Self>, resource: ReleasedResource) {
        let mut state = self.state.lock();
        state.released.push(resource);
        let is_first = state.released.len() == 1;
        drop(state);
        // The next holder of the permit runs the destructors first. This task makes sure that there is one.
        let Some(bean) = self.bean().filter(|_| is_first) else {
            return;
        };
        let owner = bean.policy().clone();
        let run_destructors = async move {
            let caller = Caller::default();
            if let Ok(_permit) = self.gate.acquire(&caller, None, &owner).await
                && let Some(bean) = self.bean()
            {
                self.run_destructors(&bean, &caller).await;
            }
            caller.finish().await;
        };
        // A tenant pays for the destructors of the host's resources that it drops. `Drop` has no argument to say who
        // that is, so this asks the task.
        match policy::ambient().filter(|user| bean.is_isolated_from(user)) {
            Some(tenant) => tenant.account.spawn_shared_call(run_destructors),
            None => bean.policy().try_spawn(run_destructors),
        };
    }
}
