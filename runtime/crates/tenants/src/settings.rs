//! The `[tenants]` table, and what it gives each tenant.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Cursor, Duration, Located, Size, Unbound, View};
use wasmboot_config::policy::Limits;
use wasmboot_data::SourceSettings;
use wasmboot_sandbox::GrantLimits;

const DEFAULT_IDLE: Duration = Duration::seconds(300);

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TenantsSettings {
    /// The folder that has a folder or a package for each tenant. The default is `tenants` beside the manifest.
    pub dir: Option<Located<PathBuf>>,
    /// Whether a tenant is found by the host name, or by the first segment of the path. Under paths, all tenants share an origin.
    pub route: Route,
    /// With `route = "host"`, a tenant is at `NAME.DOMAIN`. Without it, the first label of any host name counts.
    pub domain: Option<Located<String>>,
    /// The manifest or the package that every tenant starts from.
    pub template: Option<Located<PathBuf>>,
    /// The host's beans that tenants may import.
    pub share: Vec<Located<String>>,
    /// The tenants whose projects the host builds. A build can do all that the host can, so name only your own.
    pub build: Vec<String>,
    /// The resident memory above which tenants go dormant early. The default is three quarters of what the process may have.
    pub memory: Option<Size>,
    /// How long a tenant stays live without work. 0 is for ever.
    idle: Duration,
    limits: TenantLimits,
    allow: GrantLimits,
    /// The data sources that each tenant has, with the keys of `app.datasource`. `{tenant}` in `url` and `username` is its name.
    #[schemars(with = "IndexMap<String, Unbound>")]
    datasources: IndexMap<String, SourceSettings>,
    /// Other `idle`, `limits`, `allow` and `datasources` for one tenant.
    #[schemars(with = "IndexMap<String, Unbound>")]
    overrides: IndexMap<String, Override>,
    #[serde(skip)]
    pub(crate) default_entitlements: Arc<Entitlements>,
    #[serde(skip)]
    pub(crate) overridden_entitlements: HashMap<String, Arc<Entitlements>>,
}

/// This is bound only so that its unknown keys are found. Each of its tables is read over the host's own, key by key.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Override {
    idle: Option<Duration>,
    limits: Unbound,
    allow: Unbound,
    datasources: Unbound,
}

/// What the host gives one tenant.
#[derive(Default)]
pub(crate) struct Entitlements {
    /// `None` if it never goes dormant for being idle.
    pub idle_timeout: Option<std::time::Duration>,
    /// The limits in their written form, which the endpoint shows.
    pub limit_settings: TenantLimits,
    pub limits: Arc<Limits>,
    /// The most that its manifest may grant its beans.
    pub grant_limits: Arc<GrantLimits>,
    pub datasources: IndexMap<String, SourceSettings>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Route {
    Path,
    Host,
}

#[derive(Debug, Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TenantLimits {
    /// The memory of all a tenant's instances, and of what the host buffers for it.
    memory: Size,
    /// The longest call.
    timeout: Duration,
    /// The requests under way (503), and the calls under way in one shared bean.
    calls: NonZeroU32,
    /// The requests in a second (429). 0 is no limit.
    rate: u32,
    /// Its databases and files.
    storage: Size,
    /// The instances of all its beans.
    instances: NonZeroU32,
    /// The resources, files and sockets that all its instances hold.
    handles: NonZeroU32,
    /// What it may log in a minute.
    log: Size,
    /// The arguments or the result of one call.
    value_size: Size,
    /// One component.
    component_size: Size,
    /// How long one component may take to compile.
    compile_time: Duration,
    /// The memory of the process that compiles it.
    compile_memory: Size,
    /// All the files of one version.
    version_size: Size,
    /// How long a start may take, without compiling, and how long a close.
    start_time: Duration,
}

impl Default for TenantLimits {
    fn default() -> Self {
        Self {
            memory: Size(256 << 20),
            timeout: Duration::seconds(10),
            calls: const { NonZeroU32::new(256).unwrap() },
            rate: 0,
            storage: Size(1 << 30),
            instances: const { NonZeroU32::new(256).unwrap() },
            handles: const { NonZeroU32::new(4096).unwrap() },
            log: Size(1 << 20),
            value_size: Size(4 << 20),
            component_size: Size(64 << 20),
            compile_time: Duration::seconds(120),
            compile_memory: Size(2 << 30),
            version_size: Size(256 << 20),
            start_time: Duration::seconds(30),
        }
    }
}

