//! The health indicators that the actuator brings itself: the free disk space, and the checks that beans export.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::json;

use super::checks::Details;
use crate::settings::DiskSettings;
use wasmboot_config::diagnostics::{BoxError, display_path, io_reason};
use wasmboot_config::files::or_current;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{Bean, Call, Caller, Context, Failure, FailureKind, HealthIndicator};

pub(super) const HEALTH: &str = "wasmboot:actuator/health@0.1.0";

pub(super) struct DiskSpaceIndicator {
    path: PathBuf,
    threshold: u64,
    policy: Arc<Policy>,
}

impl DiskSpaceIndicator {
    pub fn new(settings: &DiskSettings, context: &Context) -> Self {
        let path = match &settings.path {
            Some(path) => path.resolve(context.policy()),
            None => context.describe().written_files.into_iter().next().unwrap_or_default(),
        };
        Self {
            path,
            threshold: settings.threshold.0,
            policy: context.policy().clone(),
        }
    }
}

/// A path that does not exist yet will be on the disk of its nearest folder that does.
fn check_disk(path: &Path, threshold: u64) -> Result<Details, BoxError> {
    let existing = path
        .ancestors()
        .map(or_current)
        .find(|path| path.exists())
        .unwrap_or(path);
    let shown_path = display_path(existing);
    let disk = rustix::fs::statvfs(existing);
    let disk = disk.map_err(|error| format!("cannot read {shown_path}: {}", io_reason(&error.into())))?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    if free < threshold {
        return Err(format!("the disk of {shown_path} has {free} bytes free, and the threshold is {threshold}").into());
    }
    let details = [
        ("total", json!(disk.f_blocks.saturating_mul(disk.f_frsize))),
        ("free", json!(free)),
        ("threshold", json!(threshold)),
        ("path", json!(shown_path)),
        ("exists", json!(true)),
    ];
    Ok(details
        .into_iter()
        .map(|(key, value)| (key.to_owned(), value))
        .collect())
}

#[async_trait]
impl HealthIndicator for DiskSpaceIndicator {
    async fn check(&self) -> Result<Details, BoxError> {
        let path = self.path.clone();
        let threshold = self.threshold;
        self.policy.run_blocking(move || check_disk(&path, threshold)).await
    }
}

/// Calls a bean's `wasmboot:actuator/health`.
pub(super) struct BeanIndicator {
    bean: Weak<Bean>,
    caller: Caller,
    /// The caller of the check that is under way.
    running: Mutex<Option<Caller>>,
}

/// The error of a check that was turned away because too many calls were waiting.
#[derive(Debug)]
pub(super) struct Busy;

impl std::fmt::Display for Busy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("it is busy")
    }
}

impl std::error::Error for Busy {}

impl BeanIndicator {
    pub fn new(bean: &Arc<Bean>, context: &Context) -> Self {
        Self {
            bean: Arc::downgrade(bean),
            caller: context.caller(),
            running: Mutex::default(),
        }
    }

    /// Whether the check waits for an instance or a connection that other calls are using.
    pub fn is_queued(&self) -> bool {
        self.running
            .lock()
            .as_ref()
            .is_some_and(|caller| caller.queued_at().is_some())
    }
}

async fn call_check(bean: &Arc<Bean>, caller: &Caller) -> Result<Vec<(String, String)>, Failure> {
    Call::of_export(bean, HEALTH, "check", &[], caller)?.invoke().await
}

#[async_trait]
impl HealthIndicator for BeanIndicator {
    async fn check(&self) -> Result<Details, BoxError> {
        let bean = self.bean.upgrade().ok_or("the application is closed")?;
        let caller = self.caller.detached();
        *self.running.lock() = Some(caller.clone());
        let outcome = call_check(&bean, &caller).await;
        *self.running.lock() = None;
        // Advice that cannot reach its server also reports an overload, but as a failure of its own.
        let is_busy = |failure: &Failure| failure.is_overload() && failure.kind() != FailureKind::Failed;
        caller.finish().await;
        if outcome.as_ref().is_err_and(is_busy) {
            return Err(Busy.into());
        }
        let details = outcome?.into_iter();
        Ok(details
            .map(|(key, value)| (key, json!(bean.policy().secrets.mask(&value))))
            .collect())
    }
}
