//! One start of one version of a tenant, until it is closed.
//!
//! If a version's latest start was quick, its next one runs its blocking steps on the runtime's own thread. Any other
//! start is treated as work that may block for long.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::time::timeout;
use tracing::Level;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{self, Inputs, Located};
use wasmboot_config::policy::{Account, Confinement, Policy, QuickStart};
use wasmboot_core::application::{Application, Builder};
use wasmboot_core::context::CompileTimer;
use wasmboot_core::logging;
use wasmboot_sandbox::measure_folder;
use wasmboot_starters::scheduling::{NextRuns, Scheduler};
use wasmboot_web::{Mount, ServerSettings, TenantSessions, path_prefix};

use crate::config::TenantConfig;
use crate::error::{LoggedError, log_problems, with_violations};
use crate::settings::Route;
use crate::sources::TenantSources;
use crate::store::{self, Version};
use crate::tenant::Tenant;
use crate::{Tenants, run_blocking};

const MAX_QUICK_START: Duration = Duration::from_millis(50);
/// The time that a close allows for requests to finish, unless `tenants.limits.timeout` is longer.
const DRAIN_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Run {
    application: Application,
    pub policy: Arc<Policy>,
    pub mount: Arc<Mount>,
    pub version: Arc<Version>,
}

impl Run {
    /// `agenda` is where the schedules stood when the tenant went dormant. With a `clearance`, no guest runs until it
    /// has been sent.
    pub async fn start(
        tenants: &Tenants,
        tenant: &Tenant,
        version: Arc<Version>,
        agenda: NextRuns,
        clearance: Option<oneshot::Receiver<()>>,
    ) -> Result<Arc<Self>, LoggedError> {
        let prepared = prepare(tenants, tenant, &version, agenda);
        let (mut builder, config) = prepared.map_err(|problem| tenant.log_problem(problem))?;
        builder.start_signal = clearance;
        let policy = &config.policy;
        if !tenant.is_live() {
            measure_storage(&tenant.account).await;
        }
        let is_quick = version.starts_quickly.load(Ordering::Relaxed);
        if is_quick {
            policy.state.insert(Arc::new(QuickStart));
        }
        let permit = if config.is_first_start {
            tenants.first_start_permits.acquire().await.ok()
        } else {
            None
        };
        let started_at = Instant::now();
        let started = start_within_limit(builder, policy, is_quick).await;
        drop(permit);
        policy.finish_start();

        let problems = match started {
            Ok(application) => {
                let was_quick = started_at.elapsed() < MAX_QUICK_START;
                version.starts_quickly.store(was_quick, Ordering::Relaxed);
                let problems = with_violations(check_exit_code(&application), policy);
                let run = Arc::new(Self {
                    application,
                    policy: policy.clone(),
                    mount: config.mount.clone(),
                    version: version.clone(),
                });
                if !problems.has_errors() {
                    version.has_started.store(true, Ordering::Relaxed);
                    return Ok(run);
                }
                run.close().await;
                problems
            }
            Err(problems) => with_violations(problems, policy),
        };
        if !tenant.is_live() {
            tenant.end_scoped_instances(tenants).await;
        }
        version.starts_quickly.store(false, Ordering::Relaxed);
        config.mount.abort();
        Err(log_problems(problems, policy))
    }

    pub fn service<T: Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.application.context().service()
    }

    pub fn is_busy(&self) -> bool {
        self.mount.is_busy() || self.application.context().is_busy()
    }

    pub fn agenda(&self) -> NextRuns {
        let scheduler = self.service::<Scheduler>();
        scheduler.map(|scheduler| scheduler.next_runs()).unwrap_or_default()
    }

    pub fn has_schedules(&self) -> bool {
        let scheduler = self.service::<Scheduler>();
        scheduler.is_some_and(|scheduler| scheduler.has_tasks())
    }

    /// Schedules wait for this, since a run that ends up not being used must do no job.
    pub fn start_schedules(&self) {
        if let Some(scheduler) = self.service::<Scheduler>() {
            scheduler.resume();
        }
    }

    pub async fn stop_schedules(&self) {
        if let Some(scheduler) = self.service::<Scheduler>() {
            scheduler
                .stop_tasks(self.policy.limits.call_deadline().map(Into::into))
                .await;
        }
    }

    /// Drains its requests, and then gives its beans `start-time` in all to be destroyed.
    pub async fn close(&self) {
        let limits = &self.policy.limits;
        let time = DRAIN_TIME.max(limits.timeout).saturating_add(limits.start_time);
        let context = self.application.context().clone();
        let closing = self.policy.spawn(async move { timeout(time, context.close()).await });
        if !matches!(closing.await, Ok(Ok(()))) {
            let text = "It has not closed within `tenants.limits.start-time`, and is cut off";
            logging::log_about_tenant(&self.policy.account, Level::WARN, text);
        }
        self.mount.abort();
    }
}

fn check_exit_code(application: &Application) -> Problems {
    match application.exit_code() {
        0 => Problems::default(),
        code => Problem::error("start-failed", format!("a runner gave the exit code {code}"))
            .fix("have it give 0")
            .into(),
    }
}

