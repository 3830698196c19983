//! Holds a tenant's beans to `tenants.limits`.

use std::num::NonZeroU32;

use super::settings::BeanSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Cursor, Duration, Key, Size};
use wasmboot_config::tenancy::{self, Tenancy};

/// Planning takes more than linear time in some of its parts, and cannot be interrupted.
const MOST_BEANS: usize = 256;

/// A default, and what the template says, is lowered without a word. What the tenant asks for is refused.
pub(super) fn lower_limits(
    settings: &mut BeanSettings,
    written: &Cursor<'_>,
    tenancy: &Tenancy,
    problems: &mut Problems,
) {
    let (bounds, limits) = (tenancy.bounds(), &mut settings.limits);
    let mut refuse = |key: &str, ceiling: &str, most: String| {
        let asked = written.at(&Key::parse(key)).value();
        if let Some(found) = asked.filter(|found| !tenancy.fence.is_of_the_template(&found.property.place)) {
            let message = format!("`{}.{key}` is above the tenant's ceiling of {most}", written.key);
            let fix = format!("lower it, or leave it out; the host sets the ceiling, as `tenants.limits.{ceiling}`");
            problems.push(Problem::error("refused", message).at(&found.property.place).fix(fix));
        }
    };
    if limits.memory.0 > bounds.memory {
        limits.memory = Size(bounds.memory);
        refuse("limits.memory", "memory", limits.memory.to_string());
    }
    if limits.timeout.0.is_zero() || limits.timeout.0 > bounds.timeout {
        limits.timeout = Duration(bounds.timeout);
        refuse("limits.timeout", "timeout", limits.timeout.to_string());
    }
    if u64::from(limits.handles) > bounds.handles {
        limits.handles = bounds.handles as u32;
        refuse("limits.handles", "handles", limits.handles.to_string());
    }
    if u64::from(settings.pool.max.get()) > bounds.instances {
        settings.pool.max = NonZeroU32::new(bounds.instances as u32).unwrap_or(NonZeroU32::MIN);
        refuse("pool.max", "instances", settings.pool.max.to_string());
    }
}

pub(super) fn check_count(beans: usize) -> Result<(), Problem> {
    if beans <= MOST_BEANS || tenancy::current().is_none() {
        return Ok(());
    }
    let message = format!("the tenant has {beans} beans, and may have {MOST_BEANS}");
    Err(Problem::error("too-large", message).fix("put several interfaces in one component"))
}
