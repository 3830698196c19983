//! The settings that a context gets from its application.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Interrupt, Principal};
use crate::plan::Weaving;
use wasmboot_config::environment::{Duration, Size};
use wasmboot_config::policy::Policy;

#[derive(Clone)]
pub struct Options {
    pub id: String,
    /// The manifest's folder.
    pub folder: PathBuf,
    /// The machine code that this program carries.
    pub precompiled: Option<PathBuf>,
    pub profiles: Vec<String>,
    pub arguments: Arc<[String]>,
    pub allows_cycles: bool,
    pub allows_overriding: bool,
    pub is_lazy_by_default: bool,
    pub max_call_depth: NonZeroU32,
    pub max_memory: Option<Size>,
    pub lifecycle: LifecycleSettings,
    pub messages: MessageSettings,
    pub interrupt: Arc<Interrupt>,
    pub weaving: Weaving,
    /// Who the application is in its own calls.
    pub principal: Option<Arc<Principal>>,
    /// Whether it is started for one call, so that nothing is to run by itself.
    pub is_for_a_call: bool,
}

impl Options {
    /// Lowers the settings to what the policy allows. A restricted application's manifest must not keep it from
    /// closing.
    pub(super) fn restrict_to(&mut self, policy: &Policy) {
        if let Some(cap) = NonZeroU32::new(policy.caps.call_depth) {
            self.max_call_depth = self.max_call_depth.min(cap);
        }
        let Some(call_timeout) = policy.limits.call_timeout() else {
            return;
        };
        let max_timeout = LifecycleSettings::default()
            .timeout_per_shutdown_phase
            .0
            .max(call_timeout);
        let timeout = &mut self.lifecycle.timeout_per_shutdown_phase.0;
        if timeout.is_zero() || *timeout > max_timeout {
            *timeout = max_timeout;
        }
        self.lifecycle.drain_delay = Duration::default();
    }
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct LifecycleSettings {
    /// How long the beans of one phase may take to start. 0 is no limit.
    pub timeout_per_startup_phase: Duration,
    /// How long each part of a shutdown may take: draining requests, draining event queues, each
    /// phase, and waiting for a busy instance. 0 is no limit.
    pub timeout_per_shutdown_phase: Duration,
    /// How long the server goes on serving once readiness has turned off, before it drains.
    pub drain_delay: Duration,
}

impl Default for LifecycleSettings {
    fn default() -> Self {
        Self {
            timeout_per_startup_phase: Duration::seconds(60),
            timeout_per_shutdown_phase: Duration::seconds(30),
            drain_delay: Duration::default(),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct MessageSettings {
    /// The bundles beside the manifest, without locale and ending. An earlier one wins.
    pub basename: Vec<String>,
    /// The locale to try when none is asked for, or the one asked for lacks a message.
    pub default_locale: Option<String>,
}

impl Default for MessageSettings {
    fn default() -> Self {
        Self {
            basename: vec!["messages".into()],
            default_locale: None,
        }
    }
}
