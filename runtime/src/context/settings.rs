//! What a context is told of its application.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Interrupt, Principal};
use crate::environment::Duration;
use crate::plan::Weaving;

#[derive(Clone)]
pub(crate) struct Options {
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

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct LifecycleSettings {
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
pub(crate) struct MessageSettings {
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
