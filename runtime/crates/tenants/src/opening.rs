//! The tenants' part in the host's own start and end.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::Instant;

use super::contents::Contents;
use super::store::{self, Record, Version};
use super::{Host, Opened, Tenants, check_name, keeper, watch};
use crate::tenants::hosting;
use wasmboot_config::diagnostics::{Problem, Problems, counted, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::files::{self, unwritable};
use wasmboot_config::tenancy::run_blocking;
use wasmboot_core::context::{Context, Occasion, Reading, Service, lock};

/// No tenant can have this name.
const TEMPLATE: &str = ".template";

pub fn of_host(host: hosting::Host<'_>, problems: &mut Problems) -> Option<Arc<dyn hosting::Tenants>> {
    let settings = host.settings.get::<hosting::TenantsSettings>().clone();
    let data = &host.settings.get::<wasmboot_data::DataTables>().data;
    let temporary = (data.temporary || host.checks).then(tempfile::tempdir).transpose();
    let temporary = problems.keep(temporary.map_err(|error| unwritable(&std::env::temp_dir(), &error)))?;
    let data = temporary.as_ref().map_or_else(
        || data.folder_in(&host.folder, wasmboot_config::policy::Policy::process()),
        |temporary| temporary.path().to_owned(),
    );
    let usual = || files::locate(host.folder.join("tenants"), None);
    let dir = settings.dir.as_ref().map_or_else(usual, Located::resolved);
    if let Some(named) = settings.dir.as_ref().filter(|_| !dir.is_dir()) {
        let problem = Problem::warning("not-found", format!("{} is not a folder", display_path(&dir)));
        problems.push(problem.at(&named.place).fix("make it, with a folder for each tenant"));
    }
    problems.extend(
        settings
            .template
            .as_ref()
            .and_then(|template| check_template(template, &host.folder).err()),
    );
    super::slips::report(&settings, &dir, problems);
    let data = store::absolute(&data.join("tenants"));
    if data.starts_with(store::absolute(&dir)) {
        let problem = Problem::error(
            "invalid-value",
            "the host would keep its data among the tenants' own files",
        );
        problems.push(
            problem
                .at(settings.dir.as_ref().and_then(|dir| dir.place.as_ref()))
                .fix("give `tenants.dir` a folder of its own"),
        );
    }
    Some(Arc::new_cyclic(|me| Tenants {
        me: me.clone(),
        settings,
        server: host.settings.get::<wasmboot_web::ServerSettings>().clone(),
        starters: host.starters,
        dir,
        data,
        source_builder: host.source_builder,
        serves: host.serves,
        is_reloaded: host.is_reloaded,
        opened: OnceLock::new(),
        host: SetOnce::new(),
        hidden_cookie: OnceLock::new(),
        all: Default::default(),
        copies: Semaphore::new(4),
        first_starts: Semaphore::new(64),
        is_closed: Default::default(),
        temporary,
    }))
}

/// Every tenant can read all of the template's folder.
fn check_template(template: &Located<PathBuf>, own_folder: &Path) -> Result<(), Problem> {
    let path = template.resolved();
    let metadata = path
        .metadata()
        .map_err(|error| files::unreadable(&path, &error).at(&template.place))?;
    let folder = if metadata.is_dir() { Some(&*path) } else { path.parent() };
    let (folder, own) = (folder.and_then(files::identity), files::identity(own_folder));
    if files::package::is_package(&path) || !folder.zip(own).is_some_and(|(folder, own)| own.starts_with(folder)) {
        return Ok(());
    }
    let problem = Problem::error(
        "refused",
        "tenants can read the template's folder, and the host's own files are in it",
    );
    Err(problem
        .at(&template.place)
        .fix("move the template to a folder of its own"))
}

impl Tenants {
    fn open_data(&self) -> Result<Opened, Problem> {
        let path = self.data.join(".lock");
        let lock =
            files::make_private_folder(&self.data).and_then(|()| File::options().create(true).append(true).open(&path));
        let lock = lock.map_err(|error| unwritable(&self.data, &error))?;
        let lock = lock.try_lock().is_ok().then_some(lock);
        if lock.is_none() && !self.is_reloaded {
            let message = format!(
                "another host is running with the tenants' data in {}",
                display_path(&self.data)
            );
            return Err(Problem::error("in-use", message).fix("stop it, or give this one another `app.data.folder`"));
        }
        let template = self.settings.template.as_ref().map(|template| {
            self.copy_template(&template.resolved(), lock.is_some())
                .map_err(|problem| problem.at(&template.place))
        });
        let template = template.transpose()?;
        for folder in files::list(&self.data)? {
            let name = folder
                .file_name()
                .and_then(|name| name.to_str())
                .filter(|name| check_name(name).is_ok());
            if let Some(name) = name.filter(|_| folder.is_dir()) {
                take_up_record(self, name, Record::read(&folder).map(Option::unwrap_or_default));
            }
        }
        watch::list(self);
        Ok(Opened { template, _lock: lock })
    }

    /// A copy, so that all tenants have the same one for as long as the host runs.
    fn copy_template(&self, path: &Path, is_alone: bool) -> Result<Arc<Version>, Problem> {
        let contents = Contents::of_template(path, &*self.source_builder)?;
        let (home, name) = (self.data.join(TEMPLATE), contents.digest());
        let folder = store::version_folder(&home, &name);
        if !folder.exists() {
            store::write_version(&folder, &contents)?;
        }
        if is_alone {
            store::remove_versions(&home, |other| other != name);
        }
        Version::open(folder, "template".to_owned())
    }
}

fn take_up_record(tenants: &Tenants, name: &str, record: Result<Record, Problem>) {
    let tenant = tenants.find_or_add(name);
    let mut state = lock(&tenant.state);
    match record {
        Ok(record) => state.take_up(record),
        Err(problem) => state.damage = Some(problem),
    }
}

#[async_trait]
impl hosting::Tenants for Tenants {
    async fn begin(self: Arc<Self>, host: Arc<Context>, shows_metrics: bool) -> Problems {
        let problems = host.share(&self.settings.share).await;
        if self.serves && !problems.has_errors() {
            _ = self.host.set(Host {
                context: Arc::downgrade(&host),
                shows_metrics,
            });
            let count = self.every().iter().filter(|tenant| tenant.exists()).count();
            tracing::info!("Hosting {}", counted(count, "tenant"));
            tokio::spawn(keeper::keep(self.me.clone()));
            tokio::spawn(watch::watch(self.me.clone()));
        }
        problems
    }

    async fn check(self: Arc<Self>, host: Arc<Context>) -> Problems {
        let (tenants, mut problems) = (self.clone(), Problems::default());
        if let Some(opened) = problems.keep(run_blocking(move || tenants.open_data()).await) {
            // The host's check has ended by stopping its services.
            self.is_closed.store(false, Ordering::SeqCst);
            _ = self.opened.set(opened);
            _ = self.host.set(Host {
                context: Arc::downgrade(&host),
                shows_metrics: false,
            });
            for tenant in self.every() {
                problems.extend(tenant.check(&self).await);
            }
        }
        problems
    }
}

#[async_trait]
impl Service for Tenants {
    fn plan(&self, round: &mut wasmboot_core::context::Round<'_>) {
        if round.is_last {
            round.context.shareable_beans(&self.settings.share, round.problems);
        }
    }

    async fn open(&self, occasion: Occasion, problems: &mut Problems) {
        if let Some(tenants) = self.me.upgrade().filter(|_| occasion == Occasion::Start && self.serves) {
            let opened = problems.keep(run_blocking(move || tenants.open_data()).await);
            opened.map(|opened| self.opened.set(opened));
        }
    }

    fn start(&self, _: &Context) {
        self.is_closed.store(false, Ordering::SeqCst);
    }

    /// They end before any of the host's beans, which they may call.
    async fn stop(&self, deadline: Option<Instant>) {
        self.is_closed.store(true, Ordering::SeqCst);
        let ending = self.every().into_iter().filter(|tenant| tenant.may_be_running());
        let ending: Vec<_> = ending
            .filter_map(|tenant| self.launch(async move |tenants| tenant.end(&tenants).await))
            .collect();
        if wasmboot_core::context::until(deadline, futures_util::future::join_all(ending))
            .await
            .is_none()
        {
            tracing::warn!(
                "Tenants are still closing after `app.lifecycle.timeout-per-shutdown-phase`, and are cut off"
            );
        }
    }

    fn written_files(&self) -> Vec<PathBuf> {
        // The host follows the tenants' own folders itself, so they are no reason to reload it.
        vec![self.data.clone(), self.dir.clone()]
    }

    fn measure(&self, readings: &mut Vec<Reading>) {
        super::endpoint::measure(self, readings);
    }

    fn replicate(&self, _: &Context, replication: &mut wasmboot_core::context::Replication) {
        replication
            .local
            .push("tenants' versions, files, SQLite databases, sessions and caches".to_owned());
    }
}