/// Sets the use of the storage quota to what is on disk.
async fn measure_storage(account: &Account) {
    let folders = [account.databases(), account.files()];
    let mut stored = 0;
    if folders.iter().any(|folder| folder.exists()) {
        stored = run_blocking(move || folders.iter().map(|folder| measure_folder(folder)).sum()).await;
    }
    account.storage.release(u64::MAX);
    account.storage.force_acquire(stored);
}

/// Makes the policy and the builder for one start of a version.
pub(crate) fn prepare(
    tenants: &Tenants,
    tenant: &Tenant,
    version: &Arc<Version>,
    agenda: NextRuns,
) -> Result<(Builder, Arc<TenantConfig>), Problem> {
    let closing = || Problem::error("closed", "the host is closing");
    let host = tenants
        .host
        .get()
        .filter(|_| !tenants.is_closed())
        .ok_or_else(closing)?;
    let host_context = host.context.upgrade().ok_or_else(closing)?;
    let template = tenants.template();
    let policy = Policy::restricted(tenant.account.clone(), confinement(tenant, version, template));

    let server = server_settings(tenants, tenant.name())?;
    let address = host_context
        .address()
        .unwrap_or((server.address.0, *server.port).into());
    let shares_origin = tenants.settings.route == Route::Path;
    let hidden_cookie = tenants.hidden_cookie.get().cloned();
    let new_sessions = || TenantSessions::new(policy.limits.memory / 4);
    let sessions = tenant.state.lock().sessions.get_or_insert_with(new_sessions).clone();
    let config = Arc::new(TenantConfig {
        policy: policy.clone(),
        entitlements: tenant.entitlements.clone(),
        server,
        mount: Mount::new(address, shares_origin, hidden_cookie, sessions),
        has_template: template.is_some(),
        shows_metrics: host.shows_metrics,
        is_temporary: tenants.temporary_data.is_some(),
        is_first_start: !version.has_started.load(Ordering::Relaxed),
    });

    let sources = Arc::new(TenantSources {
        versions: [version].into_iter().chain(template).cloned().collect(),
        policy: policy.clone(),
        entitlements: tenant.entitlements.clone(),
        host_builder: tenants.source_builder.clone(),
    });
    let inputs = Inputs {
        manifest: template.unwrap_or(version).manifest(),
        overlay: template.map(|_| version.manifest()),
        working_folder: version.tree(false).home,
        policy,
        ..Inputs::default()
    };
    let shared_beans = tenants.settings.share.iter().map(|name| name.value.clone()).collect();
    let parent = (host_context, shared_beans);
    let builder = Builder::supervised(inputs, tenants.starters.clone(), sources, parent, config.clone())
        .service(config.mount.clone())
        .service(Arc::new(agenda));
    Ok((builder, config))
}

/// A tenant may read its version, the template, what it has written, and the folders in `tenants.allow.files`.
fn confinement(tenant: &Tenant, version: &Version, template: Option<&Arc<Version>>) -> Confinement {
    let mut trees = vec![version.tree(false)];
    let mut readable = vec![version.folder.clone()];
    if let Some(template) = template {
        trees.push(template.tree(true));
        readable.push(template.folder.clone());
    }
    for folder in &tenant.entitlements.grant_limits.files {
        readable.push(store::absolute(&folder.resolve(Policy::process())));
    }
    Confinement::new(trees, tenant.account.files(), readable)
}

fn server_settings(tenants: &Tenants, name: &str) -> Result<ServerSettings, Problem> {
    let mut server = tenants.server.clone();
    if tenants.settings.route == Route::Path {
        let host_prefix = path_prefix(&server.context_path, "`server.context-path`")?;
        server.context_path = Located {
            value: format!("{host_prefix}/{name}"),
            place: None,
        };
    }
    Ok(server)
}

/// Starts the application within `start-time`. Compiling has limits of its own, and does not count.
async fn start_within_limit(builder: Builder, policy: &Arc<Policy>, is_quick: bool) -> Result<Application, Problems> {
    let interrupt = builder.interrupt.clone();
    let limits = &policy.limits;
    let started_at = Instant::now();
    let start = Box::pin(builder.start());
    let mut starting = if is_quick {
        policy.spawn(start)
    } else {
        policy.spawn_slow(start)
    };
    let compiling = policy.state.get_or_insert_with(CompileTimer::default);
    let allowed = || limits.start_time.saturating_add(compiling.time());
    while let Some(remaining) = allowed().checked_sub(started_at.elapsed()) {
        match timeout(remaining.max(Duration::from_millis(10)), &mut starting).await {
            Ok(Ok(started)) => return started.map_err(|error| error.problems().clone()),
            Ok(Err(error)) => {
                return Err(Problem::error("start-failed", format!("its start broke off: {error}")).into());
            }
            // The time spent compiling may have grown meanwhile.
            Err(_) => {}
        }
    }
    interrupt.request();
    policy.abort_start();
    // It gets the time of one call to destroy what it has started.
    if let Ok(Ok(Ok(application))) = timeout(limits.timeout, &mut starting).await {
        let closing = async move { application.context().close().await };
        _ = timeout(limits.timeout, policy.schedule(closing)).await;
    }
    starting.abort();
    let message = format!("it has not started within {}", environment::Duration(limits.start_time));
    Err(Problem::error("timeout", message)
        .fix("do less in `init`, runners and migrations; the host sets `tenants.limits.start-time`")
        .into())
}
