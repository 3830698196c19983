//! The keys of `[beans.NAME]`.

use std::num::NonZeroU32;
use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Tables;
use super::advice::{
    CacheSettings, EvictSettings, Kind, Phase, RetrySettings, ScheduleSettings, Switch, TimedSettings,
    TransactionSettings,
};
use super::web::{ClientSettings, FilterSettings, ParameterSettings, RuleSettings, SocketSettings};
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
    /// The path under which an HTTP handler is served. The default is `/`.
    pub mount: Option<Located<String>>,
    /// What comes before the path of each of its routes and WebSockets.
    pub prefix: Option<Located<String>>,
    /// The requests that it filters. This makes a filter of a `wasi:http` handler. A single value is the paths.
    pub filter: Option<Shorthand<FilterSettings>>,
    /// The server that a bean of the `http` factory talks to. A single value is the URL.
    pub client: Option<Shorthand<ClientSettings>>,
    /// The data source of a bean of the `sql` factory.
    pub datasource: Option<Located<String>>,
    /// As for a function, with the same keys, for all of its functions that do not say otherwise.
    #[schemars(with = "Option<Shorthand<Unbound>>")]
    pub transactional: Switch<TransactionSettings>,
    /// A caller of any of its functions needs one of these, beside the function's own `roles`.
    pub roles: Vec<String>,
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
            mount: None,
            prefix: None,
            filter: None,
            client: None,
            datasource: None,
            transactional: None,
            roles: Vec::new(),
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
    /// A stub that stands in for its own `source`, of which only the types and the metadata are used.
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
    /// The most instances of a pooled bean. Further calls wait.
    pub max: NonZeroU32,
    /// How long an instance other than the last is kept unused.
    pub idle: Duration,
}

impl Default for PoolSettings {
    fn default() -> Self {
        Self {
            max: const { NonZeroU32::new(64).unwrap() },
            idle: Duration::seconds(60),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct FunctionSettings {
    /// Makes the function a listener. A single value is the event's name.
    pub listen: Option<Located<Shorthand<ListenSettings>>>,
    /// Serves the function at methods and a path pattern, such as `GET /orders/{id}`.
    pub route: Option<Located<String>>,
    /// Makes it the handler of a WebSocket's event. A single value is the path.
    pub websocket: Option<Located<Shorthand<SocketSettings>>>,
    /// For the `http` factory: the method and the path that a call is sent to.
    pub request: Option<Located<String>>,
    /// The status of a success. The default is 200, or 204 without a result.
    pub status: Option<Located<u16>>,
    /// The media types of the bodies that the route takes.
    pub consumes: Vec<Located<String>>,
    /// The media type of its response.
    pub produces: Option<Located<String>>,
    /// The member of a JSON object that holds the request's body, and the result.
    pub envelope: Option<String>,
    /// The template that is rendered with its result.
    pub view: Option<Located<String>>,
    /// The path of the page that shows a browser its wrong input. The default is the route's own.
    pub on_invalid: Option<Located<String>>,
    /// `false` lets other sites' pages send it forms.
    pub csrf: Option<bool>,
    /// The status for the case `NAME` of its error.
    pub errors: IndexMap<String, Located<u16>>,
    /// Where the parameter `NAME` is in a request. A single value is `from`.
    pub params: IndexMap<String, Located<Shorthand<ParameterSettings>>>,
    /// The rules that a request's input must meet.
    pub validate: Vec<Located<RuleSettings>>,
    /// What it does, for the OpenAPI document.
    pub summary: Option<String>,
    /// For a stub: the result, in WAVE.
    pub returns: Option<Located<String>>,
    /// For a stub: the call fails with this message.
    pub fails: Option<String>,
    /// For the `sql` factory: its statement, with `:name` for a parameter or a field of one.
    pub query: Option<Located<String>>,
    /// Runs it in a transaction. It may be just `true`.
    pub transactional: Switch<TransactionSettings>,
    /// Keeps its results, except errors. It may be just `true`.
    pub cache: Switch<CacheSettings>,
    /// The cached results that a call makes stale. A single value is the cache's name.
    pub evict: Vec<Located<Shorthand<EvictSettings>>>,
    /// Calls it again after a failure or an error. It may be just `true`.
    pub retry: Switch<RetrySettings>,
    /// Returns at once, and makes the call in the background.
    pub asynchronous: Located<bool>,
    /// Logs how long each call takes. It may be just `true`.
    pub timed: Switch<TimedSettings>,
    /// Logs each call's arguments and result, with secrets masked.
    pub logged: Option<bool>,
    /// The caller needs one of these. `*` is anyone who has proved who they are.
    pub roles: Vec<String>,
    /// The lists of the function, of its bean and of pointcuts. The caller needs one role of each.
    #[serde(skip)]
    pub required_roles: Vec<Vec<String>>,
    /// The rules of `app.advice` that match it, in their order.
    #[serde(skip)]
    pub(crate) rules: Vec<Tables>,
    /// Why one of these keys was left out. It stands in for the complaint that a key is missing, and is reported once.
    #[serde(skip)]
    pub wrong_value: Option<Problem>,
    /// Calls it at these times. A single value is `cron`.
    pub schedule: Option<Located<Shorthand<ScheduleSettings>>>,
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
    /// Each kind of advice that the function is, with its pointcut. An empty one takes away what the metadata asks for.
    pub fn advice(&self) -> impl Iterator<Item = (Kind, &Located<String>)> {
        let pointcuts = [
            &self.around,
            &self.before,
            &self.after,
            &self.after_returning,
            &self.after_throwing,
        ];
        let kinds = Kind::ALL.into_iter().zip(pointcuts);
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
    pub phase: Option<Phase>,
    /// Returns it the payload as JSON text, whatever that holds.
    pub json: bool,
}

impl FunctionSettings {
    /// An empty one takes away that of the metadata.
    pub fn envelope(&self) -> Option<&String> {
        self.envelope.as_ref().filter(|key| !key.is_empty())
    }
}
