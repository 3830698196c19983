//! Whose work this is. A tenant's tasks and threads carry its `Tenancy`, so every layer can charge it and hold it to its
//! bounds, with nothing passed along. The host's own work has none, and pays one look at a task-local for that.

mod bounds;
mod fence;
mod parts;
mod quota;
mod reading;
mod tasks;
mod turns;

use std::path::PathBuf;
use std::sync::Arc;

pub use crate::worker_process::{Answer, Trade, ask_the_host};
pub use bounds::Bounds;
pub use fence::{Fence, Tree};
pub use parts::Parts;
pub use quota::{Allowance, Charge, Exceeded, Quota};
pub use reading::charge_reading;
pub use tasks::{QuickStart, block_here, current, inherit, run_blocking, run_start_step, spawn};

use crate::diagnostics::Secrets;

/// What a tenant keeps through all its starts and versions.
pub struct Account {
    pub name: Arc<str>,
    pub bounds: Arc<Bounds>,
    /// Everything that the host stores for it is in here.
    pub folder: PathBuf,
    /// The bytes of its databases and files.
    pub storage: Arc<Quota>,
    pub parts: Parts,
    turns: turns::Turns,
}

/// One run of one version. During a deployment a tenant has two, so that one at its quota can still be replaced.
pub struct Tenancy {
    pub account: Arc<Account>,
    /// The bytes in its instances and in the host's buffers.
    pub memory: Arc<Quota>,
    pub instances: Arc<Quota>,
    pub handles: Arc<Quota>,
    /// Its own, or it could have any word masked in the lines of others, and test guesses at theirs.
    pub secrets: Secrets,
    pub fence: Fence,
    pub parts: Parts,
    reading: reading::Reading,
}

impl Account {
    pub fn new(name: Arc<str>, bounds: Arc<Bounds>, folder: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            name,
            storage: Quota::new("storage", bounds.storage),
            bounds,
            folder,
            parts: Parts::default(),
            turns: turns::Turns::default(),
        })
    }

    /// No guest reaches this folder, since SQLite trusts its files more than a tenant deserves.
    pub fn databases(&self) -> PathBuf {
        self.folder.join("databases")
    }

    /// Where its writable grants lead.
    pub fn files(&self) -> PathBuf {
        self.folder.join("files")
    }

    pub fn log_file(&self) -> PathBuf {
        self.folder.join("logs/log")
    }
}

impl Tenancy {
    pub fn new(account: Arc<Account>, fence: Fence) -> Arc<Self> {
        Arc::new(Self {
            memory: Quota::new("memory", account.bounds.memory),
            instances: Quota::new("instances", account.bounds.instances),
            handles: Quota::new("handles", account.bounds.handles),
            secrets: Secrets::default(),
            fence,
            parts: Parts::default(),
            reading: reading::Reading::default(),
            account,
        })
    }

    pub fn name(&self) -> &str {
        &self.account.name
    }

    pub fn bounds(&self) -> &Bounds {
        &self.account.bounds
    }
}

/// Counts a buffer of the host's against the running tenant's memory. The host's own work always gets it.
pub fn charge_memory(bytes: usize) -> Result<Charge, Exceeded> {
    current().map_or(Ok(Charge::default()), |tenancy| tenancy.memory.charge(bytes as u64))
}
