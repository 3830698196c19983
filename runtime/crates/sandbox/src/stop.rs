//! Why a guest did not return, from the error that wasmtime gives.

use std::fmt;
use std::sync::Arc;

use rustix::io::Errno;
use wasmtime::{Error, Trap, WasmBacktrace};
use wasmtime_wasi::I32Exit;

use super::limits::Refusal;
use super::state::{MAX_RANDOM_BYTES, MAX_VALUES_BYTES, State};
use wasmboot_config::environment::Size;
use wasmboot_config::tenancy::Exceeded;

/// The instance cannot be used again.
#[derive(Debug, Clone)]
pub enum Stop {
    Trap {
        reason: String,
        backtrace: Vec<String>,
    },
    /// It met a limit of its own, or of the process.
    AtLimit {
        reason: String,
        fix: String,
    },
    Exit(i32),
    /// The error that `Outside::call_import` gave, or one of the host's.
    Host(Arc<Error>),
    /// It could not be given what it needs to start.
    Unable(String),
}

#[derive(Clone, Copy)]
enum Limit {
    Memory,
    Handles,
    Values,
    RandomBytes,
    AddressSpace,
}

impl Stop {
    pub(super) fn of(state: &State, error: Error) -> Self {
        let limit = match state.limiter.refusal {
            Some(Refusal::Quota(exceeded)) => return exceeded.into(),
            Some(Refusal::OwnLimit) => Some(Limit::Memory),
            None => Limit::behind(&error),
        };
        if let Some(limit) = limit {
            return limit.quota(state).map_or_else(|| limit.stop(state), Self::from);
        }
        if let Some(exceeded) = error.downcast_ref::<Exceeded>() {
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

impl From<Exceeded> for Stop {
    fn from(exceeded: Exceeded) -> Self {
        let (reason, backtrace) = (exceeded.to_string(), Vec::new());
        Self::Trap { reason, backtrace }
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Trap { reason, .. } | Self::AtLimit { reason, .. } | Self::Unable(reason) => f.write_str(reason),
            Self::Exit(code) => write!(f, "it exited with the code {code}"),
            Self::Host(error) => write!(f, "{}", error.root_cause()),
        }
    }
}

impl Limit {
    /// wasmtime's errors for its limits have no public types.
    fn behind(error: &Error) -> Option<Self> {
        let cause = error.root_cause().to_string();
        if cause.ends_with("has no free keys") || cause.ends_with("store handle limit exceeded") {
            Some(Self::Handles)
        } else if cause.ends_with("fuel allocated for hostcalls has been exhausted") {
            Some(Self::Values)
        } else if cause.starts_with("requested len ") {
            Some(Self::RandomBytes)
        } else {
            (cause == Errno::NOMEM.to_string()).then_some(Self::AddressSpace)
        }
    }

    /// The tenant's quota, where that is what set the limit.
    fn quota(self, state: &State) -> Option<Exceeded> {
        let holdings = state.holdings.as_ref()?;
        let bounds = holdings.tenancy.bounds();
        let if_lower = |key, bound: u64, own: u64| (bound <= own).then_some(Exceeded(key));
        match self {
            Self::Handles => holdings
                .shut_by
                .or(if_lower("handles", bounds.handles, state.limits.handles.into())),
            Self::Values => if_lower("value-size", bounds.value_size, state.limits.memory.0),
            Self::RandomBytes => if_lower("value-size", bounds.value_size, MAX_RANDOM_BYTES),
            Self::Memory | Self::AddressSpace => None,
        }
    }

    fn stop(self, state: &State) -> Stop {
        let (bean, limits) = (&state.bean, &state.limits);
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
                match limits.memory.0 < MAX_VALUES_BYTES {
                    true => format!("pass less at a time, or raise `limits.memory` in [beans.{bean}]"),
                    false => "pass less at a time".to_owned(),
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
        Stop::AtLimit { reason, fix }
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
