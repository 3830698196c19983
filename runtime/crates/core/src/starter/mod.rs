//! The trait through which every feature plugs into the core, whether it is built in or a user's.
//!
//! An application goes through these steps with each of its starters:
//!
//! | step | when |
//! | --- | --- |
//! | [`declare`](Starter::declare) | before any file is read |
//! | [`new`](Starter::new) | once the settings are bound; it asks for other starters' services |
//! | [`plan`](Starter::plan) | once the beans are wired, also under `wasmboot check` |
//! | [`open`](Starter::open), [`start`](Starter::start) | before the beans are made, and after |
//! | [`stop`](Starter::stop), [`close`](Starter::close) | before the beans are destroyed, and after |
//!
//! The order of registration never matters. Starters open and start by their [`PHASE`](Starter::PHASE), and within a
//! phase after those whose services they asked for in `new`. They stop and close in the reverse order. They also plan
//! in the reverse order, so that a provider knows by then what the starters of its own and later phases need of it.

mod declaration;
mod description;
mod planning;
mod registry;
mod running;
mod services;
mod setup;

use std::sync::Arc;

use async_trait::async_trait;
use tokio::time::Instant;
use wasmboot_config::diagnostics::Problems;

pub use declaration::{Configuring, Declaration};
pub use description::{BeanDetail, Description};
pub use planning::Planning;
pub(crate) use planning::Round;
pub use registry::Starters;
pub(crate) use running::RunningStarters;
use services::Services;
pub(crate) use setup::StartHooks;
pub use setup::{ApplicationInfo, Refreshed, Setup};

use crate::context::Context;
pub use crate::plan::{HostImport, SettingsType};

/// Why [`Starter::open`] is called.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpenFor {
    /// Only the extensions and the beans that they need are about to start.
    Extensions,
    /// The application is only checked. No bean starts, and nothing may be changed.
    Check,
    /// All beans are about to start.
    Start,
}

/// A feature: its keys in the manifest, and what it adds to an application.
#[async_trait]
pub trait Starter: Sized + Send + Sync + 'static {
    /// Identifies it. Two starters of one name stop the start.
    const NAME: &'static str;
    /// The table that [`Settings`](Self::Settings) is bound to, such as `app.redis`. Starters may share a table, each
    /// with keys of its own.
    const TABLE: &'static str = "app";
    /// A lower phase opens and starts earlier, and stops and closes later.
    const PHASE: i32 = 0;

    /// Its keys in [`TABLE`](Self::TABLE), or `()`.
    type Settings: SettingsType;
    /// Its keys in `[beans.NAME]`, or `()`.
    type BeanSettings: SettingsType;
    /// Its keys in `[beans.NAME.functions.NAME]`, or `()`.
    type FunctionSettings: SettingsType;

    /// States what the core must know before it reads a manifest, such as further tables or the services it provides.
    fn declare(_declaration: &mut Declaration<'_, Self>) {}

    /// Creates it, and registers its host interfaces, factories and metrics. `None`, with nothing registered, leaves it
    /// out of this application.
    fn new(settings: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>>;

    /// Sees each bean once, and adds advice, health checks or problems. Extensions that are beans, and the beans that
    /// they need, are planned early, so this may be called several times.
    fn plan(self: &Arc<Self>, _plan: &mut Planning<'_, Self>) {}

    /// Opens what the beans that have been planned so far need. A problem that is an error stops the start.
    async fn open(&self, _open_for: OpenFor, _problems: &mut Problems) {}

    /// Begins its own work. The beans have started, or a stopped application starts again.
    fn start(self: &Arc<Self>, _context: &Context) {}

    /// Begins no more work, and lets what is under way finish until the deadline. It may be called again.
    async fn stop(&self, _deadline: Option<Instant>) {}

    /// Releases what it has opened. The beans have been destroyed, or the start has failed.
    async fn close(&self) {}

    /// Adds to what `wasmboot check` shows, and to what packaging and `wasmboot dev` must know.
    fn describe(&self, _context: &Context, _description: &mut Description) {}
}
