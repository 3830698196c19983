//! The core's own keys in `[beans.NAME]` and in its functions' tables. Starters claim the others.

use std::num::NonZeroU32;
use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Tables;
use super::advice::{AdviceKind, TransactionPhase};
use crate::plan::conditions::When;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::{DeclaredSetting, Duration, Flat, Located, ProfileExpression, Shorthand, Unbound};
use wasmboot_sandbox::{AllowSettings, Limits};

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct BeanSettings {
    /// A `.wasm` component, one in a registry as `oci://…`, or the folder of a Rust, JavaScript, TypeScript or Python project, which is built when it is stale.
    pub source: Option<Located<PathBuf>>,
    /// A shell command that makes the `.wasm` in `source`. It runs when that is missing, or older
    /// than another file in its folder.
    pub build: Option<Located<String>>,
    /// `singleton`, `pooled`, `prototype`, `request`, `session`, `websocket`, `tenant` or `application`. The default is
    /// `request` for a `wasi:http` 0.2 handler, `pooled` for an aspect, an interceptor or a filter, and otherwise `singleton`.
    pub scope: Option<Located<String>>,
    /// What the bean reads through `wasi:config/store`. Properties under its name override these.
    pub config: Unbound,
    /// The settings that the bean expects, which are checked at start.
    pub settings: IndexMap<String, Located<DeclaredSetting>>,
    /// Files that the bean supplies as property sources, just above the manifest.
    pub properties: Vec<Located<PathBuf>>,
    /// How an import is wired. A single value is a bean's name.
    pub wire: IndexMap<String, Shorthand<Located<WireSettings>>>,
    pub limits: Limits,
    pub allow: AllowSettings,
    pub pool: PoolSettings,
    /// Whether it is made only when it is first needed. The default is `app.lazy-initialization`.
    pub lazy: Option<bool>,
    /// Beans that start before it and end after it, although it does not import them.
    pub depends_on: Vec<Located<String>>,
    /// Its other names.
    pub aliases: Vec<Located<String>>,
    /// Wins among several providers.
    pub primary: bool,
    /// Returns way to a single provider that is not a fallback.
    pub fallback: bool,
    /// The lowest wins among providers. Extensions and runners that have one come first.
    pub priority: Option<i32>,
    /// Its place among the providers of an `all` import, or among extensions and runners.
    pub order: Option<i32>,
    /// Labels that an import's `qualifier` can ask for.
    pub qualifiers: Vec<String>,
    /// If false, it is wired only where it is named.
    pub autowire_candidate: bool,
    /// If false, it is wired only where it is named or a qualifier asks for it.
    pub default_candidate: bool,
    /// A definition whose keys this one inherits, except `abstract` and `aliases`.
    pub parent: Option<Located<String>>,
    /// It is only a parent for others, not a bean.
    #[serde(rename = "abstract")]
    pub is_abstract: bool,
    /// `infrastructure` lets it be an extension, an aspect, a filter or an authenticator.
    pub role: Role,
    /// A function without parameters to call on each new instance, after `lifecycle.init`.
    pub init: Option<Located<String>>,
    /// A function without parameters to call at each instance's end, after `lifecycle.destroy`.
    pub destroy: Option<Located<String>>,
    /// When a phased bean starts: lower is earlier, and stops later. The default is last.
    pub phase: Option<i32>,
    /// Whether a phased bean starts with the application, or only when an embedder starts it.
    pub auto_start: bool,
    /// The bean exists only if one of these profile expressions holds.
    pub profile: Vec<ProfileExpression>,
    pub when: When,
    /// `stub`, `http`, `sql`, or the bean that answers this one's calls or makes its instances.
    pub factory: Option<Located<String>>,
    /// The interfaces that its `factory` implements. Their types are those that other beans import.
    pub provides: Vec<Located<String>>,
    /// The components that its `factory` chooses from, by name.
    pub sources: IndexMap<String, Located<PathBuf>>,
    /// Settings for the function `NAME`, which may also be `interface.name` or `*`.
    pub functions: Unbound,
    /// Free keys and values, for pointcuts and extensions to read.
    pub annotations: Flat<String>,
    /// The keys that starters claim.
    #[serde(skip)]
    pub of_starters: Tables,
}

impl Default for BeanSettings {
    fn default() -> Self {
        Self {
            source: None,
            build: None,
            scope: None,
            config: Unbound,
            settings: IndexMap::new(),
            properties: Vec::new(),
            wire: IndexMap::new(),
            limits: Limits::default(),
            allow: AllowSettings::default(),
            pool: PoolSettings::default(),
            lazy: None,
            depends_on: Vec::new(),
            aliases: Vec::new(),
            primary: false,
            fallback: false,
            priority: None,
            order: None,
            qualifiers: Vec::new(),
            autowire_candidate: true,
            default_candidate: true,
            parent: None,
            is_abstract: false,
            role: Role::Application,
            init: None,
            destroy: None,
            phase: None,
            auto_start: true,
            profile: Vec::new(),
            when: When::default(),
            factory: None,
            provides: Vec::new(),
            sources: IndexMap::new(),
            functions: Unbound,
            annotations: Flat::default(),
            of_starters: Tables::default(),
        }
    }
}

