//! How much of a shared bean one tenant may take up, so that the rest is left to the others.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;

use crate::context::instances::Instances;
use crate::context::{Bean, Failure, lock};
use crate::plan::Scope;
use wasmboot_config::tenancy::{Account, Allowance, Bounds, Charge, Exceeded, Quota};

/// A tenant may fill a quarter of a pool or a queue.
const PARTS: u32 = 4;
/// It may hold a sixteenth of a bean's `limits.handles`, and all tenants together half. The bean would trap at the whole.
const PARTS_OF_HANDLES: u32 = 16;
const FAILURES_LOGGED_IN_A_MINUTE: u64 = 20;

/// A part of an account, since a call may outlast the run that made it.
pub(in crate::context) struct Portions {
    of_beans: Mutex<HashMap<usize, Arc<Portion>>>,
    of_queues: Mutex<HashMap<usize, Arc<Quota>>>,
    log: Allowance,
}

pub(super) struct Portion {
    /// Its calls from when they are made until all that they have queued is done.
    pub under_way: Arc<Quota>,
    /// Those that the bean sees. The others wait on the tenant's side, so the tenants take turns in the bean's queue.
    pub admitted: Arc<Semaphore>,
    handles: Arc<Quota>,
}

impl Portions {
    pub fn of(account: &Account) -> Arc<Self> {
        account.parts.get_or(|| Self {
            of_beans: Mutex::default(),
            of_queues: Mutex::default(),
            log: Allowance::new(FAILURES_LOGGED_IN_A_MINUTE, Duration::from_secs(60)),
        })
    }

    pub(super) fn of_bean(&self, bean: &Bean, bounds: &Bounds) -> Arc<Portion> {
        let new = || Arc::new(Portion::new(bean, bounds));
        lock(&self.of_beans).entry(bean.identity()).or_insert_with(new).clone()
    }

    /// A place in the queue of one of the host's listeners.
    pub fn place_in(&self, queue: usize, capacity: usize) -> Result<Charge, Exceeded> {
        let new = || Quota::new("calls", (capacity as u64 / u64::from(PARTS)).max(1));
        lock(&self.of_queues).entry(queue).or_insert_with(new).charge(1)
    }

    pub(super) fn may_log(&self) -> bool {
        self.log.spend(1)
    }

    /// In the host's log, which a tenant must not flood.
    pub(super) fn log(&self, tenant: &str, failure: &Failure) {
        match !failure.is_denial() && self.may_log() {
            true => failure.log_after(&format!("A call from the tenant {tenant} failed: ")),
            false => tracing::debug!("A call from the tenant {tenant} failed: {failure}"),
        }
    }
}

impl Portion {
    fn new(bean: &Bean, bounds: &Bounds) -> Self {
        let settings = &bean.definition.settings;
        let under_way = u64::from(settings.limits.queue / PARTS).min(bounds.calls).max(1);
        let admitted = match bean.instances {
            Instances::Single(_) | Instances::Keyed(_) if !bean.definition.world.is_concurrent => 1,
            _ => u64::from(settings.pool.max.get() / PARTS).clamp(1, under_way),
        };
        let handles = u64::from(settings.limits.handles / PARTS_OF_HANDLES).max(1);
        Self {
            under_way: Quota::new("calls", under_way),
            admitted: Arc::new(Semaphore::new(admitted as usize)),
            handles: Quota::new("handles", handles.min(bounds.handles)),
        }
    }

    /// For one resource of the bean's.
    pub fn charge_handle(&self, bean: &Bean) -> Result<Vec<Charge>, Exceeded> {
        let mut charges = vec![self.handles.charge(1)?];
        if bean.definition.scope != Scope::Tenant {
            let half = || Quota::new("handles", u64::from(bean.definition.settings.limits.handles / 2));
            charges.push(bean.held_by_tenants.get_or_init(half).charge(1)?);
        }
        Ok(charges)
    }
}
