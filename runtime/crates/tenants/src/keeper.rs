//! Puts tenants to sleep when they are idle or the process is short of room, and wakes them for their schedules.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::Tenants;
use super::tenant::Tenant;
use wasmboot_config::tenancy::run_blocking;
use wasmboot_core::context::lock;
use wasmboot_sandbox::most_instances;

const ROUND: Duration = Duration::from_millis(200);
/// Sessions of dormant tenants expire in every so many rounds.
const SESSION_ROUNDS: u32 = 150;
/// So many are woken for their schedules in one round, so that a host that has just started can serve meanwhile.
const MOST_WOKEN: usize = 64;

pub(super) async fn keep(me: Weak<Tenants>) {
    let Some(most_memory) = me
        .upgrade()
        .map(|tenants| tenants.settings.memory.map(|size| size.0).or_else(usual_memory))
    else {
        return;
    };
    let (mut has_freed, mut was_short) = (false, false);
    for round in (0..SESSION_ROUNDS).cycle() {
        tokio::time::sleep(ROUND).await;
        let Some(tenants) = me.upgrade() else { return };
        if tenants.is_closed.load(Ordering::SeqCst) {
            continue;
        }
        let (mut live, mut due, mut instances) = (Vec::new(), Vec::new(), 0);
        for tenant in tenants.every() {
            match look_at(&tenant, round == 0, &mut instances) {
                Need::Waking(time) if !tenant.is_changing() => due.push((time, tenant)),
                Need::Waking(_) | Need::Nothing => {}
                Need::Rest { since, is_idle } => live.push((!is_idle, since, tenant)),
            }
        }
        due.sort_by_key(|(time, _)| *time);
        for (_, tenant) in due.into_iter().take(MOST_WOKEN) {
            tenants.launch(async move |tenants| tenant.wake(&tenants).await);
        }
        let is_short = instances > most_instances() as u64 / 4 * 3
            || most_memory.zip(resident_memory()).is_some_and(|(most, now)| now > most);
        if is_short && !was_short {
            tracing::warn!(
                "The process is short of memory, so the tenants that were used longest ago go dormant early"
            );
        }
        was_short = is_short;
        let idle = live.iter().filter(|(is_in_use, ..)| !is_in_use).count();
        let count = if is_short {
            idle.max(live.len().div_ceil(10))
        } else {
            idle
        };
        if count > 0 {
            live.sort_by_key(|(is_in_use, since, _)| (*is_in_use, *since));
        }
        for (_, since, tenant) in live.into_iter().take(count) {
            tenants.launch(async move |tenants| tenant.sleep(&tenants, since).await);
        }
        if std::mem::replace(&mut has_freed, count > 0) && (count == 0 || is_short) {
            run_blocking(give_memory_back).await;
        }
    }
}

enum Need {
    Nothing,
    /// With the time of its next job, unless it has not run yet.
    Waking(Option<Timestamp>),
    /// It is live, and has no work just now.
    Rest {
        since: Option<Instant>,
        is_idle: bool,
    },
}

fn look_at(tenant: &Arc<Tenant>, expires_sessions: bool, instances: &mut u64) -> Need {
    let state = &mut *lock(&tenant.state);
    let is_within = |next: Option<Timestamp>, time: Duration| {
        next.is_some_and(|next| Timestamp::now().checked_add(time).ok().is_none_or(|soon| next <= soon))
    };
    let Some(run) = &state.run else {
        state
            .sessions
            .iter()
            .filter(|_| expires_sessions)
            .for_each(|sessions| sessions.expire());
        let is_due = state.is_overdue || is_within(state.agenda.next(), ROUND * 2);
        return if is_due && state.time_to_retry().is_none() {
            Need::Waking(state.agenda.next())
        } else {
            Need::Nothing
        };
    };
    *instances += run.lodging.tenancy.instances.used();
    if run.is_busy() {
        state.last_used = Some(Instant::now());
        return Need::Nothing;
    }
    let next = state.record.has_schedules.then(|| run.agenda().next()).flatten();
    if is_within(next, ROUND * 3) {
        return Need::Nothing;
    }
    let has_rested = |idle: Duration| state.last_used.is_none_or(|used| used.elapsed() >= idle);
    Need::Rest {
        since: state.last_used,
        is_idle: tenant.terms.idle.is_some_and(has_rested),
    }
}

fn number_in(path: &str, find: impl Fn(&str) -> Option<&str>) -> Option<u64> {
    find(&std::fs::read_to_string(path).ok()?)?.trim().parse().ok()
}

/// Only Linux tells.
fn resident_memory() -> Option<u64> {
    Some(number_in("/proc/self/statm", |text| text.split(' ').nth(1))? * rustix::param::page_size() as u64)
}

/// Three quarters of the machine's, or of the container's limit.
fn usual_memory() -> Option<u64> {
    let machine = number_in("/proc/meminfo", |text| {
        text.strip_prefix("MemTotal:")?.split(" kB").next()
    })
    .map(|kib| kib << 10);
    let limits = [
        "/sys/fs/cgroup/memory.max",
        "/sys/fs/cgroup/memory/memory.limit_in_bytes",
    ]
    .map(|path| number_in(path, |text| Some(text)));
    limits
        .into_iter()
        .chain([machine])
        .flatten()
        .min()
        .map(|bytes| bytes / 4 * 3)
}

/// glibc keeps what has been freed in the middle of its heaps.
fn give_memory_back() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}
