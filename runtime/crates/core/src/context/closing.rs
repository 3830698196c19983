//! What runs beside a context's beans, and how all of it ends.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::install::Claim;
use super::phases::in_order;
use super::sharing::{Departed, Visitor};
use super::{Bean, Caller, Context, Event, Server, names, until};
use crate::plan::Scope;
use wasmboot_config::tenancy;

#[derive(Default)]
pub(super) struct Running {
    pub server: Option<Box<dyn Server>>,
    pub claims: Vec<Claim>,
    pub is_closed: bool,
    /// The tasks that work off event queues.
    queues: Vec<JoinHandle<()>>,
    /// The task that shrinks the pools, which ends when the sender is dropped.
    sweeper: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// The beans of a scope that has an instance for each key, each before those that it needs.
#[derive(Clone, Default)]
pub struct ScopeEnd {
    beans: Vec<Weak<Bean>>,
    is_of_tenants: bool,
}

impl ScopeEnd {
    pub fn bean_count(&self) -> usize {
        self.beans.len()
    }

    /// Destroys the instances of a key.
    pub async fn end(&self, key: &str) {
        let caller = Caller::default().for_visitor(self.is_of_tenants.then(|| Visitor::departed(key)));
        for bean in self.beans.iter().filter_map(Weak::upgrade) {
            bean.instances.destroy_keyed(key, &caller).await;
        }
        caller.finish().await;
    }
}

impl Context {
    pub(super) fn start_background_tasks(&self, running: &mut Running) {
        running.queues = self.shared.events.open_queues();
        let pooled: Vec<_> = self
            .beans()
            .filter(|bean| bean.definition.scope == Scope::Pooled)
            .collect();
        let Some(shortest) = pooled.iter().map(|bean| bean.definition.settings.pool.idle.0).min() else {
            return;
        };
        let pooled: Vec<_> = pooled.into_iter().map(Arc::downgrade).collect();
        let interval = (shortest / 2).clamp(Duration::from_millis(50), Duration::from_secs(60));
        let (stop, mut stopped) = oneshot::channel();
        let sweeper = tenancy::spawn(async move {
            while tokio::time::timeout(interval, &mut stopped).await.is_err() {
                for bean in pooled.iter().filter_map(|bean| bean.upgrade()) {
                    let caller = Caller::default();
                    // Boxed, since the task is kept for as long as the context, and mostly waits.
                    Box::pin(bean.instances.destroy_idle(&caller)).await;
                    Box::pin(caller.finish()).await;
                }
            }
        });
        running.sweeper = Some((stop, sweeper));
    }

    pub fn scope_end(&self, scope: &str) -> ScopeEnd {
        let beans = self.beans().rev().filter(|bean| bean.definition.scope.name() == scope);
        ScopeEnd {
            beans: beans.map(Arc::downgrade).collect(),
            is_of_tenants: scope == Scope::Tenant.name(),
        }
    }

    /// Closing twice does nothing.
    pub async fn close(&self) {
        let mut running = self.running.lock().await;
        if !running.is_closed {
            self.refuse_traffic().await;
            self.announce(Event::own(names::CLOSED, self.id())).await;
            self.shut_down(&mut running).await;
        }
    }

    /// Ends exactly what has started, in reverse, and goes on past every failure.
    pub(super) async fn shut_down(&self, running: &mut Running) {
        running.is_closed = true;
        let deadline = self.shutdown_deadline();
        self.stop_server(running).await;
        running.server = None;
        self.stop_services().await;
        if !running.queues.is_empty() {
            self.shared.events.drain_queues(self.shutdown_deadline()).await;
            // The listeners may have made asynchronous calls.
            self.stop_services().await;
        }
        for queue in running.queues.drain(..) {
            queue.abort();
            _ = queue.await;
        }
        if let Some((stop, sweeper)) = running.sweeper.take() {
            drop(stop);
            _ = sweeper.await;
        }
        for service in &self.services {
            service.end().await;
        }
        // Callers first, since the end of one late call can leave another in the bean that it has called.
        for bean in self.beans().rev().filter(|bean| !Claim::is_held_elsewhere(bean, 1)) {
            if bean.late_calls.any() {
                tracing::info!(bean = bean.name(), "Waiting for a call that its caller has given up on");
            }
            bean.late_calls.end_by(deadline).await;
        }
        self.stop_phases().await;
        running.claims.clear();
        drop(until(self.shutdown_deadline(), self.shared.cleaning.write()).await);
        self.destroy_beans().await;
        for service in &self.services {
            service.close().await;
        }
        self.shared.events.is_closed.store(true, Ordering::Release);
        if let Some(tenancy) = &self.shared.tenancy {
            tenancy.parts.insert(Arc::new(Departed));
        }
    }

    async fn destroy_beans(&self) {
        let (unstarted, started): (Vec<_>, Vec<_>) = self
            .latest_first()
            .into_iter()
            .partition(|bean| bean.started_at().is_none());
        let (dependents, mut seen) = (self.dependents(), HashSet::new());
        // A lazy bean may yet be made by another's `destroy`, so those that have not started go last.
        let mut beans = in_order(started, &dependents, &mut seen);
        beans.extend(in_order(unstarted, &dependents, &mut seen));
        for bean in beans.iter().filter(|bean| !Claim::is_held_elsewhere(bean, 0)) {
            bean.is_closed.store(true, Ordering::Release);
            let caller = Caller::with_deadline(self.shutdown_deadline());
            bean.instances.destroy(&caller).await;
            for delegate in &bean.wiring().delegates {
                delegate.destroy(&caller).await;
            }
            caller.finish().await;
        }
    }
}

/// A tenant's start or close may be cut off. Its listeners could then keep each other going for ever.
impl Drop for Context {
    fn drop(&mut self) {
        if let Some(tenancy) = &self.shared.tenancy {
            tenancy.parts.get_or(|| Departed);
            self.shared.events.is_closed.store(true, Ordering::Release);
            for bean in self.beans() {
                bean.is_closed.store(true, Ordering::Release);
                bean.late_calls.cancel();
            }
            self.running.get_mut().queues.iter().for_each(JoinHandle::abort);
        }
    }
}
