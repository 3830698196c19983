//! How much of a shared bean one tenant may use, so that the rest is left to the others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::context::instances::Instances;
use crate::context::{Bean, Failure};
use crate::plan::Scope;
use wasmboot_config::policy::{Account, Charge, Limits, Quota, QuotaExceeded, TokenBucket};

/// A tenant may fill a quarter of a pool or a queue.
const CAPACITY_DIVISOR: u32 = 4;
/// A tenant may hold a sixteenth of a bean's `limits.handles`.
const HANDLES_DIVISOR: u32 = 16;
/// All tenants together may hold half of a bean's `limits.handles`. The bean would trap at the whole.
const TOTAL_HANDLES_DIVISOR: u32 = 2;
const MAX_LOGGED_FAILURES_PER_MINUTE: u64 = 20;

/// One tenant's shares. They are stored in its account, since a call may outlast the version that made it.
pub(in crate::context) struct TenantShares {
    beans: Mutex<HashMap<usize, Arc<BeanShare>>>,
    listener_queues: Mutex<HashMap<usize, Arc<Quota>>>,
    log: TokenBucket,
}

/// One tenant's share of one bean.
pub(super) struct BeanShare {
    /// Counts each call from when it is made until all that it has queued is done.
    pub calls: Arc<Quota>,
    /// Limits the calls that reach the bean. The others wait on the tenant's side, so tenants alternate in its queue.
    pub admission: Arc<Semaphore>,
    handles: Arc<Quota>,
    /// It is `None` if each tenant has an instance of its own.
    total_handles: Option<Arc<Quota>>,
}

/// For each of a host's beans, how many of its resources all tenants hold.
#[derive(Default)]
pub(in crate::context) struct HandleTotals(Mutex<HashMap<usize, Arc<Quota>>>);

impl TenantShares {
    pub fn of(account: &Account) -> Arc<Self> {
        account.state.get_or_insert_with(|| Self {
            beans: Mutex::default(),
            listener_queues: Mutex::default(),
            log: TokenBucket::new(MAX_LOGGED_FAILURES_PER_MINUTE, Duration::from_secs(60)),
        })
    }

    pub(super) fn of_bean(&self, bean: &Bean, limits: &Limits) -> Arc<BeanShare> {
        let create = || Arc::new(BeanShare::new(bean, limits));
        self.beans.lock().entry(bean.identity()).or_insert_with(create).clone()
    }

    /// Charges one entry in the queue of one of the host's listeners. `queue` is that queue's address.
    pub fn charge_queue_entry(&self, queue: usize, capacity: usize) -> Result<Charge, QuotaExceeded> {
        let create = || Quota::new("calls", (capacity as u64 / u64::from(CAPACITY_DIVISOR)).max(1));
        self.listener_queues
            .lock()
            .entry(queue)
            .or_insert_with(create)
            .charge(1)
    }

    pub(super) fn may_log(&self) -> bool {
        self.log.try_take(1)
    }

    /// Writes to the host's log, which a tenant must not flood.
    pub(super) fn log(&self, tenant: &str, failure: &Failure) {
        if !failure.is_denial() && self.may_log() {
            failure.log_with_prefix(&format!("A call from the tenant {tenant} failed: "));
        } else {
            tracing::debug!("A call from the tenant {tenant} failed: {failure}");
        }
    }
}

impl BeanShare {
    fn new(bean: &Bean, limits: &Limits) -> Self {
        let settings = &bean.definition.settings;
        let calls = u64::from(settings.limits.queue / CAPACITY_DIVISOR)
            .min(limits.calls)
            .max(1);
        let admitted = match bean.instances {
            Instances::Single(_) | Instances::Keyed(_) if !bean.definition.world.is_concurrent => 1,
            _ => u64::from(settings.pool.nominal_size() / CAPACITY_DIVISOR).clamp(1, calls),
        };
        let handles = u64::from(settings.limits.handles / HANDLES_DIVISOR).max(1);
        Self {
            calls: Quota::new("calls", calls),
            admission: Arc::new(Semaphore::new(admitted as usize)),
            handles: Quota::new("handles", handles.min(limits.handles)),
            total_handles: (bean.definition.scope != Scope::Tenant).then(|| bean.shared.handle_totals.of_bean(bean)),
        }
    }

    /// Charges one of the bean's resources to this tenant, and to all tenants together.
    pub fn charge_handle(&self) -> Result<Vec<Charge>, QuotaExceeded> {
        let quotas = std::iter::once(&self.handles).chain(&self.total_handles);
        quotas.map(|quota| quota.charge(1)).collect()
    }
}

impl HandleTotals {
    fn of_bean(&self, bean: &Bean) -> Arc<Quota> {
        let max = u64::from(bean.definition.settings.limits.handles / TOTAL_HANDLES_DIVISOR);
        let create = || Quota::new("handles", max);
        self.0.lock().entry(bean.identity()).or_insert_with(create).clone()
    }
}
