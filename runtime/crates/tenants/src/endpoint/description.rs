//! Each tenant's state, use and quotas, as JSON and as metrics.

use serde_json::{Map, Value, json};

use crate::tenants::Tenants;
use crate::tenants::tenant::{Counts, Tenant};
use wasmboot_core::context::{Measure, Meter, Reading, lock};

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

struct Status {
    state: &'static str,
    version: Option<u32>,
    counts: Counts,
    problem: Option<String>,
    /// Memory, instances and handles.
    used: [u64; 3],
}

fn status(tenant: &Tenant) -> Status {
    let (is_changing, state) = (tenant.is_changing(), lock(&tenant.state));
    let tenancy = state.run.as_ref().map(|run| &run.lodging.tenancy);
    Status {
        state: match tenancy {
            Some(_) => "live",
            None if !state.exists() => "removed",
            None if state.back_off.is_some() || state.damage.is_some() => "broken",
            None if is_changing && tenant.calls.used() > 0 => "starting",
            None => "dormant",
        },
        version: state.record.current,
        counts: state.counts,
        problem: state
            .problem
            .clone()
            .or_else(|| state.damage.as_ref().map(ToString::to_string)),
        used: tenancy.map_or([0; 3], |tenancy| {
            [&tenancy.memory, &tenancy.instances, &tenancy.handles].map(|quota| quota.used())
        }),
    }
}

/// It exists, or its data does.
pub(super) fn is_known(tenant: &Tenant) -> bool {
    let state = lock(&tenant.state);
    state.exists() || !state.record.versions.is_empty() || state.problem.is_some()
}

fn in_brief(tenant: &Tenant) -> Value {
    let (
        Status {
            state,
            version,
            counts,
            problem,
            used,
        },
        bounds,
    ) = (status(tenant), &tenant.terms.bounds);
    let quota = |used: u64, limit: u64| json!({ "used": used, "limit": limit });
    json!({
        "state": state,
        "version": version,
        "problem": problem,
        "requests": counts.requests,
        "refused": counts.refused,
        "starts": counts.starts,
        "cpuSeconds": tenant.account.cpu_time().as_secs_f64(),
        "quotas": {
            "memory": quota(used[0], bounds.memory),
            "instances": quota(used[1], bounds.instances),
            "handles": quota(used[2], bounds.handles),
            "calls": quota(tenant.calls.used(), bounds.calls),
            "storage": quota(tenant.account.storage.used(), bounds.storage),
        },
    })
}

pub(super) fn of_all(tenants: &Tenants) -> Value {
    let known = tenants.every().into_iter().filter(|tenant| is_known(tenant));
    json!({ "tenants": Map::from_iter(known.map(|tenant| (tenant.name().to_owned(), in_brief(&tenant)))) })
}

pub(super) fn in_full(tenant: &Tenant) -> Value {
    let (mut description, versions) = (in_brief(tenant), lock(&tenant.state).record.versions.clone());
    let versions = versions.into_iter().map(|version| {
        let origin = if version.is_from_folder { "folder" } else { "command" };
        json!({ "number": version.number, "digest": version.digest, "time": version.time, "origin": origin })
    });
    (description["versions"], description["limits"]) = (versions.collect(), json!(tenant.terms.limits));
    description
}

/// A tenant that has had no request since the host started has no series.
pub(in crate::tenants) fn measure(tenants: &Tenants, readings: &mut Vec<Reading>) {
    let mut by_state = STATES.map(|state| (state, 0));
    for tenant in tenants.every().iter().filter(|tenant| is_known(tenant)) {
        let (
            Status {
                state, counts, used, ..
            },
            tag,
        ) = (status(tenant), ("tenant", tenant.name()));
        by_state
            .iter_mut()
            .filter(|(own, _)| *own == state)
            .for_each(|(_, count)| *count += 1);
        if counts.requests + counts.starts > 0 {
            readings.extend([
                REQUESTS.reading(
                    &[tag, ("outcome", "taken")],
                    Measure::Count((counts.requests - counts.refused) as f64),
                ),
                REQUESTS.reading(&[tag, ("outcome", "refused")], Measure::Count(counts.refused as f64)),
                STARTS.reading(&[tag], Measure::Count(counts.starts as f64)),
                CPU.reading(&[tag], Measure::Count(tenant.account.cpu_time().as_secs_f64())),
                MEMORY.reading(&[tag], Measure::Level(used[0] as f64)),
                STORAGE.reading(&[tag], Measure::Level(tenant.account.storage.used() as f64)),
            ]);
        }
    }
    readings.extend(by_state.map(|(state, count)| TENANTS.reading(&[("state", state)], Measure::Level(count.into()))));
}
