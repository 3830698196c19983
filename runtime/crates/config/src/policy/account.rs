//! The part of a policy that outlasts an application's starts and versions.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::scheduler::CpuScheduler;
use super::{Limits, Quota, TypeMap};

/// Each tenant has one. All unlimited policies share that of the process, which has no name and no folder.
pub struct Account {
    pub name: Arc<str>,
    pub limits: Arc<Limits>,
    /// The folder of everything that the host stores for the account.
    pub folder: PathBuf,
    /// The bytes of its databases and files.
    pub storage: Arc<Quota>,
    /// What higher layers keep for as long as the account lasts.
    pub state: TypeMap,
    /// Without one, tasks go straight to Tokio.
    pub(super) scheduler: Option<CpuScheduler>,
}

impl Account {
    pub fn new(name: Arc<str>, limits: Arc<Limits>, folder: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            name,
            storage: Quota::new("storage", limits.storage),
            limits,
            folder,
            state: TypeMap::default(),
            scheduler: Some(CpuScheduler::default()),
        })
    }

    pub(super) fn unlimited() -> Arc<Self> {
        Arc::new(Self {
            name: Arc::default(),
            storage: Quota::unlimited(),
            limits: Arc::new(Limits::UNLIMITED),
            folder: PathBuf::new(),
            state: TypeMap::default(),
            scheduler: None,
        })
    }

    /// The folder of its databases. No guest can reach it, because SQLite trusts the content of its files.
    pub fn databases(&self) -> PathBuf {
        self.folder.join("databases")
    }

    /// The folder that its writable grants lead to.
    pub fn files(&self) -> PathBuf {
        self.folder.join("files")
    }

    pub fn log_file(&self) -> PathBuf {
        self.folder.join("logs/log")
    }

    /// How long its tasks have been polled. Time on blocking threads is not included.
    pub fn cpu_time(&self) -> Duration {
        self.scheduler.as_ref().map_or(Duration::ZERO, CpuScheduler::cpu_time)
    }
}
