//! The components of the health: the disk, the services' and the beans' own, and the application's two states.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::settings::DiskSettings;
use wasmboot_config::diagnostics::{Problem, Problems, display_path, io_reason};
use wasmboot_config::environment::Duration;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Availability, Bean, Call, Caller, Context, Indicator, deadline_after, until};
use wasmboot_core::logging;
use wasmboot_core::plan::interfaces::HEALTH;

pub(super) const LIVENESS: &str = "livenessState";
pub(super) const READINESS: &str = "readinessState";

/// The worst is the greatest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub(super) enum Status {
    Up,
    OutOfService,
    Down,
}

pub(super) enum Check {
    Liveness(Arc<Availability>),
    Readiness(Arc<Availability>),
    /// With whether it was down the last time, which is locked while it runs.
    Asked(Arc<dyn Indicator>, Arc<tokio::sync::Mutex<bool>>),
}

struct Disk {
    path: PathBuf,
    threshold: u64,
}

struct OfBean(Weak<Bean>, Caller);

pub(super) fn all(disk: &DiskSettings, context: &Context, problems: &mut Problems) -> IndexMap<String, Check> {
    let asked = |indicator| Check::Asked(indicator, Arc::default());
    let path = disk
        .path
        .as_ref()
        .map(|path| path.resolved())
        .or_else(|| context.describe().written_files.into_iter().next())
        .unwrap_or_default();
    let mut checks = IndexMap::from([
        (LIVENESS.to_owned(), Check::Liveness(context.availability().clone())),
        (READINESS.to_owned(), Check::Readiness(context.availability().clone())),
        (
            "diskSpace".to_owned(),
            asked(Arc::new(Disk {
                path,
                threshold: disk.threshold.0,
            })),
        ),
    ]);
    checks.extend(
        context
            .health_checks()
            .into_iter()
            .map(|(name, indicator)| (name, asked(indicator))),
    );
    for bean in context.exporting(HEALTH) {
        let own = asked(Arc::new(OfBean(Arc::downgrade(&bean), context.caller())));
        if checks.insert(bean.name().to_owned(), own).is_some() {
            let problem = Problem::error(
                "invalid-name",
                format!(
                    "the health check of `{}` has the name of one of wasmboot's",
                    bean.name()
                ),
            );
            problems.push(problem.at(&bean.definition.place).fix("give the bean another name"));
        }
    }
    checks.sort_keys();
    checks
}

impl Check {
    /// One that is late runs on, since cutting a call short would end its instance. The next waits for it.
    pub async fn run(&self, name: &str, timeout: Duration) -> (Status, Map<String, Value>) {
        let unless = |holds: bool, status| (if holds { Status::Up } else { status }, Map::new());
        let (indicator, was_down) = match self {
            Self::Liveness(state) => return unless(state.is_live(), Status::Down),
            Self::Readiness(state) => return unless(state.is_ready(), Status::OutOfService),
            Self::Asked(indicator, was_down) => (indicator.clone(), was_down.clone()),
        };
        let name = name.to_owned();
        let asking = async {
            let mut was_down = was_down.lock_owned().await;
            let checking = tenancy::spawn(async move {
                let outcome = indicator.check().await;
                match (&outcome, std::mem::replace(&mut *was_down, outcome.is_err())) {
                    (Err(reason), false) => tracing::warn!("The health of {name} is DOWN: {reason}"),
                    (Ok(_), true) => tracing::info!("The health of {name} is UP again"),
                    _ => {}
                }
                outcome
            });
            checking.await.unwrap_or_else(|error| Err(error.to_string()))
        };
        match until(deadline_after(timeout), asking)
            .await
            .unwrap_or_else(|| Err(format!("there was no answer within {timeout}")))
        {
            Ok(details) => (Status::Up, details),
            Err(reason) => (
                Status::Down,
                Map::from_iter([("error".to_owned(), json!(logging::secrets().mask(&reason)))]),
            ),
        }
    }
}

#[async_trait]
impl Indicator for Disk {
    async fn check(&self) -> Result<Map<String, Value>, String> {
        let wanted = self.path.clone();
        let reading = tokio::task::spawn_blocking(move || {
            let path = wanted
                .ancestors()
                .map(wasmboot_config::files::or_current)
                .find(|path| path.exists())
                .unwrap_or(&wanted);
            (display_path(path), rustix::fs::statvfs(path))
        });
        let (path, disk) = reading.await.map_err(|error| error.to_string())?;
        let disk = disk.map_err(|error| format!("cannot read {path}: {}", io_reason(&error.into())))?;
        let (free, threshold) = (disk.f_bavail.saturating_mul(disk.f_frsize), self.threshold);
        if free < threshold {
            return Err(format!(
                "the disk of {path} has {free} bytes free, and the threshold is {threshold}"
            ));
        }
        let details = [
            ("total", json!(disk.f_blocks.saturating_mul(disk.f_frsize))),
            ("free", json!(free)),
            ("threshold", json!(threshold)),
            ("path", json!(path)),
            ("exists", json!(true)),
        ];
        Ok(details
            .into_iter()
            .map(|(key, value)| (key.to_owned(), value))
            .collect())
    }
}

#[async_trait]
impl Indicator for OfBean {
    async fn check(&self) -> Result<Map<String, Value>, String> {
        let (bean, caller) = (self.0.upgrade().ok_or("the application is closed")?, self.1.detached());
        let asking = async {
            Call::standard(&bean, HEALTH, "check", &[], &caller)?
                .ask::<Vec<(String, String)>>()
                .await
        };
        let details = asking.await;
        caller.finish().await;
        let details = details.map_err(|failure| failure.to_string())?.into_iter();
        Ok(details
            .map(|(key, value)| (key, json!(logging::secrets().mask(&value))))
            .collect())
    }
}
