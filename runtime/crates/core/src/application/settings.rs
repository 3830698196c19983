//! `[app]`, and the tables that belong to wasmboot as a whole.

use std::collections::HashSet;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::LazyLock;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::contents::PackageSettings;
use super::hosting::TenantsSettings;
use wasmboot_config::diagnostics::{Place, Problem, Problems, Severity};
use wasmboot_config::environment::{ConfigSettings, Key, KnownKeys, Located, ProfileSettings, Shorthand, View};
use wasmboot_core::context::{LifecycleSettings, MessageSettings};
use wasmboot_core::logging::LoggingSettings;
use wasmboot_core::plan::ScanSettings;
use wasmboot_core::plan::advice::{AdviceRule, Introduction};
use wasmboot_data::{DataSettings, KeyValueSettings, MigrationSettings, SourceSettings};
use wasmboot_starters::redis::{DEFAULT_NAME, RedisSettings};
use wasmboot_web::actuator::ManagementSettings;
use wasmboot_web::security::SecuritySettings;
use wasmboot_web::{ServerSettings, WebType};

/// The layers below read some of these keys earlier. They stand here too, so that `[app]` is whole:
/// its unknown keys are found, and its reference is generated.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct AppSettings {
    /// The application's name, which is the id of its context. It keeps applications apart in Redis.
    pub name: String,
    /// Folders in which each `.wasm` file and each project is a bean, named after it. A single
    /// value is the folder.
    scan: Vec<Shorthand<ScanSettings>>,
    /// More manifests. A folder is a starter, whose beans come after the application's own.
    import: Vec<Located<PathBuf>>,
    autoconfigure: AutoconfigureSettings,
    /// Whether there is a server. By default there is one if a bean has a route or exports an HTTP handler.
    pub web: Option<WebType>,
    /// Makes every bean lazy that does not say otherwise.
    pub lazy_initialization: bool,
    /// Allows beans to import each other. None of them can be called until it has finished `init`.
    pub allow_circular_references: bool,
    /// Lets a later definition of a name replace an earlier one.
    pub allow_bean_definition_overriding: bool,
    /// How deep calls between beans may be nested.
    pub max_call_depth: NonZeroU32,
    /// Whether the banner is printed, logged or left out.
    pub banner_mode: BannerMode,
    pub banner: BannerSettings,
    pub lifecycle: LifecycleSettings,
    pub messages: MessageSettings,
    /// Pointcuts by name, for other pointcuts to use.
    pub pointcuts: IndexMap<String, Located<String>>,
    /// Built-in advice for all the functions that a pointcut matches.
    pub advice: Vec<AdviceRule>,
    /// Makes beans candidates for an interface that another bean implements for them.
    pub introductions: Vec<Introduction>,
    pub data: DataSettings,
    pub datasource: SourceSettings,
    /// More data sources, each with the keys of `app.datasource`.
    #[schemars(with = "IndexMap<String, wasmboot_config::environment::Unbound>")]
    pub datasources: IndexMap<String, SourceSettings>,
    pub migrations: MigrationSettings,
    pub keyvalue: KeyValueSettings,
    pub redis: RedisSettings,
    pub security: SecuritySettings,
    pub package: PackageSettings,
    profiles: ProfileSettings,
    config: ConfigSettings,
    /// A JSON object of properties, usually given as the variable `APP_JSON`.
    json: Option<String>,
}

impl Default for AppSettings {
    fn default() -> Self {
        Self {
            name: DEFAULT_NAME.to_owned(),
            scan: Vec::new(),
            import: Vec::new(),
            autoconfigure: AutoconfigureSettings::default(),
            web: None,
            lazy_initialization: false,
            allow_circular_references: false,
            allow_bean_definition_overriding: false,
            max_call_depth: const { NonZeroU32::new(1024).unwrap() },
            banner_mode: BannerMode::Console,
            banner: BannerSettings::default(),
            lifecycle: LifecycleSettings::default(),
            messages: MessageSettings::default(),
            pointcuts: IndexMap::new(),
            advice: Vec::new(),
            introductions: Vec::new(),
            data: DataSettings::default(),
            datasource: SourceSettings::default(),
            datasources: IndexMap::new(),
            migrations: MigrationSettings::default(),
            keyvalue: KeyValueSettings::default(),
            redis: RedisSettings::default(),
            security: SecuritySettings::default(),
            package: PackageSettings::default(),
            profiles: ProfileSettings::default(),
            config: ConfigSettings::default(),
            json: None,
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
struct AutoconfigureSettings {
    /// The starters to leave out, by the names of their folders.
    exclude: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum BannerMode {
    Console,
    Log,
    Off,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct BannerSettings {
    /// The banner's text, with placeholders. The default is `banner.txt` beside the manifest, if it exists.
    pub location: Option<Located<PathBuf>>,
}

#[derive(Default, JsonSchema)]
pub struct Settings {
    pub app: AppSettings,
    pub server: ServerSettings,
    pub logging: LoggingSettings,
    pub management: ManagementSettings,
    #[schemars(with = "TenantsSettings")]
    pub tenants: Option<TenantsSettings>,
    /// Whether `app.name` is more than its default.
    #[schemars(skip)]
    pub is_named: bool,
}

impl Settings {
    pub fn has_key(key: &Key) -> bool {
        static KEYS: LazyLock<KnownKeys> = LazyLock::new(KnownKeys::of::<Settings>);
        key.elements().len() > 1 && KEYS.has(key.elements())
    }

    pub fn bind(view: View<'_>, problems: &mut Problems) -> Self {
        let mut refusals = Problems::default();
        super::protection::check(view, &mut refusals);
        let mut others = Problems::default();
        let settings = Self::bind_tables(view, &mut others);
        // Binding knows of such a key only that it is unknown.
        let place = |problem: &Problem| problem.place.as_ref().map(Place::to_string);
        let refused: HashSet<_> = refusals.iter().map(place).collect();
        let is_repeated = |problem: &Problem| {
            problem.severity == Severity::Warning && problem.code == "unknown-key" && refused.contains(&place(problem))
        };
        problems.extend(refusals);
        problems.extend(others.into_iter().filter(|problem| !is_repeated(problem)));
        settings
    }

    fn bind_tables(view: View<'_>, problems: &mut Problems) -> Self {
        super::slips::in_tables(view, problems);
        Self {
            app: view.bind(&view.at("app"), problems),
            server: view.bind(&view.at("server"), problems),
            logging: view.bind(&view.at("logging"), problems),
            management: view.bind(&view.at("management"), problems),
            tenants: TenantsSettings::bind(view, problems),
            is_named: view
                .get("app.name")
                .is_ok_and(|name| name.is_some_and(|name| !name.trim().is_empty())),
        }
    }
}
