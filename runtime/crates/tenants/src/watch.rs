//! Follows `tenants.dir`. It polls, which works across container mounts, and spends a small part of one core on that
//! however many tenants there are. A dormant one is looked at again when it wakes, so it can wait its turn.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use super::contents::may_name_a_schedule;
use super::folder::{Fingerprint, Folder};
use super::tenant::Tenant;
use super::{Tenants, check_name};
use wasmboot_config::files;
use wasmboot_config::tenancy::run_blocking;
use wasmboot_core::context::lock;

const ROUND: Duration = Duration::from_millis(250);
/// The time in each round for the live tenants, and for the others.
const EFFORT: [Duration; 2] = [Duration::from_millis(3), Duration::from_millis(1)];
/// A folder that is replaced is away for a moment.
const MISSED_FOR: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Watcher {
    /// The time of `tenants.dir` when it was last listed.
    listed: Option<SystemTime>,
    /// Those whose turn has not come yet, live and otherwise.
    waiting: [Vec<Arc<Tenant>>; 2],
    /// A change is taken up once it has stood still for a round.
    settling: HashMap<Arc<str>, Fingerprint>,
    missed: HashMap<Arc<str>, Instant>,
    template_has_schedules: Option<bool>,
}

pub(super) async fn watch(me: Weak<Tenants>) {
    let mut watcher = Watcher::default();
    while let Some(tenants) = me.upgrade() {
        let began = Instant::now();
        if !tenants.is_closed.load(Ordering::SeqCst) {
            watcher = run_blocking(move || (watcher.look(&tenants), watcher).1).await;
        } else {
            drop(tenants);
        }
        tokio::time::sleep(ROUND.max(began.elapsed() * 10).min(ROUND * 8)).await;
    }
}

/// Notes which tenants have a folder or a package. A `tenants.dir` that cannot be read takes none away.
pub(super) fn list(tenants: &Tenants) -> Option<()> {
    let mut names = HashSet::new();
    for entry in std::fs::read_dir(files::or_current(&tenants.dir)).ok()? {
        let entry = entry.ok()?;
        let (own, kind) = (
            entry.file_name().to_string_lossy().into_owned(),
            entry.file_type().ok()?,
        );
        let is_folder = kind.is_dir() || (kind.is_symlink() && entry.path().is_dir());
        let name = if is_folder {
            Some(&*own)
        } else {
            own.strip_suffix(".wapp")
        };
        if let Some(name) = name.filter(|name| check_name(name).is_ok()) {
            let tenant = tenants.find(name).unwrap_or_else(|| tenants.find_or_add(name));
            names.insert(tenant.account.name.clone());
        }
    }
    for tenant in tenants.every() {
        lock(&tenant.state).is_listed = names.contains(tenant.name());
    }
    Some(())
}

impl Watcher {
    fn look(&mut self, tenants: &Arc<Tenants>) {
        self.list(tenants);
        for (name, _) in self.missed.extract_if(|_, since| since.elapsed() > MISSED_FOR) {
            tenants.launch(async move |tenants| {
                let tenant = tenants.find(&name)?;
                let _changing = tenant.changing.lock().await;
                tenant.forget_folder(&tenants).await.ok()
            });
        }
        for (name, before) in std::mem::take(&mut self.settling) {
            tenants
                .find(&name)
                .inspect(|tenant| self.look_at(tenants, tenant, Some(before)));
        }
        for (queue, effort) in EFFORT.into_iter().enumerate() {
            if self.waiting[queue].is_empty() {
                let is_in_queue = |tenant: &Arc<Tenant>| {
                    let state = lock(&tenant.state);
                    state.is_listed && state.run.is_some() == (queue == 0)
                };
                self.waiting[queue] = tenants.every().into_iter().filter(is_in_queue).collect();
            }
            let began = Instant::now();
            while let Some(tenant) = self.waiting[queue].pop_if(|_| began.elapsed() < effort) {
                self.look_at(tenants, &tenant, None);
            }
        }
    }

    fn list(&mut self, tenants: &Tenants) {
        let time = files::or_current(&tenants.dir)
            .metadata()
            .and_then(|metadata| metadata.modified())
            .ok();
        if time != self.listed {
            if list(tenants).is_none() {
                return;
            }
            // The clocks of file systems are coarse, so a further change could still get the same time.
            self.listed = time.filter(|time| time.elapsed().is_ok_and(|age| age > MISSED_FOR));
        }
        if time.is_none() {
            return;
        }
        for tenant in tenants.every() {
            let state = lock(&tenant.state);
            match !state.is_listed && state.record.seen.is_some() {
                true => {
                    _ = self
                        .missed
                        .entry(tenant.account.name.clone())
                        .or_insert_with(Instant::now)
                }
                false => _ = self.missed.remove(tenant.name()),
            }
        }
    }

    fn look_at(&mut self, tenants: &Arc<Tenants>, tenant: &Arc<Tenant>, before: Option<Fingerprint>) {
        let changed = tenant
            .changed_folder(tenants)
            .filter(|now| lock(&tenant.state).passed_over != Some(*now));
        let Some(now) = changed.filter(|_| !tenant.is_changing()) else {
            return;
        };
        if before != Some(now) {
            self.settling.insert(tenant.account.name.clone(), now);
            return;
        }
        let cannot_wait = {
            let state = &mut *lock(&tenant.state);
            let was_broken = state.back_off.take().is_some();
            state.run.is_some()
                || was_broken
                || state.problem.is_some()
                || state.record.is_removed
                || state.record.has_schedules
        };
        if cannot_wait || self.may_have_schedules(tenants, tenant) {
            let tenant = tenant.clone();
            tenants.launch(async move |tenants| {
                let _changing = tenant.changing.lock().await;
                tenant.follow_folder(&tenants).await;
            });
        } else {
            lock(&tenant.state).passed_over = Some(now);
        }
    }

    /// Such a tenant is started without waiting for a request, which may never come.
    fn may_have_schedules(&mut self, tenants: &Tenants, tenant: &Tenant) -> bool {
        let of_template = || {
            let folder = Folder::open(&tenants.template()?.folder).ok()?;
            let items = folder.items(&|_| false).ok()?;
            Some(items.iter().any(|item| {
                folder
                    .read(&item.name, u64::MAX)
                    .is_ok_and(|bytes| may_name_a_schedule(&bytes))
            }))
        };
        let own = || {
            super::contents::Contents::of(
                &tenants.origin_of(tenant.name()),
                None,
                tenant.terms.bounds.version_size,
            )
        };
        *self
            .template_has_schedules
            .get_or_insert_with(|| of_template().unwrap_or(false))
            || own().is_ok_and(|contents| contents.may_have_schedules())
    }
}
