//! The tenants' part in the host's own start and close.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use futures_util::future::join_all;
use parking_lot::RwLock;
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::Instant;
use wasmboot_actuator::{Actuator, Endpoint, PersistentManagementPort};
use wasmboot_config::diagnostics::{Problem, Problems, counted, display_path};
use wasmboot_config::files::{self, package, unwritable};
use wasmboot_config::policy::Policy;
use wasmboot_core::application::path_in_file;
use wasmboot_core::context::{Context, Purpose, until};
use wasmboot_core::starter::{Declaration, Description, OpenFor, Planning, Setup, Starter};
use wasmboot_data::DataTables;
use wasmboot_web::{ServerSettings, TenantRouter};

use crate::contents::Contents;
use crate::settings::TenantsSettings;
use crate::store::{self, Record, Version};
use crate::{Host, OpenData, Tenants, check_name, dormancy, endpoint, lints, run_blocking, watch};

/// The folder of the template's copy. No tenant can have this name.
const TEMPLATE_FOLDER: &str = ".template";
const MAX_CONCURRENT_COPIES: usize = 4;
const MAX_CONCURRENT_FIRST_STARTS: usize = 64;

#[async_trait]
impl Starter for Tenants {
    const NAME: &str = "tenants";
    const TABLE: &str = "tenants";
    /// Tenants stop before the host's other features, since they may call the host's beans.
    const PHASE: i32 = 100;

    type Settings = TenantsSettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<dyn TenantRouter>(|tenants| Some(tenants));
        declaration.provides::<dyn Endpoint>(|tenants| Some(tenants));
        declaration.configure(|settings, configuring| {
            let view = configuring.view();
            if view.at("tenants").exists() {
                settings.update(|tenants: &mut TenantsSettings| tenants.bind_entitlements(view, configuring.problems));
            }
            Ok(())
        });
        declaration.package(|settings, contents| {
            let template = path_in_file(&settings.get::<TenantsSettings>().template);
            contents.read.extend(template.filter(|path| package::is_package(path)));
        });
    }

    fn new(settings: &TenantsSettings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let application = setup.application;
        // A tenant's template may have `[tenants]`, but a tenant is never a host.
        if application.is_supervised || !application.environment.trusted().at("tenants").exists() {
            return None;
        }
        let policy = &application.environment.policy;
        let data = &setup.settings::<DataTables>().data;
        let mut temporary_data = None;
        if data.temporary || application.is_thorough_check {
            let created = tempfile::tempdir().map_err(|error| unwritable(&std::env::temp_dir(), &error));
            temporary_data = Some(setup.problems.capture(created)?);
        }
        let data_root = match &temporary_data {
            Some(temporary) => temporary.path().to_owned(),
            None => data.folder_in(application.folder, policy),
        };
        let data_folder = store::absolute(&data_root.join("tenants"));
        let dir = match &settings.dir {
            Some(dir) => dir.resolve(policy),
            None => policy.locate(application.folder.join("tenants"), None),
        };
        lints::check(settings, application.folder, &dir, &data_folder, setup.problems);

        let tenants = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            settings: settings.clone(),
            server: setup.settings::<ServerSettings>().clone(),
            starters: application.built_in_starters.clone(),
            dir,
            data_folder,
            source_builder: application.source_builder.clone(),
            purpose: application.purpose,
            is_thorough_check: application.is_thorough_check,
            is_reloadable: setup.service::<PersistentManagementPort>().is_some(),
            data: OnceLock::new(),
            host: SetOnce::new(),
            hidden_cookie: OnceLock::new(),
            by_name: RwLock::default(),
            copy_permits: Semaphore::new(MAX_CONCURRENT_COPIES),
            first_start_permits: Semaphore::new(MAX_CONCURRENT_FIRST_STARTS),
            is_closed: AtomicBool::new(false),
            temporary_data,
        });
        let measured = tenants.clone();
        setup.metrics(move |readings| endpoint::read_metrics(&measured, readings));
        let hosted = tenants.clone();
        setup.after_refresh(move |refreshed| async move {
            if refreshed.purpose == Purpose::Check {
                hosted.check_all(&refreshed.context).await
            } else {
                hosted.begin_hosting(&refreshed.context).await
            }
        });
        Some(tenants)
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        if plan.is_last {
            let context = plan.context;
            context.shareable_beans(&self.settings.share, plan.problems);
        }
        // Otherwise the check would warn that the host has no beans.
        if self.is_thorough_check {
            plan.keep_running();
        }
    }

    async fn open(&self, open_for: OpenFor, problems: &mut Problems) {
        if open_for == OpenFor::Start
            && self.purpose == Purpose::Run
            && let Some(tenants) = self.this.upgrade()
        {
            problems.capture(run_blocking(move || tenants.open_data()).await);
        }
    }

    fn start(self: &Arc<Self>, _context: &Context) {
        self.is_closed.store(false, Ordering::SeqCst);
    }

    async fn stop(&self, deadline: Option<Instant>) {
        self.is_closed.store(true, Ordering::SeqCst);
        let mut closing = Vec::new();
        for tenant in self.all().into_iter().filter(|tenant| tenant.may_be_running()) {
            closing.extend(self.spawn(async move |tenants| tenant.shut_down(&tenants).await));
        }
        if until(deadline, join_all(closing)).await.is_none() {
            tracing::warn!(
                "Tenants are still closing after `app.lifecycle.timeout-per-shutdown-phase`, and are cut off"
            );
        }
    }

    fn describe(&self, _context: &Context, description: &mut Description) {
        // The host follows the tenants' own folders itself, so a change there is no reason to reload it.
        description
            .written_files
            .extend([self.data_folder.clone(), self.dir.clone()]);
        description
            .unshared_state
            .push("tenants' versions, files, SQLite databases, sessions and caches".to_owned());
    }
}

