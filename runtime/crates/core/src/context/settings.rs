//! What a context is told of its application.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Interrupt, Principal};
use crate::plan::Weaving;
use wasmboot_config::environment::Duration;
use wasmboot_config::tenancy::Bounds;

/// Each call has a stack of its own, which no quota counts.
pub(super) const DEEPEST_IN_A_TENANT: NonZeroU32 = NonZeroU32::new(256).unwrap();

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
    pub lifecycle: LifecycleSettings,
    pub messages: MessageSettings,
    pub interrupt: Arc<Interrupt>,
    pub weaving: Weaving,
    /// Who the application is in its own calls.
    pub principal: Option<Arc<Principal>>,
    /// It is started for one call, so nothing is to run by itself.
    pub is_for_a_call: bool,
}

impl Options {
    /// For a tenant, whose manifest must not keep it from closing.
    pub(super) fn keep_within(&mut self, bounds: &Bounds) {
        self.max_call_depth = self.max_call_depth.min(DEEPEST_IN_A_TENANT);
        let longest = LifecycleSettings::default()
            .timeout_per_shutdown_phase
            .0
            .max(bounds.timeout);
        let phase = &mut self.lifecycle.timeout_per_shutdown_phase.0;
        if phase.is_zero() || *phase > longest {
            *phase = longest;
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
