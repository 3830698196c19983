//! One start of one version of a tenant, until it is closed.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tracing::Level;

use super::Tenants;
use super::sources::Sources;
use super::store::{self, Version};
use super::tenant::Tenant;
use crate::tenants::hosting::{Lodging, Route};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{self, Inputs, Located};
use wasmboot_config::tenancy::{Fence, QuickStart, Tenancy, run_blocking};
use wasmboot_core::application::{Application, Builder};
use wasmboot_core::context::{Compiling, lock};
use wasmboot_core::logging;
use wasmboot_sandbox::measure_folder;
use wasmboot_starters::scheduling::Agenda;
use wasmboot_web::{KeptSessions, Mount, path_prefix};

/// A start that took less than this need not keep the runtime's threads free the next time.
const QUICK_START: Duration = Duration::from_millis(50);
const LONGEST_DRAIN: Duration = Duration::from_secs(30);
const LONGEST_REPORT: usize = 8 << 10;
pub(super) const MOST_PROBLEMS: usize = 20;

pub(super) struct Run {
    application: Application,
    pub lodging: Arc<Lodging>,
    pub version: Arc<Version>,
}

impl Run {
    pub fn service<T: Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.application.context().service()
    }

    /// The error is a report, which has been logged. No guest runs before a `clearance` has come.
    pub async fn start(
        tenants: &Tenants,
        tenant: &Tenant,
        version: Arc<Version>,
        agenda: Agenda,
        clearance: Option<oneshot::Receiver<()>>,
    ) -> Result<Arc<Self>, String> {
        let prepared = prepare(tenants, tenant, &version, agenda);
        let (mut builder, lodging) = prepared.map_err(|problem| tenant.report(problem.into(), None))?;
        builder.clearance = clearance;
        let tenancy = &lodging.tenancy;
        if lock(&tenant.state).run.is_none() {
            measure_storage(tenant).await;
        }
        let is_wary = !version.starts_quickly.load(Ordering::Relaxed);
        if !is_wary {
            tenancy.parts.insert(Arc::new(QuickStart));
        }
        let place = match lodging.is_first_start {
            true => tenants.first_starts.acquire().await.ok(),
            false => None,
        };
        let began = Instant::now();
        let started = start_in_time(builder, tenancy, is_wary).await;
        drop(place);
        tenancy.finish_reading();
        let mut problems = tenancy.fence.take_violations();
        match started {
            Ok(application) => {
                version
                    .starts_quickly
                    .store(began.elapsed() < QUICK_START, Ordering::Relaxed);
                let (code, run) = (
                    application.exit_code(),
                    Arc::new(Self {
                        application,
                        lodging: lodging.clone(),
                        version: version.clone(),
                    }),
                );
                if code != 0 {
                    problems.push(
                        Problem::error("start-failed", format!("a runner gave the exit code {code}"))
                            .fix("have it give 0"),
                    );
                }
                if !problems.has_errors() {
                    run.version.has_started.store(true, Ordering::Relaxed);
                    return Ok(run);
                }
                run.close().await;
            }
            Err(found) => problems.extend(
                found
                    .into_iter()
                    .filter(|problem| !Fence::follows_from_violation(problem)),
            ),
        }
        if lock(&tenant.state).run.is_none() {
            tenant.end_shared_instances(tenants).await;
        }
        version.starts_quickly.store(false, Ordering::Relaxed);
        lodging.mount.cut();
        Err(tenant.report(problems, Some(tenancy)))
    }

    pub fn is_busy(&self) -> bool {
        self.lodging.mount.is_busy() || self.application.context().is_busy()
    }

    pub fn agenda(&self) -> Agenda {
        self.service::<wasmboot_starters::scheduling::Scheduler>()
            .map(|scheduler| scheduler.agenda())
            .unwrap_or_default()
    }

    /// Until now they have waited, since a run that is not taken must do no job.
    pub fn begin_schedules(&self) {
        self.service::<wasmboot_starters::scheduling::Scheduler>()
            .inspect(|scheduler| scheduler.release());
    }

    pub async fn stop_schedules(&self) {
        if let Some(scheduler) = self.service::<wasmboot_starters::scheduling::Scheduler>() {
            scheduler
                .stop(tokio::time::Instant::now().checked_add(self.lodging.tenancy.bounds().timeout))
                .await;
        }
    }

    pub fn has_schedules(&self) -> bool {
        self.service::<wasmboot_starters::scheduling::Scheduler>()
            .is_some_and(|scheduler| scheduler.keeps_running())
    }

    /// Drains its requests, and then gives its beans `start-time` together.
    pub async fn close(&self) {
        let (tenancy, context) = (self.lodging.tenancy.clone(), self.application.context().clone());
        let time = LONGEST_DRAIN
            .max(tenancy.bounds().timeout)
            .saturating_add(tenancy.bounds().start_time);
        let closing = tokio::spawn(
            tenancy
                .clone()
                .run(async move { tokio::time::timeout(time, context.close()).await }),
        );
        if !matches!(closing.await, Ok(Ok(()))) {
            logging::note(
                &tenancy.account,
                Level::WARN,
                "It has not closed within `tenants.limits.start-time`, and is cut off",
            );
        }
        self.lodging.mount.cut();
    }
}

