//! Runs many applications as children of one host. Each is started on its first request, under a restricted policy.
//!
//! | module | job |
//! | --- | --- |
//! | `starter`, `settings`, `lints` | the tenants' part in the host's start and close, and `[tenants]` |
//! | `routing`, `tenant` | finds a request's tenant, admits the request, and wakes the tenant |
//! | `run`, `config`, `sources` | one start of one version: its policy, its settings and its components |
//! | `deployment`, `contents`, `folder`, `store` | makes versions from folders and packages, and stores them |
//! | `dormancy`, `watch` | close idle tenants, and follow changes in their folders |
//! | `endpoint`, `checking` | `/actuator/tenants`, and `wasmboot check` |
//!
//! A tenant is started by the same sequence as any application. Going dormant is a close, and waking is a start with
//! the components still compiled. Keeping a plan for each dormant tenant would cost more memory than planning costs time.

mod checking;
mod config;
mod contents;
mod deployment;
mod dormancy;
mod endpoint;
mod error;
mod folder;
mod lints;
mod process_memory;
mod routing;
mod run;
mod settings;
mod sources;
mod starter;
mod store;
mod tenant;
mod watch;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::RwLock;
use tokio::sync::{Semaphore, SetOnce};
use tokio::task::JoinHandle;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{Context, Purpose};
use wasmboot_core::plan::SourceBuilder;
use wasmboot_core::starter::Starters;
use wasmboot_web::ServerSettings;

pub use contents::package_for_deployment;
pub use routing::check_name;
pub use settings::TenantsSettings;

use store::Version;
use tenant::Tenant;

/// A host's tenants. This is the crate's starter.
pub struct Tenants {
    this: Weak<Self>,
    settings: TenantsSettings,
    /// The host's settings, on which each tenant's are based.
    server: ServerSettings,
    /// The starters that each tenant gets.
    starters: Starters,
    /// The folder of the tenants' own folders and packages. The host never writes there.
    dir: PathBuf,
    /// The folder in which the host has a folder for each tenant.
    data_folder: PathBuf,
    /// The host's builder, for the template, `tenants.build` and registries.
    source_builder: Arc<dyn SourceBuilder>,
    purpose: Purpose,
    is_thorough_check: bool,
    /// Under `wasmboot dev`, the previous host may still be running and hold the lock on the data.
    is_reloadable: bool,
    data: OnceLock<OpenData>,
    host: SetOnce<Host>,
    /// The name of the host's session cookie, if tenants share the host's origin.
    hidden_cookie: OnceLock<String>,
    by_name: RwLock<BTreeMap<Arc<str>, Arc<Tenant>>>,
    /// A version is in memory while it is copied, so only a few are copied at a time.
    copy_permits: Semaphore,
    /// A version's first start may hold a thread for long, and the runtime has 512 for everything that blocks.
    first_start_permits: Semaphore,
    is_closed: AtomicBool,
    /// Holds the data in a test or a check.
    temporary_data: Option<tempfile::TempDir>,
}

/// The data folder, once the host has opened it.
struct OpenData {
    template: Option<Arc<Version>>,
    /// Keeps other hosts out of the folder.
    _lock: Option<std::fs::File>,
}

/// The host, once its beans have started.
struct Host {
    context: Weak<Context>,
    shows_metrics: bool,
}

impl Tenants {
    fn find(&self, name: &str) -> Option<Arc<Tenant>> {
        self.by_name.read().get(name).cloned()
    }

    /// A tenant stays in the map while the host runs, so two of one name can never use its folder at once.
    fn find_or_add(&self, name: &str) -> Arc<Tenant> {
        let create = |name: &Arc<str>| {
            let entitlements = self.settings.entitlements_of(name).clone();
            Tenant::new(name.clone(), entitlements, self.data_folder.join(&**name))
        };
        self.by_name
            .write()
            .entry(name.into())
            .or_insert_with_key(create)
            .clone()
    }

    /// Returns every tenant, including those that have been removed.
    fn all(&self) -> Vec<Arc<Tenant>> {
        self.by_name.read().values().cloned().collect()
    }

    fn template(&self) -> Option<&Arc<Version>> {
        self.data.get()?.template.as_ref()
    }

    fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::SeqCst)
    }

    /// Runs work in a task of the host's, so that it finishes even if the caller stops waiting.
    fn spawn<Work>(&self, work: impl FnOnce(Arc<Self>) -> Work) -> Option<JoinHandle<Work::Output>>
    where
        Work: Future<Output: Send> + Send + 'static,
    {
        Some(Policy::process().spawn(work(self.this.upgrade()?)))
    }
}

/// Runs blocking work of the host's. Managing a tenant does not count against that tenant's threads.
async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    Policy::process().run_blocking(work).await
}