impl Tenants {
    /// Lets in the requests for tenants, which have waited for the host's beans to start.
    async fn begin_hosting(self: Arc<Self>, host: &Arc<Context>) -> Problems {
        let problems = host.share(&self.settings.share).await;
        if self.purpose == Purpose::Run && !problems.has_errors() {
            let actuator = host.service::<Actuator>();
            _ = self.host.set(Host {
                context: Arc::downgrade(host),
                shows_metrics: actuator.is_some_and(|actuator| actuator.shows_metrics()),
            });
            let count = self.all().iter().filter(|tenant| tenant.exists()).count();
            tracing::info!("Hosting {}", counted(count, "tenant"));
            Policy::process().spawn(dormancy::run(self.this.clone()));
            Policy::process().spawn(watch::run(self.this.clone()));
        }
        problems
    }

    /// Plans each tenant's folder. Its problems are warnings, since they would not stop the host.
    async fn check_all(self: Arc<Self>, host: &Arc<Context>) -> Problems {
        let tenants = self.clone();
        if let Err(problem) = run_blocking(move || tenants.open_data()).await {
            return problem.into();
        }
        // The host's own check has ended by stopping its starters.
        self.is_closed.store(false, Ordering::SeqCst);
        _ = self.host.set(Host {
            context: Arc::downgrade(host),
            shows_metrics: false,
        });
        let mut problems = Problems::default();
        for tenant in self.all() {
            problems.extend(tenant.check(&self).await);
        }
        problems
    }

    /// Locks the data folder, copies the template into it, and finds the tenants.
    fn open_data(&self) -> Result<(), Problem> {
        let lock = self.lock_data()?;
        let mut template = None;
        if let Some(path) = &self.settings.template {
            let copy = self.copy_template(&path.resolve(Policy::process()), lock.is_some());
            template = Some(copy.map_err(|problem| problem.at(&path.place))?);
        }
        for folder in Policy::process().list(&self.data_folder)? {
            self.load_record(folder);
        }
        watch::list_dir(self);
        _ = self.data.set(OpenData { template, _lock: lock });
        Ok(())
    }

    /// Returns `None` if the host that this one replaces still holds the lock.
    fn lock_data(&self) -> Result<Option<File>, Problem> {
        let open = || {
            files::make_private_folder(&self.data_folder)?;
            let path = self.data_folder.join(".lock");
            File::options().create(true).append(true).open(path)
        };
        let lock = open().map_err(|error| unwritable(&self.data_folder, &error))?;
        if lock.try_lock().is_ok() {
            return Ok(Some(lock));
        }
        if self.is_reloadable {
            return Ok(None);
        }
        let folder = display_path(&self.data_folder);
        let message = format!("another host is running with the tenants' data in {folder}");
        Err(Problem::error("in-use", message).fix("stop it, or give this one another `app.data.folder`"))
    }

    /// The template is copied, so that all tenants have the same one for as long as the host runs.
    fn copy_template(&self, path: &Path, holds_lock: bool) -> Result<Arc<Version>, Problem> {
        let contents = Contents::from_template(path, &*self.source_builder)?;
        let home = self.data_folder.join(TEMPLATE_FOLDER);
        let digest = contents.digest();
        let folder = store::version_folder(&home, &digest);
        if !folder.exists() {
            store::write_version(&folder, &contents)?;
        }
        if holds_lock {
            store::remove_versions(&home, |name| name != digest);
        }
        Version::open(folder, "template".to_owned())
    }

    /// Adds the tenant whose data is in `folder`, if that is a tenant's folder.
    fn load_record(&self, folder: PathBuf) {
        let name = folder.file_name().and_then(|name| name.to_str());
        let Some(name) = name.filter(|name| check_name(name).is_ok() && folder.is_dir()) else {
            return;
        };
        let record = Record::read(&folder);
        let tenant = self.find_or_add(name);
        let mut state = tenant.state.lock();
        match record {
            Ok(record) => {
                state.record = record.unwrap_or_default();
                state.must_load_schedules = state.record.has_schedules;
            }
            Err(problem) => state.record_problem = Some(problem),
        }
    }
}
