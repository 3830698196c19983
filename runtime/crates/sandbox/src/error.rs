//! Why a guest did not return, derived from wasmtime's error.

use std::sync::Arc;

use rustix::io::Errno;
use wasmboot_config::environment::Size;
use wasmboot_config::policy::QuotaExceeded;
use wasmtime::{Error, Trap, WasmBacktrace};
use wasmtime_wasi::I32Exit;

use super::limits::Refusal;
use super::state::{MAX_RANDOM_BYTES, MAX_VALUES_BYTES, State};

/// Why an instance failed. It cannot be used again.
#[derive(Debug, Clone, thiserror::Error)]
pub enum InstanceError {
    #[error("{reason}")]
    Trap { reason: String, backtrace: Vec<String> },
    /// It reached one of its own limits, or one of the process.
    #[error("{reason}")]
    AtLimit { reason: String, fix: String },
    /// All instances together have as much memory as `app.limits.memory` allows.
    #[error("all instances together are at `app.limits.memory`, which is {0}")]
    OutOfMemory(Size),
    #[error("it exited with the code {0}")]
    Exit(i32),
    /// The import handler or another host function returned this error.
    #[error("{}", .0.root_cause())]
    Host(Arc<Error>),
    /// It could not be started, or is no longer running.
    #[error("{0}")]
    Unavailable(String),
}

#[derive(Clone, Copy)]
enum Limit {
    Memory,
    Handles,
    Values,
    RandomBytes,
    AddressSpace,
}

impl InstanceError {
    pub(super) fn from_wasmtime(state: &State, error: Error) -> Self {
        let limit = match state.limiter.refusal {
            Some(Refusal::Quota(exceeded)) => return exceeded.into(),
            Some(Refusal::Budget(limit)) => return Self::OutOfMemory(limit),
            Some(Refusal::OwnLimit) => Some(Limit::Memory),
            None => Limit::from_error(&error),
        };
        if let Some(limit) = limit {
            return limit.quota(state).map_or_else(|| limit.to_error(state), Self::from);
        }
        if let Some(exceeded) = error.downcast_ref::<QuotaExceeded>() {
            return (*exceeded).into();
        }
        match (error.downcast_ref::<I32Exit>(), error.downcast_ref::<Trap>()) {
            (Some(exit), _) => Self::Exit(exit.0),
            (_, Some(trap)) => Self::Trap {
                reason: describe(*trap),
                backtrace: error.downcast_ref().map(function_names).unwrap_or_default(),
            },
            _ => Self::Host(Arc::new(error)),
        }
    }
}

impl From<QuotaExceeded> for InstanceError {
    fn from(exceeded: QuotaExceeded) -> Self {
        Self::Trap {
            reason: exceeded.to_string(),
            backtrace: Vec::new(),
        }
    }
}

impl Limit {
    /// wasmtime's errors for its limits have no public types, so they are recognized by their text.
    fn from_error(error: &Error) -> Option<Self> {
        let cause = error.root_cause().to_string();
        if cause.ends_with("has no free keys") || cause.ends_with("store handle limit exceeded") {
            Some(Self::Handles)
        } else if cause.ends_with("fuel allocated for hostcalls has been exhausted") {
            Some(Self::Values)
        } else if cause.starts_with("requested len ") {
            Some(Self::RandomBytes)
        } else if cause == Errno::NOMEM.to_string() {
            Some(Self::AddressSpace)
        } else {
            None
        }
    }

    /// Returns the quota that was exceeded, if it is lower than the bean's own limit.
    fn quota(self, state: &State) -> Option<QuotaExceeded> {
        let accounting = state.accounting.as_ref()?;
        let policy_limits = &state.policy.limits;
        let if_lower = |key, quota: u64, own: u64| (quota <= own).then_some(QuotaExceeded(key));
        match self {
            Self::Handles => {
                accounting
                    .exceeded_quota
                    .or(if_lower("handles", policy_limits.handles, state.limits.handles.into()))
            }
            Self::Values => if_lower("value-size", policy_limits.value_size, state.limits.memory.0),
            Self::RandomBytes => if_lower("value-size", policy_limits.value_size, MAX_RANDOM_BYTES),
            Self::Memory | Self::AddressSpace => None,
        }
    }

    fn to_error(self, state: &State) -> InstanceError {
        let bean = &state.bean;
        let limits = &state.limits;
        let (reason, fix) = match self {
            Self::Memory => (
                format!("it needs more memory than its limit of {}", limits.memory),
                format!("raise `limits.memory` in [beans.{bean}]"),
            ),
            Self::Handles => (
                format!("it holds more resources than its limit of {}", limits.handles),
                format!("drop what it no longer needs, or raise `limits.handles` in [beans.{bean}]"),
            ),
            Self::Values => (
                format!(
                    "the values that it passes in one call take more than {}",
                    Size(limits.memory.0.min(MAX_VALUES_BYTES))
                ),
                if limits.memory.0 < MAX_VALUES_BYTES {
                    format!("pass less at a time, or raise `limits.memory` in [beans.{bean}]")
                } else {
                    "pass less at a time".to_owned()
                },
            ),
            Self::RandomBytes => (
                format!("it asked for more than {} of random bytes", Size(MAX_RANDOM_BYTES)),
                "ask for fewer at a time".to_owned(),
            ),
            Self::AddressSpace => (
                "the system refused it memory or address space, of which each instance reserves 4GiB".to_owned(),
                "lift any `ulimit -v`, or raise `vm.max_map_count`, or run fewer instances".to_owned(),
            ),
        };
        InstanceError::AtLimit { reason, fix }
    }
}

fn describe(trap: Trap) -> String {
    match trap {
        Trap::UnreachableCodeReached => "it panicked or aborted".to_owned(),
        other => other.to_string().trim_start_matches("wasm trap: ").to_owned(),
    }
}

fn function_names(backtrace: &WasmBacktrace) -> Vec<String> {
    let frames = backtrace.frames().iter();
    frames
        .filter_map(|frame| Some(format!("{:#}", rustc_demangle::demangle(frame.func_name()?))))
        .collect()
}