impl Default for TenantsSettings {
    fn default() -> Self {
        Self {
            dir: None,
            route: Route::Host,
            domain: None,
            template: None,
            share: Vec::new(),
            build: Vec::new(),
            memory: None,
            idle: DEFAULT_IDLE,
            limits: TenantLimits::default(),
            allow: GrantLimits::default(),
            datasources: IndexMap::new(),
            overrides: IndexMap::new(),
            default_entitlements: Arc::default(),
            overridden_entitlements: HashMap::new(),
        }
    }
}

impl TenantsSettings {
    pub(crate) fn entitlements_of(&self, tenant: &str) -> &Arc<Entitlements> {
        let overridden = self.overridden_entitlements.get(tenant);
        overridden.unwrap_or(&self.default_entitlements)
    }

    /// Fills in the entitlements, which serde cannot bind since an override is merged with the defaults.
    pub(crate) fn bind_entitlements(&mut self, view: View<'_>, problems: &mut Problems) {
        let table = view.at("tenants");
        problems.extend(table.child("limits").missing_units());
        self.default_entitlements = Entitlements::bind(view, &table, problems);
        for name in self.overrides.keys() {
            let merged = table.child("overrides").named(name).over(table.clone());
            let entitlements = Entitlements::bind(view, &merged, problems);
            self.overridden_entitlements.insert(name.clone(), entitlements);
        }
    }
}

impl Entitlements {
    fn bind(view: View<'_>, table: &Cursor<'_>, problems: &mut Problems) -> Arc<Self> {
        let limit_settings: TenantLimits = view.bind(&table.child("limits"), problems);
        limit_settings.check_times(&table.child("limits"), problems);
        let datasources: IndexMap<String, SourceSettings> = view.bind(&table.child("datasources"), problems);
        for (name, source) in &datasources {
            if !(source.url.is_empty() || source.url.starts_with("postgres")) {
                let message = format!("the tenants' data source `{name}` is not on PostgreSQL");
                let fix = "leave `url` out, and each tenant has a SQLite database of its own";
                problems.push(Problem::error("invalid-value", message).at(&source.url.place).fix(fix));
            }
        }
        let idle: Option<Duration> = view.bind(&table.child("idle"), problems);
        Arc::new(Self {
            idle_timeout: Some(idle.unwrap_or(DEFAULT_IDLE).0).filter(|idle| !idle.is_zero()),
            limits: Arc::new(limit_settings.to_limits()),
            limit_settings,
            grant_limits: Arc::new(view.bind(&table.child("allow"), problems)),
            datasources,
        })
    }
}

impl TenantLimits {
    /// Elsewhere a time of 0 means that there is no limit, which a tenant cannot have.
    fn check_times(&self, table: &Cursor<'_>, problems: &mut Problems) {
        let times = [
            ("timeout", self.timeout),
            ("compile-time", self.compile_time),
            ("start-time", self.start_time),
        ];
        for (key, _) in times.into_iter().filter(|(_, time)| time.0.is_zero()) {
            let place = table.child(key).value().map(|found| &found.property.place);
            let message = format!("`tenants.limits.{key}` is 0, and a tenant must have a limit");
            problems.push(
                Problem::error("invalid-value", message)
                    .at(place)
                    .fix("write a time such as \"10s\""),
            );
        }
    }

    fn to_limits(self) -> Limits {
        Limits {
            memory: self.memory.0,
            timeout: self.timeout.0,
            calls: self.calls.get().into(),
            rate: self.rate.into(),
            storage: self.storage.0,
            instances: self.instances.get().into(),
            handles: self.handles.get().into(),
            log: self.log.0,
            value_size: self.value_size.0,
            component_size: self.component_size.0,
            compile_time: self.compile_time.0,
            compile_memory: self.compile_memory.0,
            version_size: self.version_size.0,
            start_time: self.start_time.0,
        }
    }
}
