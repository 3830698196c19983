//! Makes tenants dormant when they are idle or the process is short of memory, and wakes them for their schedules.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use wasmboot_sandbox::max_instances;

use crate::tenant::Tenant;
use crate::{Tenants, process_memory, run_blocking};

const INTERVAL: Duration = Duration::from_millis(200);
/// Dormant tenants' sessions are expired once in this many intervals.
const INTERVALS_PER_SESSION_SWEEP: u32 = 150;
/// Only this many tenants are woken for their schedules in one interval, so that a host that has just started can
/// serve meanwhile.
const MAX_WAKES_PER_INTERVAL: usize = 64;

/// What one look at all tenants has found.
#[derive(Default)]
struct Survey {
    /// The dormant tenants to wake, each with the time of its next job if that is known.
    due: Vec<(Option<Timestamp>, Arc<Tenant>)>,
    candidates: Vec<Candidate>,
    instances: u64,
}

/// A live tenant that has no work just now.
struct Candidate {
    tenant: Arc<Tenant>,
    last_used: Option<Instant>,
    /// It has had none for `tenants.idle`.
    is_idle: bool,
}

/// Runs until the host is dropped.
pub(crate) async fn run(this: Weak<Tenants>) {
    let Some(configured) = this.upgrade().map(|tenants| tenants.settings.memory) else {
        return;
    };
    let default_limit = || process_memory::available().map(|bytes| bytes / 4 * 3);
    let max_memory = configured.map(|size| size.0).or_else(default_limit);
    let mut was_closing_tenants = false;
    let mut was_under_pressure = false;
    for interval in (0..INTERVALS_PER_SESSION_SWEEP).cycle() {
        tokio::time::sleep(INTERVAL).await;
        let Some(tenants) = this.upgrade() else { return };
        if tenants.is_closed() {
            continue;
        }
        let mut survey = Survey::default();
        for tenant in tenants.all() {
            survey.add(&tenant, interval == 0);
        }
        wake_due(&tenants, survey.due);

        let has_many_instances = survey.instances > max_instances() as u64 / 4 * 3;
        let exceeds = |max| process_memory::resident().is_some_and(|resident| resident > max);
        let is_under_pressure = has_many_instances || max_memory.is_some_and(exceeds);
        if is_under_pressure && !was_under_pressure {
            tracing::warn!(
                "The process is short of memory, so the tenants that were used longest ago go dormant early"
            );
        }
        was_under_pressure = is_under_pressure;

        let is_closing_tenants = close_unused(&tenants, survey.candidates, is_under_pressure) > 0;
        // Trimming is slow, so it waits for the end of a series of closes unless memory is short.
        if was_closing_tenants && (!is_closing_tenants || is_under_pressure) {
            run_blocking(process_memory::trim).await;
        }
        was_closing_tenants = is_closing_tenants;
    }
}

fn wake_due(tenants: &Tenants, mut due: Vec<(Option<Timestamp>, Arc<Tenant>)>) {
    due.sort_by_key(|(next_job, _)| *next_job);
    for (_, tenant) in due.into_iter().take(MAX_WAKES_PER_INTERVAL) {
        tenants.spawn(async move |tenants| tenant.wake(&tenants).await);
    }
}

/// Closes the idle tenants, and under pressure at least a tenth of the candidates. Returns how many it closes.
fn close_unused(tenants: &Tenants, mut candidates: Vec<Candidate>, is_under_pressure: bool) -> usize {
    let mut count = candidates.iter().filter(|candidate| candidate.is_idle).count();
    if is_under_pressure {
        count = count.max(candidates.len().div_ceil(10));
    }
    if count > 0 {
        candidates.sort_by_key(|candidate| (!candidate.is_idle, candidate.last_used));
    }
    for Candidate { tenant, last_used, .. } in candidates.into_iter().take(count) {
        tenants.spawn(async move |tenants| tenant.go_dormant(&tenants, last_used).await);
    }
    count
}

impl Survey {
    fn add(&mut self, tenant: &Arc<Tenant>, expires_sessions: bool) {
        let mut state = tenant.state.lock();
        let Some(run) = &state.run else {
            if expires_sessions && let Some(sessions) = &state.sessions {
                sessions.expire();
            }
            let next_job = state.agenda.earliest();
            let is_due = state.must_load_schedules || is_within(next_job, INTERVAL * 2);
            if is_due && state.time_to_retry().is_none() && !tenant.is_in_transition() {
                self.due.push((next_job, tenant.clone()));
            }
            return;
        };
        self.instances += run.policy.instances.used();
        if run.is_busy() {
            state.last_used = Some(Instant::now());
            return;
        }
        // It would be woken again at once.
        if state.record.has_schedules && is_within(run.agenda().earliest(), INTERVAL * 3) {
            return;
        }
        let has_been_unused_for = |idle: Duration| state.last_used.is_none_or(|used| used.elapsed() >= idle);
        self.candidates.push(Candidate {
            tenant: tenant.clone(),
            last_used: state.last_used,
            is_idle: tenant.entitlements.idle_timeout.is_some_and(has_been_unused_for),
        });
    }
}

fn is_within(time: Option<Timestamp>, span: Duration) -> bool {
    time.is_some_and(|time| Timestamp::now().checked_add(span).ok().is_none_or(|end| time <= end))
}
