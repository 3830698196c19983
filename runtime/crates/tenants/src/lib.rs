//! Many applications as children of one host, each started on its first request and held to its quotas.
//!
//! `routing` finds a request's `tenant`, whose `run` is one start of one version. `deployment` makes versions from the
//! `contents` of a folder or a package, and `store` keeps them. `keeper` puts tenants to sleep, `watch` follows their
//! folders, and `endpoint` shows and changes them.

mod checking;
mod contents;
mod deployment;
mod endpoint;
mod folder;
pub mod hosting;
mod keeper;
mod opening;
mod routing;
mod run;
mod slips;
mod sources;
mod store;
mod tenant;
mod watch;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock, PoisonError, RwLock, Weak};

use tokio::sync::{Semaphore, SetOnce};

pub use contents::package_of;
pub use opening::of_host;
pub use routing::check_name;

use crate::tenants::hosting::TenantsSettings;
use store::Version;
use tenant::Tenant;
use wasmboot_core::context::Context;
use wasmboot_core::plan::SourceBuilder;
use wasmboot_web::ServerSettings;

struct Tenants {
    me: Weak<Self>,
    settings: TenantsSettings,
    server: ServerSettings,
    starters: wasmboot_core::starter::Starters,
    /// Where the tenants' own folders and packages are. The host never writes there.
    dir: PathBuf,
    /// The host's folder for each tenant is in here.
    data: PathBuf,
    /// The host's own.
    source_builder: Arc<dyn SourceBuilder>,
    serves: bool,
    is_reloaded: bool,
    opened: OnceLock<Opened>,
    host: SetOnce<Host>,
    hidden_cookie: OnceLock<String>,
    all: RwLock<BTreeMap<Arc<str>, Arc<Tenant>>>,
    /// A version is in memory while it is copied, so only a few are at a time.
    copies: Semaphore,
    /// A version's first start may hold a thread for long, and the runtime has 512 for everything that blocks.
    first_starts: Semaphore,
    is_closed: AtomicBool,
    /// Holds the data of a test.
    temporary: Option<tempfile::TempDir>,
}

wasmboot_config::threads::send_and_sync! {
    Tenants: me settings server starters dir data source_builder serves is_reloaded opened host hidden_cookie all copies first_starts is_closed temporary
}

struct Opened {
    template: Option<Arc<Version>>,
    /// Keeps other hosts out of the data.
    _lock: Option<std::fs::File>,
}

/// The host, once its beans have started.
struct Host {
    context: Weak<Context>,
    shows_metrics: bool,
}

impl Tenants {
    fn find(&self, name: &str) -> Option<Arc<Tenant>> {
        self.all
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .get(name)
            .cloned()
    }

    /// A tenant is never forgotten while the host runs, so two of one name cannot meet in its folder.
    fn find_or_add(&self, name: &str) -> Arc<Tenant> {
        let mut all = self.all.write().unwrap_or_else(PoisonError::into_inner);
        let new = |name: &Arc<str>| {
            let terms = self.settings.special.get(&**name).unwrap_or(&self.settings.usual);
            Tenant::new(name.clone(), terms.clone(), self.data.join(&**name))
        };
        all.entry(name.into()).or_insert_with_key(new).clone()
    }

    /// With those that have been removed.
    fn every(&self) -> Vec<Arc<Tenant>> {
        self.all
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .values()
            .cloned()
            .collect()
    }

    fn template(&self) -> Option<&Arc<Version>> {
        self.opened.get()?.template.as_ref()
    }

    /// Has work done to its end, on the host's own account, whether or not anybody waits for it.
    fn launch<Work>(&self, work: impl FnOnce(Arc<Self>) -> Work) -> Option<tokio::task::JoinHandle<Work::Output>>
    where
        Work: Future<Output: Send> + Send + 'static,
    {
        Some(tokio::spawn(work(self.me.upgrade()?)))
    }
}
