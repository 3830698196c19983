//! The background tasks of a context, and its shutdown.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::application_scope::Claim;
use super::ordering::topological_order;
use super::sharing::{CallingTenant, ContextClosed};
use super::{Bean, Caller, Context, Event, Server, names, until};
use crate::plan::Scope;

/// What a context has started, and must stop when it closes.
#[derive(Default)]
pub(super) struct Running {
    pub server: Option<Box<dyn Server>>,
    pub claims: Vec<Claim>,
    pub is_closed: bool,
    /// The tasks that deliver queued events.
    queue_workers: Vec<JoinHandle<()>>,
    /// The task that shrinks the pools, which ends when the sender is dropped.
    sweeper: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// Ends one key of a keyed scope, such as a session. It holds the scope's beans, each before those that it needs.
#[derive(Clone, Default)]
pub struct ScopeEnd {
    beans: Vec<Weak<Bean>>,
    is_tenant_scope: bool,
}

impl ScopeEnd {
    pub fn bean_count(&self) -> usize {
        self.beans.len()
    }

    /// Destroys the instances of a key.
    pub async fn end(&self, key: &str) {
        let tenant = self.is_tenant_scope.then(|| CallingTenant::stopped(key));
        let caller = Caller::default().for_tenant(tenant);
        for bean in self.beans.iter().filter_map(Weak::upgrade) {
            bean.instances.destroy_keyed(key, &caller).await;
        }
        caller.finish().await;
    }
}

impl Context {
    pub(super) fn start_background_tasks(&self, running: &mut Running) {
        running.queue_workers = self.shared.events.spawn_queue_workers();
        let pooled: Vec<_> = self
            .beans()
            .filter(|bean| bean.definition.scope == Scope::Pooled)
            .collect();
        let Some(shortest) = pooled.iter().map(|bean| bean.definition.settings.pool.idle.0).min() else {
            return;
        };
        let pooled: Vec<_> = pooled.into_iter().map(Arc::downgrade).collect();
        let interval = (shortest / 4).clamp(Duration::from_millis(50), Duration::from_secs(60));
        let memory = self.shared.memory.clone();
        let (stop, mut stopped) = oneshot::channel();
        let sweeper = self.policy().spawn(async move {
            loop {
                tokio::select! {
                    _ = &mut stopped => return,
                    _ = tokio::time::timeout(interval, memory.shortage()) => {}
                }
                for bean in pooled.iter().filter_map(|bean| bean.upgrade()) {
                    let caller = Caller::default();
                    // These are boxed to keep the task small, since it lives as long as the context and mostly waits.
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
            is_tenant_scope: scope == Scope::Tenant.name(),
        }
    }

    /// Stops and destroys everything. Closing twice does nothing.
    pub async fn close(&self) {
        let mut running = self.running.lock().await;
        if !running.is_closed {
            self.refuse_traffic().await;
            self.publish_logging_failures(Event::built_in(names::CLOSED, self.id()))
                .await;
            self.shut_down(&mut running).await;
        }
    }

    /// Stops exactly what has started, in reverse. It logs each failure and goes on.
    pub(super) async fn shut_down(&self, running: &mut Running) {
        running.is_closed = true;
        let deadline = self.shutdown_deadline();
        self.stop_server(running).await;
        running.server = None;
        self.stop_starters().await;
        if !running.queue_workers.is_empty() {
            self.shared.events.drain_queues(self.shutdown_deadline()).await;
            // The listeners may have made asynchronous calls.
            self.stop_starters().await;
        }
        for worker in running.queue_workers.drain(..) {
            worker.abort();
            _ = worker.await;
        }
        if let Some((stop, sweeper)) = running.sweeper.take() {
            drop(stop);
            _ = sweeper.await;
        }
        self.starters.before_destroy().await;
        // Callers go first, since the end of one late call can leave another in the bean that it has called.
        for bean in self.beans().rev().filter(|bean| !Claim::is_held_elsewhere(bean, 1)) {
            if bean.late_calls.any() {
                tracing::info!(bean = bean.name(), "Waiting for a call that its caller has given up on");
            }
            bean.late_calls.end_by(deadline).await;
        }
        self.stop_phased_beans().await;
        running.claims.clear();
        drop(until(self.shutdown_deadline(), self.shared.cleanups.write()).await);
        self.destroy_beans().await;
        self.starters.close().await;
        self.mark_closed();
    }

    fn mark_closed(&self) {
        self.shared.events.close();
        self.policy().state.get_or_insert_with(|| ContextClosed);
    }

    async fn destroy_beans(&self) {
        let (unstarted, started): (Vec<_>, Vec<_>) = self
            .in_reverse_start_order()
            .into_iter()
            .partition(|bean| bean.started_at().is_none());
        let dependents = self.dependents();
        let mut seen = HashSet::new();
        // A lazy bean may yet be created by another's `destroy`, so those that have not started go last.
        let mut beans = topological_order(started, &dependents, &mut seen);
        beans.extend(topological_order(unstarted, &dependents, &mut seen));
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

impl Drop for Context {
    fn drop(&mut self) {
        // A host may cut off a tenant's start or close. Its listeners could then keep each other going for ever.
        if !self.policy().schedules_tasks() {
            return;
        }
        self.mark_closed();
        for bean in self.beans() {
            bean.is_closed.store(true, Ordering::Release);
            bean.late_calls.cancel();
        }
        for worker in &self.running.get_mut().queue_workers {
            worker.abort();
        }
    }
}