impl BeanSettings {
    /// Whether it is a stub in place of its own `source`, of which only the types and the metadata are used.
    pub fn is_stubbed(&self) -> bool {
        self.factory.as_ref().is_some_and(|factory| factory.value == "stub")
            && self.provides.is_empty()
            && self.sources.is_empty()
    }

    pub fn is_infrastructure(&self) -> bool {
        self.role == Role::Infrastructure
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Role {
    Application,
    Infrastructure,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct WireSettings {
    /// The provider's name or alias. `&name` is the factory of `name`.
    pub bean: Option<String>,
    /// Only beans with this qualifier, name or alias are candidates.
    pub qualifier: Option<String>,
    /// Whether it may have no provider. Calls then fail, and the guest can ask beforehand.
    pub optional: bool,
    /// Whether the provider need not start before this bean. Such an import forms no cycle.
    pub lazy: bool,
    /// Wires every candidate, for the guest to choose among.
    pub all: bool,
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct PoolSettings {
    /// The most instances of a pooled bean. Further calls wait. Without it, the pool follows the load, within
    /// `app.limits.memory`.
    pub max: Option<NonZeroU32>,
    /// How long an instance other than the last is kept unused.
    pub idle: Duration,
}

impl PoolSettings {
    /// Returns `max`, or a usual size, for the limits that are a share of the pool.
    pub fn nominal_size(&self) -> u32 {
        self.max.map_or(64, NonZeroU32::get)
    }
}

impl Default for PoolSettings {
    fn default() -> Self {
        Self {
            max: None,
            idle: Duration::seconds(60),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct FunctionSettings {
    /// Makes the function a listener. A single value is the event's name.
    pub listen: Option<Located<Shorthand<ListenSettings>>>,
    // It has no doc comment, so that the reference shows that of the starter which shares the table.
    pub params: IndexMap<String, Located<ParameterSettings>>,
    /// The rules of `app.advice` that match it, in their order.
    #[serde(skip)]
    pub(crate) rules: Vec<Tables>,
    /// The first wrong value in the function's table. A factory reports this in place of a missing key, since the key
    /// may be the one that was left out for it.
    #[serde(skip)]
    pub wrong_value: Option<Problem>,
    /// Makes it advice that runs around the calls that this pointcut matches.
    pub around: Option<Located<String>>,
    /// Makes it advice that runs before them.
    pub before: Option<Located<String>>,
    /// Makes it advice that runs after them, however they end.
    pub after: Option<Located<String>>,
    /// Makes it advice that runs after those that return anything but an `err`.
    pub after_returning: Option<Located<String>>,
    /// Makes it advice that runs after those that fail or return an `err`.
    pub after_throwing: Option<Located<String>>,
    /// Free keys and values, for pointcuts, aspects and factories to read.
    pub annotations: Flat<String>,
    /// The keys that starters claim.
    #[serde(skip)]
    pub of_starters: Tables,
}

impl FunctionSettings {
    /// Returns each kind of advice that the function is, with its pointcut. An empty pointcut overrides one from the
    /// component's metadata.
    pub fn advice(&self) -> impl Iterator<Item = (AdviceKind, &Located<String>)> {
        let pointcuts = [
            &self.around,
            &self.before,
            &self.after,
            &self.after_returning,
            &self.after_throwing,
        ];
        let kinds = AdviceKind::ALL.into_iter().zip(pointcuts);
        kinds.filter_map(|(kind, pointcut)| Some((kind, pointcut.as_ref().filter(|text| !text.is_empty())?)))
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ListenSettings {
    /// The event's name. A `*` at its end stands for any ending.
    pub event: String,
    /// Its place among the event's listeners. The default is the bean's.
    pub order: Option<i32>,
    /// An expression over `event` (the payload) and `name` that must be true.
    pub condition: Option<Located<String>>,
    /// Delivers in the background, with at most this many events waiting.
    pub queue: Option<NonZeroU32>,
    /// Waits for this point of the publisher's transaction. Without one, it is called at once, or for `after-rollback` never.
    pub phase: Option<TransactionPhase>,
    /// Returns it the payload as JSON text, whatever that holds.
    pub json: bool,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ParameterSettings {
    /// Free keys and values, for pointcuts and aspects to read.
    pub annotations: Flat<String>,
}
