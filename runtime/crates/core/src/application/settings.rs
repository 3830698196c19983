//! `[app]`, and the tables that belong to wasmboot as a whole.

use std::collections::HashSet;
use std::num::NonZeroU32;
use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::contents::PackageSettings;
use crate::context::{LifecycleSettings, MessageSettings};
use crate::logging::LoggingSettings;
use crate::plan::advice::{AdviceRule, Introduction};
use crate::plan::{ScanSettings, Schema, SettingsType, Tables};
use wasmboot_config::diagnostics::{Place, Problem, Problems, Severity};
use wasmboot_config::environment::{ConfigSettings, Key, Located, ProfileSettings, Shorthand, Size, Unbound, View};

/// The name of an application without `app.name`.
pub const DEFAULT_NAME: &str = "application";

/// Lower layers read some of these keys earlier. They are declared here too, so that unknown keys in `[app]` are found
/// and its reference is complete.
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
    /// Makes every bean lazy that does not say otherwise.
    pub lazy_initialization: bool,
    /// Allows beans to import each other. None of them can be called until it has finished `init`.
    pub allow_circular_references: bool,
    /// Lets a later definition of a name replace an earlier one.
    pub allow_bean_definition_overriding: bool,
    /// How deep calls between beans may be nested.
    pub max_call_depth: NonZeroU32,
    pub limits: AppLimits,
    /// Whether the banner is printed, logged or left out.
    pub banner_mode: BannerMode,
    pub banner: BannerSettings,
    pub lifecycle: LifecycleSettings,
    pub messages: MessageSettings,
    /// Pointcuts by name, for other pointcuts to use.
    pub pointcuts: IndexMap<String, Located<String>>,
    /// Built-in advice for all the functions that a pointcut matches.
    advice: Vec<Unbound>,
    /// Makes beans candidates for an interface that another bean implements for them.
    pub introductions: Vec<Introduction>,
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
            lazy_initialization: false,
            allow_circular_references: false,
            allow_bean_definition_overriding: false,
            max_call_depth: const { NonZeroU32::new(1024).unwrap() },
            limits: AppLimits::default(),
            banner_mode: BannerMode::Console,
            banner: BannerSettings::default(),
            lifecycle: LifecycleSettings::default(),
            messages: MessageSettings::default(),
            pointcuts: IndexMap::new(),
            advice: Vec::new(),
            introductions: Vec::new(),
            package: PackageSettings::default(),
            profiles: ProfileSettings::default(),
            config: ConfigSettings::default(),
            json: None,
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct AppLimits {
    /// The most memory that all instances together may have. The default is half of the container's, or else a quarter
    /// of the machine's. 0 is no limit.
    pub memory: Option<Located<Size>>,
}

impl AppLimits {
    /// A number without a unit is bytes, so a smaller limit is most likely a slip.
    const MIN_MEMORY: Size = Size(1 << 20);

    fn check(&self) -> Result<(), Problem> {
        match &self.memory {
            Some(limit) if (1..Self::MIN_MEMORY.0).contains(&limit.0) => {
                let message = format!("`app.limits.memory` is {} bytes, which no instance fits in", limit.0);
                Err(Problem::error("invalid-value", message)
                    .at(&limit.place)
                    .fix("give it a unit, as in \"512MiB\""))
            }
            _ => Ok(()),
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

/// The settings of an application as a whole: the core's own, and those of its starters.
#[derive(Default)]
pub struct Settings {
    pub app: AppSettings,
    pub logging: LoggingSettings,
    /// Whether `app.name` is set.
    pub is_named: bool,
    pub(super) advice_rules: Vec<AdviceRule>,
    of_starters: Tables,
}

impl Schema {
    /// Whether a key is one of the settings of the core or a starter.
    pub fn has_key(&self, key: &Key) -> bool {
        key.elements().len() > 1 && self.root.known_keys().has(key.elements())
    }
}

impl Settings {
    pub(crate) fn declare(schema: &mut Schema) {
        schema.root.add_own::<AppSettings>("app");
        schema.root.add_own::<LoggingSettings>("logging");
    }

    /// Returns a starter's settings.
    pub fn get<T: SettingsType>(&self) -> &T {
        self.of_starters.get()
    }

    /// Changes a starter's settings.
    pub fn update<T: SettingsType>(&mut self, change: impl FnOnce(&mut T)) {
        self.of_starters.update(change);
    }

    pub fn bind(view: View<'_>, schema: &Schema, problems: &mut Problems) -> Self {
        let mut refusals = Problems::default();
        super::protection::check(view, schema, &mut refusals);
        let mut others = Problems::default();
        let settings = Self::bind_tables(view, schema, &mut others);
        // Binding reports a refused key a second time, as unknown.
        let place = |problem: &Problem| problem.place.as_ref().map(Place::to_string);
        let refused: HashSet<_> = refusals.iter().map(place).collect();
        let is_repeated = |problem: &Problem| {
            problem.severity == Severity::Warning && problem.code == "unknown-key" && refused.contains(&place(problem))
        };
        problems.extend(refusals);
        problems.extend(others.into_iter().filter(|problem| !is_repeated(problem)));
        settings
    }

    fn bind_tables(view: View<'_>, schema: &Schema, problems: &mut Problems) -> Self {
        super::lints::check_tables(view, problems);
        let root = view.root();
        let app: AppSettings = schema.root.bind_own(view, &root, "app", problems);
        problems.capture(app.limits.check());
        let mut advice_rules = schema.bind_rules(view, problems);
        // A rule that is no table has no pointcut, which weaving reports.
        advice_rules.resize_with(advice_rules.len().max(app.advice.len()), AdviceRule::default);
        Self {
            app,
            advice_rules,
            of_starters: schema.root.bind(view, &root, problems),
            logging: schema.root.bind_own(view, &root, "logging", problems),
            is_named: view
                .get("app.name")
                .is_ok_and(|name| name.is_some_and(|name| !name.trim().is_empty())),
        }
    }
}
