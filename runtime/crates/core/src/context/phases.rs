//! Starts and stops the phased beans, and the server with them.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::time::Instant;

use super::application_scope::Claim;
use super::calls::deadline_after;
use super::closing::Running;
use super::ordering::topological_order;
use super::{Bean, Call, Caller, Context, Event, Failure, names};
use crate::plan::interfaces;
use wasmboot_config::diagnostics::Problem;

/// Which of the phased beans to start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Selection {
    AutoStart,
    All,
}

impl Context {
    /// Starts every phased bean that is not running, also those without `auto-start`, and the server.
    pub async fn start(&self) -> Result<(), Problem> {
        let mut running = self.running.lock().await;
        if running.is_closed {
            return Err(
                Problem::error("closed", format!("`{}` is closed", self.id())).fix("build and start a new application")
            );
        }
        self.start_phases(&mut running, Selection::All).await?;
        self.availability.is_ready.store(true, Ordering::Release);
        Ok(self.publish(Event::built_in(names::CONTEXT_STARTED, self.id())).await?)
    }

    /// Drains the server and stops the phased beans. The beans stay, and can still be called.
    pub async fn stop(&self) {
        let mut running = self.running.lock().await;
        if !running.is_closed {
            self.refuse_traffic().await;
            self.stop_server(&mut running).await;
            self.stop_starters().await;
            self.stop_phased_beans().await;
            self.publish_logging_failures(Event::built_in(names::CONTEXT_STOPPED, self.id()))
                .await;
        }
    }

    /// Returns where the server listens, while it does.
    pub fn address(&self) -> Option<SocketAddr> {
        *self.address.lock()
    }

    /// Starts the phased beans, then the starters' own work, and then the server.
    pub(super) async fn start_phases(&self, running: &mut Running, selection: Selection) -> Result<(), Problem> {
        let started = self.start_phased_beans(selection).await;
        started.map_err(|failure| failure.with_code("start-failed"))?;
        self.starters.start(self);
        if let Some(server) = &mut running.server
            && self.address().is_none()
        {
            let address = server.start()?;
            *self.address.lock() = Some(address);
            let event = Event::built_in(names::SERVER_INITIALIZED, self.id()).with("port", address.port());
            self.publish(event).await?;
        }
        Ok(())
    }

    /// Goes through the phases in ascending order. A bean's dependencies start before it, whatever their phase.
    async fn start_phased_beans(&self, selection: Selection) -> Result<(), Failure> {
        let phases = self.beans_by_phase();
        if phases.is_empty() {
            return Ok(());
        }
        let should_start = |bean: &Bean| {
            bean.definition.exports(interfaces::PHASED)
                && !bean.is_replaced()
                && (bean.definition.settings.auto_start || selection == Selection::All)
                && !bean.is_running.load(Ordering::Acquire)
        };
        let dependencies = self.dependencies();
        let mut seen = HashSet::new();
        for mut beans in phases.into_values() {
            let deadline = deadline_after(self.shared.options.lifecycle.timeout_per_startup_phase);
            beans.retain(|bean| should_start(bean));
            for bean in topological_order(beans, &dependencies, &mut seen) {
                if should_start(&bean) {
                    bean.run_lifecycle_callback(interfaces::PHASED, "start", deadline)
                        .await?;
                    bean.is_running.store(true, Ordering::Release);
                }
            }
        }
        Ok(())
    }

    pub(super) async fn stop_server(&self, running: &mut Running) {
        let was_serving = self.address.lock().take().is_some();
        if was_serving && let Some(server) = &mut running.server {
            server.stop(self.shutdown_deadline()).await;
        }
    }

    pub(super) async fn stop_starters(&self) {
        self.starters.stop(self.shutdown_deadline()).await;
    }

    /// Goes through the phases in descending order, and stops a bean's dependents before it. It logs each failure and
    /// goes on.
    pub(super) async fn stop_phased_beans(&self) {
        let phases = self.beans_by_phase();
        if phases.is_empty() {
            return;
        }
        let dependents = self.dependents();
        let mut seen = HashSet::new();
        for beans in phases.into_values().rev() {
            let deadline = self.shutdown_deadline();
            for bean in topological_order(beans, &dependents, &mut seen) {
                if Claim::is_held_elsewhere(&bean, 1) {
                    continue;
                }
                let was_running = bean.is_running.swap(false, Ordering::AcqRel);
                // After a trap there is nothing to stop, and no instance is created just to be stopped.
                if was_running
                    && bean.instances.has_instance()
                    && let Err(failure) = bean.run_lifecycle_callback(interfaces::PHASED, "stop", deadline).await
                {
                    failure.log();
                }
            }
        }
    }

    /// Returns the deadline of a part of the shutdown that begins now.
    pub(super) fn shutdown_deadline(&self) -> Option<Instant> {
        deadline_after(self.shared.options.lifecycle.timeout_per_shutdown_phase)
    }

    fn beans_by_phase(&self) -> BTreeMap<i32, Vec<Arc<Bean>>> {
        let mut phases: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for bean in self.exporting(interfaces::PHASED) {
            let phase = bean.definition.settings.phase.unwrap_or(i32::MAX);
            phases.entry(phase).or_default().push(bean);
        }
        phases
    }
}

impl Bean {
    /// Calls a function without arguments, as an invocation of its own. An `err` counts as a failure.
    pub(super) async fn run_lifecycle_callback(
        self: &Arc<Self>,
        interface: &str,
        function: &str,
        deadline: Option<Instant>,
    ) -> Result<(), Failure> {
        let caller = Caller::with_deadline(deadline);
        let outcome = Call::of_export(self, interface, function, &[], &caller)?.invoke().await;
        caller.finish().await;
        outcome
    }
}
