//! Each tenant's state, use and quotas, as JSON and as metrics.

use serde_json::{Map, Value, json};
use wasmboot_core::context::{Measure, Meter, Reading};

use crate::Tenants;
use crate::tenant::{Counts, Tenant};

const STATES: [&str; 5] = ["live", "dormant", "starting", "broken", "removed"];

const TENANTS: Meter = Meter::new("wasmboot.tenants", "", "The tenants in each state.");
const REQUESTS: Meter = Meter::new(
    "wasmboot.tenant.requests",
    "",
    "The requests for a tenant, taken or refused by the host.",
);
const STARTS: Meter = Meter::new("wasmboot.tenant.starts", "", "How often a tenant has started or woken.");
const CPU: Meter = Meter::new(
    "wasmboot.tenant.cpu",
    "seconds",
    "The time that a tenant's work has had the runtime's threads.",
);
const MEMORY: Meter = Meter::new(
    "wasmboot.tenant.memory",
    "bytes",
    "What counts against a tenant's memory.",
);
const STORAGE: Meter = Meter::new(
    "wasmboot.tenant.storage",
    "bytes",
    "What counts against a tenant's storage.",
);

/// A snapshot of a tenant.
struct Status {
    state: &'static str,
    version: Option<u32>,
    counts: Counts,
    problem: Option<String>,
    memory: u64,
    instances: u64,
    handles: u64,
}

fn status(tenant: &Tenant) -> Status {
    let is_in_transition = tenant.is_in_transition();
    let state = tenant.state.lock();
    let policy = state.run.as_ref().map(|run| &run.policy);
    let name = if policy.is_some() {
        "live"
    } else if !state.exists() {
        "removed"
    } else if state.backoff.is_some() || state.record_problem.is_some() {
        "broken"
    } else if is_in_transition && tenant.calls.used() > 0 {
        "starting"
    } else {
        "dormant"
    };
    let last_error = state.last_error.as_ref().map(ToString::to_string);
    Status {
        state: name,
        version: state.record.current,
        counts: state.counts,
        problem: last_error.or_else(|| state.record_problem.as_ref().map(ToString::to_string)),
        memory: policy.map_or(0, |policy| policy.memory.used()),
        instances: policy.map_or(0, |policy| policy.instances.used()),
        handles: policy.map_or(0, |policy| policy.handles.used()),
    }
}

/// Whether there is anything to show: the tenant, its stored versions, or an error.
pub(super) fn is_known(tenant: &Tenant) -> bool {
    let state = tenant.state.lock();
    state.exists() || !state.record.versions.is_empty() || state.last_error.is_some()
}

fn summary(tenant: &Tenant) -> Value {
    let status = status(tenant);
    let limits = &tenant.entitlements.limits;
    let quota = |used: u64, limit: u64| json!({ "used": used, "limit": limit });
    json!({
        "state": status.state,
        "version": status.version,
        "problem": status.problem,
        "requests": status.counts.requests,
        "refused": status.counts.refused,
        "starts": status.counts.starts,
        "cpuSeconds": tenant.account.cpu_time().as_secs_f64(),
        "quotas": {
            "memory": quota(status.memory, limits.memory),
            "instances": quota(status.instances, limits.instances),
            "handles": quota(status.handles, limits.handles),
            "calls": quota(tenant.calls.used(), limits.calls),
            "storage": quota(tenant.account.storage.used(), limits.storage),
        },
    })
}

pub(super) fn summaries(tenants: &Tenants) -> Value {
    let known = tenants.all().into_iter().filter(|tenant| is_known(tenant));
    json!({ "tenants": Map::from_iter(known.map(|tenant| (tenant.name().to_owned(), summary(&tenant)))) })
}

pub(super) fn details(tenant: &Tenant) -> Value {
    let mut description = summary(tenant);
    let versions = tenant.state.lock().record.versions.clone();
    let versions = versions.into_iter().map(|version| {
        let origin = if version.is_from_folder { "folder" } else { "command" };
        json!({ "number": version.number, "digest": version.digest, "time": version.time, "origin": origin })
    });
    description["versions"] = versions.collect();
    description["limits"] = json!(tenant.entitlements.limit_settings);
    description
}

/// A tenant that has had neither a request nor a start since the host started has no series of its own.
pub(crate) fn read_metrics(tenants: &Tenants, readings: &mut Vec<Reading>) {
    let mut states = Vec::new();
    for tenant in tenants.all().iter().filter(|tenant| is_known(tenant)) {
        let status = status(tenant);
        states.push(status.state);
        let counts = status.counts;
        if counts.requests + counts.starts == 0 {
            continue;
        }
        let tag = ("tenant", tenant.name());
        let admitted = counts.requests - counts.refused;
        readings.extend([
            REQUESTS.reading(&[tag, ("outcome", "taken")], Measure::Counter(admitted as f64)),
            REQUESTS.reading(&[tag, ("outcome", "refused")], Measure::Counter(counts.refused as f64)),
            STARTS.reading(&[tag], Measure::Counter(counts.starts as f64)),
            CPU.reading(&[tag], Measure::Counter(tenant.account.cpu_time().as_secs_f64())),
            MEMORY.reading(&[tag], Measure::Gauge(status.memory as f64)),
            STORAGE.reading(&[tag], Measure::Gauge(tenant.account.storage.used() as f64)),
        ]);
    }
    for state in STATES {
        let count = states.iter().filter(|other| **other == state).count();
        readings.push(TENANTS.reading(&[("state", state)], Measure::Gauge(count as f64)));
    }
}
