//! Starts and stops the phased beans, and the server with them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::calls::deadline_after;
use super::closing::Running;
use super::install::Claim;
use super::{Bean, Call, Caller, Context, Event, Failure, lock, names};
use crate::plan::interfaces;
use wasmboot_config::diagnostics::Problem;

/// For each bean, the beans that must go before it.
pub(super) type Precedence = HashMap<usize, Vec<Arc<Bean>>>;

impl Context {
    /// Starts every phased bean that is not running, also those without `auto-start`, and the server.
    pub async fn start(&self) -> Result<(), Problem> {
        let mut running = self.running.lock().await;
        if running.is_closed {
            return Err(
                Problem::error("closed", format!("`{}` is closed", self.id())).fix("build and start a new application")
            );
        }
        self.start_phases(&mut running, false).await?;
        self.availability.is_ready.store(true, Ordering::Release);
        Ok(self.publish(Event::own(names::CONTEXT_STARTED, self.id())).await?)
    }

    /// Drains the server and stops the phased beans. The beans stay, and can still be called.
    pub async fn stop(&self) {
        let mut running = self.running.lock().await;
        if !running.is_closed {
            self.refuse_traffic().await;
            self.stop_server(&mut running).await;
            self.stop_services().await;
            self.stop_phases().await;
            self.announce(Event::own(names::CONTEXT_STOPPED, self.id())).await;
        }
    }

    /// Where the server listens, while it does.
    pub fn address(&self) -> Option<SocketAddr> {
        *lock(&self.address)
    }

    pub(super) async fn start_phases(&self, running: &mut Running, only_automatic: bool) -> Result<(), Problem> {
        let is_due = |bean: &Bean| {
            let is_phased = bean.definition.exports(interfaces::PHASED) && !bean.is_replaced();
            is_phased
                && (bean.definition.settings.auto_start || !only_automatic)
                && !bean.is_running.load(Ordering::Acquire)
        };
        let phases = self.by_phase();
        let dependencies = if phases.is_empty() {
            Precedence::new()
        } else {
            self.dependencies()
        };
        let mut seen = HashSet::new();
        for mut beans in phases.into_values() {
            let deadline = deadline_after(self.shared.options.lifecycle.timeout_per_startup_phase);
            beans.retain(|bean| is_due(bean));
            for bean in in_order(beans, &dependencies, &mut seen)
                .iter()
                .filter(|bean| is_due(bean))
            {
                call(bean, "start", Caller::with_deadline(deadline))
                    .await
                    .map_err(|failure| failure.coded("start-failed"))?;
                bean.is_running.store(true, Ordering::Release);
            }
        }
        for starter in self.services.iter().rev() {
            starter.start(self);
        }
        if let Some(server) = running.server.as_mut().filter(|_| self.address().is_none()) {
            let address = server.start()?;
            *lock(&self.address) = Some(address);
            self.publish(Event::own(names::SERVER_INITIALIZED, self.id()).with("port", address.port()))
                .await?;
        }
        Ok(())
    }

    pub(super) async fn stop_server(&self, running: &mut Running) {
        let was_serving = lock(&self.address).take().is_some();
        if let Some(server) = running.server.as_mut().filter(|_| was_serving) {
            server.stop(self.shutdown_deadline()).await;
        }
    }

    pub(super) async fn stop_services(&self) {
        let deadline = self.shutdown_deadline();
        for service in &self.services {
            service.stop(deadline).await;
        }
    }

    /// Goes on past every failure.
    pub(super) async fn stop_phases(&self) {
        let phases = self.by_phase();
        let dependents = if phases.is_empty() {
            Precedence::new()
        } else {
            self.dependents()
        };
        let mut seen = HashSet::new();
        for beans in phases.into_values().rev() {
            let deadline = self.shutdown_deadline();
            for bean in in_order(beans, &dependents, &mut seen)
                .iter()
                .filter(|bean| !Claim::is_held_elsewhere(bean, 1))
            {
                // After a trap there is nothing to stop, and no instance is made just to be stopped.
                if bean.is_running.swap(false, Ordering::AcqRel)
                    && bean.instances.has_instance()
                    && let Err(failure) = call(bean, "stop", Caller::with_deadline(deadline)).await
                {
                    failure.log();
                }
            }
        }
    }

    pub(super) fn shutdown_deadline(&self) -> Option<tokio::time::Instant> {
        deadline_after(self.shared.options.lifecycle.timeout_per_shutdown_phase)
    }

    fn by_phase(&self) -> BTreeMap<i32, Vec<Arc<Bean>>> {
        let mut phases: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for bean in self.exporting(interfaces::PHASED) {
            phases
                .entry(bean.definition.settings.phase.unwrap_or(i32::MAX))
                .or_default()
                .push(bean);
        }
        phases
    }

    /// What each bean needs within this context. A lazy import counts unless it closes a cycle.
    fn dependencies(&self) -> Precedence {
        let own: HashSet<usize> = self.beans().map(|bean| bean.identity()).collect();
        let needed = |bean: &Bean, lazy| {
            bean.dependencies(lazy)
                .into_iter()
                .filter(|other| own.contains(&other.identity()))
                .collect::<Vec<_>>()
        };
        let mut dependencies: Precedence = self
            .beans()
            .map(|bean| (bean.identity(), needed(bean, false)))
            .collect();
        for bean in self.beans() {
            for provider in needed(bean, true) {
                let mut reached = HashSet::new();
                in_order(vec![provider.clone()], &dependencies, &mut reached);
                if !reached.contains(&bean.identity()) {
                    dependencies.entry(bean.identity()).or_default().push(provider);
                }
            }
        }
        dependencies
    }

    /// Who needs each bean, the latest to start first.
    pub(super) fn dependents(&self) -> Precedence {
        let dependencies = self.dependencies();
        let mut dependents = Precedence::new();
        for bean in self.latest_first() {
            for needed in &dependencies[&bean.identity()] {
                dependents.entry(needed.identity()).or_default().push(bean.clone());
            }
        }
        dependents
    }

    /// All beans, with those that never started first.
    pub(super) fn latest_first(&self) -> Vec<Arc<Bean>> {
        let mut beans: Vec<_> = self.beans().rev().cloned().collect();
        beans.sort_by_cached_key(|bean| std::cmp::Reverse(bean.started_at().unwrap_or(u64::MAX)));
        beans
    }
}

/// The beans in their order, each after those that precede it, leaving out those seen before.
pub(super) fn in_order(beans: Vec<Arc<Bean>>, precedence: &Precedence, seen: &mut HashSet<usize>) -> Vec<Arc<Bean>> {
    let mut ordered = Vec::new();
    // Each with whether those that precede it have been pushed.
    let mut pending: Vec<_> = beans.into_iter().rev().map(|bean| (bean, false)).collect();
    while let Some((bean, is_expanded)) = pending.pop() {
        if is_expanded {
            ordered.push(bean);
        } else if seen.insert(bean.identity()) {
            let before = precedence.get(&bean.identity()).into_iter().flatten();
            pending.push((bean, true));
            pending.extend(before.rev().map(|earlier| (earlier.clone(), false)));
        }
    }
    ordered
}

async fn call(bean: &Arc<Bean>, function: &str, caller: Caller) -> Result<(), Failure> {
    let outcome = Call::standard(bean, interfaces::PHASED, function, &[], &caller)?
        .ask()
        .await;
    caller.finish().await;
    outcome
}
