//! Follows `tenants.dir`.
//!
//! It polls, which works across container mounts, and spends a small part of one core on that however many tenants there
//! are. A dormant tenant's folder is checked again when it wakes, so those can be polled less often.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use wasmboot_config::files;

use crate::contents::{Contents, may_name_a_schedule};
use crate::folder::{Fingerprint, Folder};
use crate::tenant::Tenant;
use crate::{Tenants, check_name, run_blocking};

const INTERVAL: Duration = Duration::from_millis(250);
/// The time that each poll spends on live tenants, and on the others.
const LIVE_BUDGET: Duration = Duration::from_millis(3);
const DORMANT_BUDGET: Duration = Duration::from_millis(1);
/// A folder that is being replaced is missing for a moment, so it counts as removed only after this long.
const REMOVAL_DELAY: Duration = Duration::from_secs(2);
/// The clocks of file systems are coarse, so a change within this time may get the timestamp of the previous one.
const TIMESTAMP_RESOLUTION: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Watcher {
    /// The modification time of `tenants.dir` when it was last listed.
    listed_at: Option<SystemTime>,
    /// The tenants that have not been checked yet in the current cycle.
    pending_live: Vec<Arc<Tenant>>,
    pending_dormant: Vec<Arc<Tenant>>,
    /// A change is deployed once the origin has stayed the same from one poll to the next.
    settling: HashMap<Arc<str>, Fingerprint>,
    missing_since: HashMap<Arc<str>, Instant>,
    template_has_schedules: Option<bool>,
}

/// Runs until the host is dropped.
pub(crate) async fn run(this: Weak<Tenants>) {
    let mut watcher = Watcher::default();
    while let Some(tenants) = this.upgrade() {
        let started_at = Instant::now();
        if tenants.is_closed() {
            drop(tenants);
        } else {
            watcher = run_blocking(move || {
                watcher.poll(&tenants);
                watcher
            })
            .await;
        }
        tokio::time::sleep((started_at.elapsed() * 10).clamp(INTERVAL, INTERVAL * 8)).await;
    }
}

/// Records which tenants have a folder or a package, and returns whether it could. If `tenants.dir` cannot be read, no
/// tenant is taken for removed.
pub(crate) fn list_dir(tenants: &Tenants) -> bool {
    let Ok(names) = tenant_names(tenants) else {
        return false;
    };
    for name in &names {
        // Adding takes the write lock, which requests would wait for.
        if tenants.find(name).is_none() {
            tenants.find_or_add(name);
        }
    }
    for tenant in tenants.all() {
        tenant.state.lock().has_origin = names.contains(tenant.name());
    }
    true
}

fn tenant_names(tenants: &Tenants) -> std::io::Result<HashSet<String>> {
    let mut names = HashSet::new();
    for entry in std::fs::read_dir(files::or_current(&tenants.dir))? {
        let entry = entry?;
        let file_name = entry.file_name().to_string_lossy().into_owned();
        let kind = entry.file_type()?;
        let is_folder = kind.is_dir() || (kind.is_symlink() && entry.path().is_dir());
        let name = if is_folder {
            Some(&*file_name)
        } else {
            file_name.strip_suffix(".wapp")
        };
        names.extend(name.filter(|name| check_name(name).is_ok()).map(str::to_owned));
    }
    Ok(names)
}

impl Watcher {
    fn poll(&mut self, tenants: &Tenants) {
        self.find_added_and_missing(tenants);
        for (name, _) in self
            .missing_since
            .extract_if(|_, since| since.elapsed() > REMOVAL_DELAY)
        {
            tenants.spawn(async move |tenants| {
                if let Some(tenant) = tenants.find(&name) {
                    let _transition = tenant.transition_lock.lock().await;
                    _ = tenant.forget_origin(&tenants).await;
                }
            });
        }
        for (name, previous) in std::mem::take(&mut self.settling) {
            if let Some(tenant) = tenants.find(&name) {
                self.check(tenants, &tenant, Some(previous));
            }
        }
        let live = std::mem::take(&mut self.pending_live);
        self.pending_live = self.check_some(tenants, live, true);
        let dormant = std::mem::take(&mut self.pending_dormant);
        self.pending_dormant = self.check_some(tenants, dormant, false);
    }

