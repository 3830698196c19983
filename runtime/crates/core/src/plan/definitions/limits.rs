//! Keeps the beans' limits within those of the application's policy.

use std::num::NonZeroU32;

use super::settings::BeanSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Cursor, Duration, Key, Size};
use wasmboot_config::policy::Policy;

/// A default and a value from the tenants' template are lowered silently. A value that the tenant itself sets is
/// refused.
pub(super) fn lower_limits(
    settings: &mut BeanSettings,
    written: &Cursor<'_>,
    policy: &Policy,
    problems: &mut Problems,
) {
    let ceilings = &policy.limits;
    let limits = &mut settings.limits;
    let is_inherited = |place| policy.confinement().is_some_and(|files| files.is_in_template(place));
    let mut refuse = |key: &str, ceiling: &str, max: String| {
        let asked = written.at(&Key::parse(key)).value();
        if let Some(found) = asked.filter(|found| !is_inherited(&found.property.place)) {
            let message = format!("`{}.{key}` is above the tenant's ceiling of {max}", written.key);
            let fix = format!("lower it, or leave it out; the host sets the ceiling, as `tenants.limits.{ceiling}`");
            problems.push(Problem::error("refused", message).at(&found.property.place).fix(fix));
        }
    };
    if limits.memory.0 > ceilings.memory {
        limits.memory = Size(ceilings.memory);
        refuse("limits.memory", "memory", limits.memory.to_string());
    }
    if let Some(max) = ceilings.call_timeout()
        && (limits.timeout.0.is_zero() || limits.timeout.0 > max)
    {
        limits.timeout = Duration(max);
        refuse("limits.timeout", "timeout", limits.timeout.to_string());
    }
    if u64::from(limits.handles) > ceilings.handles {
        limits.handles = ceilings.handles as u32;
        refuse("limits.handles", "handles", limits.handles.to_string());
    }
    if u64::from(settings.pool.nominal_size()) > ceilings.instances {
        settings.pool.max = NonZeroU32::new(ceilings.instances as u32).or(Some(NonZeroU32::MIN));
        refuse("pool.max", "instances", settings.pool.nominal_size().to_string());
    }
}

pub(super) fn check_count(beans: usize, policy: &Policy) -> Result<(), Problem> {
    let max = policy.caps.beans;
    if beans <= max {
        return Ok(());
    }
    let message = format!("the tenant has {beans} beans, and may have {max}");
    Err(Problem::error("too-large", message).fix("put several interfaces in one component"))
}