async fn measure_storage(tenant: &Tenant) {
    let (account, folders) = (&tenant.account, [tenant.account.databases(), tenant.account.files()]);
    let stored = match folders.iter().any(|folder| folder.exists()) {
        true => run_blocking(move || folders.iter().map(|folder| measure_folder(folder)).sum()).await,
        false => 0,
    };
    account.storage.give_back(u64::MAX);
    account.storage.force(stored);
}

pub(super) fn prepare(
    tenants: &Tenants,
    tenant: &Tenant,
    version: &Arc<Version>,
    agenda: Agenda,
) -> Result<(Builder, Arc<Lodging>), Problem> {
    let closing = || Problem::error("closed", "the host is closing");
    let host = tenants
        .host
        .get()
        .filter(|_| !tenants.is_closed.load(Ordering::SeqCst))
        .ok_or_else(closing)?;
    let context = host.context.upgrade().ok_or_else(closing)?;
    let (template, account) = (tenants.template(), &tenant.account);
    let trees = [version.tree(false)]
        .into_iter()
        .chain(template.map(|template| template.tree(true)));
    let lent = tenant
        .terms
        .ceilings
        .files
        .iter()
        .map(|folder| store::absolute(&folder.resolved()));
    let granted = lent.chain(
        [version]
            .into_iter()
            .chain(template)
            .map(|version| version.folder.clone()),
    );
    let fence = Fence::new(trees.collect(), account.files(), granted.collect());

    let (mut server, is_by_path) = (tenants.server.clone(), tenants.settings.route == Route::Path);
    if is_by_path {
        let value = format!(
            "{}/{}",
            path_prefix(&server.context_path, "`server.context-path`")?,
            account.name
        );
        server.context_path = Located { value, place: None };
    }
    let new = || KeptSessions::new(account.bounds.memory / 4);
    let sessions = lock(&tenant.state).sessions.get_or_insert_with(new).clone();
    let address = context.address().unwrap_or((server.address.0, *server.port).into());
    let lodging = Arc::new(Lodging {
        tenancy: Tenancy::new(account.clone(), fence),
        terms: tenant.terms.clone(),
        server,
        mount: Mount::new(address, is_by_path, tenants.hidden_cookie.get().cloned(), sessions),
        has_template: template.is_some(),
        shows_metrics: host.shows_metrics,
        is_temporary: tenants.temporary.is_some(),
        is_first_start: !version.has_started.load(Ordering::Relaxed),
        agenda,
    });
    let inputs = Inputs {
        manifest: template.unwrap_or(version).manifest(),
        overlay: template.map(|_| version.manifest()),
        working_folder: version.tree(false).home,
        policy: lodging.tenancy.clone(),
        ..Inputs::default()
    };
    let sources = Sources {
        versions: [version].into_iter().chain(template).cloned().collect(),
        host: tenants.source_builder.clone(),
    };
    let shared = tenants.settings.share.iter().map(|name| name.value.clone()).collect();
    Ok((
        Builder::supervised(
            inputs,
            tenants.starters.clone(),
            Arc::new(sources),
            (context, shared),
            lodging.clone(),
        )
        .service(lodging.mount.clone())
        .service(Arc::new(lodging.agenda.clone())),
        lodging,
    ))
}

/// Compiling has limits of its own, and does not count.
async fn start_in_time(builder: Builder, tenancy: &Arc<Tenancy>, is_wary: bool) -> Result<Application, Problems> {
    let (interrupt, bounds, began) = (builder.interrupt.clone(), tenancy.bounds(), Instant::now());
    let mut starting = tokio::spawn(tenancy.clone().run_warily(Box::pin(builder.start()), is_wary));
    let compiling = tenancy.parts.get_or(Compiling::default);
    while let Some(left) = bounds
        .start_time
        .saturating_add(compiling.time())
        .checked_sub(began.elapsed())
    {
        match tokio::time::timeout(left.max(Duration::from_millis(10)), &mut starting).await {
            Ok(Ok(started)) => return started.map_err(|error| error.problems().clone()),
            Ok(Err(error)) => {
                return Err(Problem::error("start-failed", format!("its start broke off: {error}")).into());
            }
            Err(_) => {}
        }
    }
    interrupt.request();
    tenancy.give_up_reading();
    // It gets the time of one call to destroy what it has started.
    if let Ok(Ok(Ok(application))) = tokio::time::timeout(bounds.timeout, &mut starting).await {
        let closing = async move { application.context().close().await };
        _ = tokio::time::timeout(bounds.timeout, tenancy.clone().run(closing)).await;
    }
    starting.abort();
    let message = format!("it has not started within {}", environment::Duration(bounds.start_time));
    Err(Problem::error("timeout", message)
        .fix("do less in `init`, runners and migrations; the host sets `tenants.limits.start-time`")
        .into())
}

impl Tenant {
    /// Logs problems as this tenant's, and gives them as text.
    pub(super) fn report(&self, problems: Problems, tenancy: Option<&Arc<Tenancy>>) -> String {
        let bare = || {
            Tenancy::new(
                self.account.clone(),
                Fence::new(Vec::new(), self.account.files(), Vec::new()),
            )
        };
        let (tenancy, mut first) = (tenancy.cloned().unwrap_or_else(bare), Problems::default());
        first.extend(problems.into_iter().take(MOST_PROBLEMS));
        tenancy.clone().enter(|| logging::report(&first));
        let mut report = tenancy.fence.reword(first.render(&tenancy.secrets, false).trim_end());
        report.truncate(report.floor_char_boundary(LONGEST_REPORT));
        report
    }
}