    /// Checks as many of the pending tenants as the budget allows, and returns the rest. Without any, a new cycle begins.
    fn check_some(&mut self, tenants: &Tenants, mut pending: Vec<Arc<Tenant>>, are_live: bool) -> Vec<Arc<Tenant>> {
        if pending.is_empty() {
            pending = tenants.all();
            pending.retain(|tenant| {
                let state = tenant.state.lock();
                state.has_origin && state.run.is_some() == are_live
            });
        }
        let budget = if are_live { LIVE_BUDGET } else { DORMANT_BUDGET };
        let started_at = Instant::now();
        while let Some(tenant) = pending.pop_if(|_| started_at.elapsed() < budget) {
            self.check(tenants, &tenant, None);
        }
        pending
    }

    fn find_added_and_missing(&mut self, tenants: &Tenants) {
        let metadata = files::or_current(&tenants.dir).metadata();
        let modified = metadata.and_then(|metadata| metadata.modified()).ok();
        if modified != self.listed_at {
            if !list_dir(tenants) {
                return;
            }
            self.listed_at = modified.filter(|time| time.elapsed().is_ok_and(|age| age > TIMESTAMP_RESOLUTION));
        }
        if modified.is_none() {
            return;
        }
        for tenant in tenants.all() {
            let state = tenant.state.lock();
            if !state.has_origin && state.record.origin.is_some() {
                let name = tenant.account.name.clone();
                self.missing_since.entry(name).or_insert_with(Instant::now);
            } else {
                self.missing_since.remove(tenant.name());
            }
        }
    }

    /// `previous` is the changed origin as the previous poll saw it.
    fn check(&mut self, tenants: &Tenants, tenant: &Arc<Tenant>, previous: Option<Fingerprint>) {
        let Some(current) = tenant.changed_origin(tenants) else {
            return;
        };
        if tenant.state.lock().skipped_origin == Some(current) || tenant.is_in_transition() {
            return;
        }
        if previous != Some(current) {
            self.settling.insert(tenant.account.name.clone(), current);
            return;
        }
        let is_urgent = {
            let mut state = tenant.state.lock();
            let was_backing_off = state.backoff.take().is_some();
            state.run.is_some()
                || was_backing_off
                || state.last_error.is_some()
                || state.record.is_removed
                || state.record.has_schedules
        };
        if is_urgent || self.may_have_schedules(tenants, tenant) {
            let tenant = tenant.clone();
            tenants.spawn(async move |tenants| {
                let _transition = tenant.transition_lock.lock().await;
                tenant.deploy_origin_if_changed(&tenants).await;
            });
        } else {
            tenant.state.lock().skipped_origin = Some(current);
        }
    }

    /// A tenant with schedules is started without waiting for a request, which may never come.
    fn may_have_schedules(&mut self, tenants: &Tenants, tenant: &Tenant) -> bool {
        let in_template = || template_may_have_schedules(tenants).unwrap_or(false);
        if *self.template_has_schedules.get_or_insert_with(in_template) {
            return true;
        }
        let max_bytes = tenant.entitlements.limits.version_size;
        let contents = Contents::read(&tenants.origin_of(tenant.name()), None, max_bytes);
        contents.is_ok_and(|contents| contents.may_have_schedules())
    }
}

fn template_may_have_schedules(tenants: &Tenants) -> Option<bool> {
    let folder = Folder::open(&tenants.template()?.folder).ok()?;
    let items = folder.items(&|_| false).ok()?;
    let mut files = items.iter().filter_map(|item| folder.read(&item.name, u64::MAX).ok());
    Some(files.any(|bytes| may_name_a_schedule(&bytes)))
}
