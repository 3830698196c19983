//! What `wasmboot check` found, as data and as JSON.

mod graph;
mod replicas;
mod text;

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::{Value, json};

use wasmboot_config::diagnostics::{Problems, display_path};
use wasmboot_core::context::{Bean, Context, Function, Refresh, RouteReport};
use wasmboot_core::logging;
use wasmboot_core::plan::{DataAccess, Outcome};

#[derive(Serialize)]
pub struct Report {
    ok: bool,
    name: String,
    pub web: &'static str,
    profiles: Vec<String>,
    /// In the order they start.
    beans: Vec<BeanReport>,
    routes: Vec<RouteReport>,
    conditions: Vec<Outcome>,
    /// What each replica would have for itself, if there is a server for replicas to share.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    local: Vec<String>,
    #[serde(skip)]
    pub problems: Problems,
    #[serde(skip)]
    pub keeps_running: bool,
    #[serde(skip)]
    pub writes_files: bool,
    /// Its replicas would share their data, their sessions and their caches.
    #[serde(skip)]
    pub can_be_replicated: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct BeanReport {
    name: String,
    scope: String,
    wired: IndexMap<String, Vec<String>>,
    lazy: bool,
    infrastructure: bool,
    /// The files or projects that the manifest names, and the components that they came to.
    sources: Vec<String>,
    components: Vec<String>,
    factory: Option<String>,
    depends_on: Vec<String>,
    listens: Vec<String>,
    /// What is around each function that has advice, outermost first.
    advice: IndexMap<String, Vec<String>>,
    schedules: Vec<String>,
    /// The interfaces that it has by introduction, each with the bean that answers.
    introduced: IndexMap<String, String>,
    grants: Vec<String>,
    database: DataAccess,
    /// The keys that it can read.
    properties: Vec<String>,
}

impl Report {
    pub(super) fn new(name: &str, refresh: Option<&Refresh>, problems: Problems) -> Self {
        let (web, routes) = refresh
            .and_then(|refresh| refresh.web.clone())
            .unwrap_or(("none", Vec::new()));
        let context = refresh.map(|refresh| &refresh.context);
        let local = context.and_then(replicas::what_stays_local);
        let mut conditions = refresh
            .map(|refresh| refresh.resolved.outcomes.clone())
            .unwrap_or_default();
        for outcome in &mut conditions {
            outcome.reason = logging::secrets().mask(&outcome.reason).into_owned();
        }
        Self {
            ok: !problems.has_errors(),
            name: name.to_owned(),
            web,
            can_be_replicated: local.as_ref().is_some_and(|(_, is_harmless)| *is_harmless),
            local: local.map(|(all, _)| all).unwrap_or_default(),
            keeps_running: context.is_some_and(Context::keeps_running),
            writes_files: context.is_some_and(|context| {
                context
                    .written_files()
                    .chain(
                        context
                            .beans()
                            .flat_map(|bean| bean.definition.grants.writable_folders()),
                    )
                    .next()
                    .is_some()
            }),
            profiles: refresh
                .map(|refresh| refresh.resolved.environment.profiles.active.clone())
                .unwrap_or_default(),
            beans: refresh
                .iter()
                .flat_map(|refresh| refresh.context.beans())
                .map(BeanReport::new)
                .collect(),
            routes,
            conditions,
            problems,
        }
    }

    pub(super) fn add(&mut self, problems: Problems) {
        self.problems.extend(problems);
        self.ok = !self.problems.has_errors();
    }

    pub fn is_empty(&self) -> bool {
        self.beans.is_empty() && self.conditions.is_empty()
    }

    pub fn to_json(&self) -> Value {
        let mut report = json!(self);
        report["problems"] = self
            .problems
            .iter()
            .map(|problem| problem.to_json(&logging::secrets()))
            .collect();
        report
    }
}

impl BeanReport {
    fn new(bean: &std::sync::Arc<Bean>) -> Self {
        let definition = &bean.definition;
        let mut wired: IndexMap<String, Vec<String>> = IndexMap::new();
        for (import, providers) in bean.wired() {
            wired.insert(
                import.to_string(),
                providers.iter().map(|provider| provider.name().to_owned()).collect(),
            );
        }
        let world = &definition.world;
        let chain = |id| {
            Vec::from_iter(
                bean.chain(id)
                    .iter()
                    .map(|advice| advice.name.clone())
                    .filter(|name| !name.is_empty()),
            )
        };
        let chains = world.exported_functions().map(|id| (world.label(id), chain(id)));
        let listening = definition
            .world
            .exported_functions()
            .filter_map(|id| definition.functions.get(&id)?.listen.as_ref());
        Self {
            name: bean.name().to_owned(),
            scope: definition.scope.to_string(),
            wired,
            lazy: definition.is_lazy,
            infrastructure: definition.is_infrastructure(),
            sources: definition
                .bodies
                .iter()
                .map(|body| display_path(&body.source))
                .collect(),
            components: definition
                .bodies
                .iter()
                .map(|body| display_path(&body.binary.path))
                .collect(),
            factory: definition
                .settings
                .factory
                .as_ref()
                .map(|factory| factory.value.clone()),
            depends_on: definition
                .settings
                .depends_on
                .iter()
                .map(|name| name.value.clone())
                .collect(),
            listens: listening.map(|listen| listen.0.event.clone()).collect(),
            advice: chains.filter(|(_, chain)| !chain.is_empty()).collect(),
            schedules: Function::all_of(bean)
                .filter_map(|function| {
                    Some(format!(
                        "{} {}",
                        function.name(),
                        function.settings.schedule.as_ref()?.0
                    ))
                })
                .collect(),
            introduced: definition
                .introduced
                .iter()
                .map(|(port, bean)| (world.exports[*port].name.to_string(), bean.value.clone()))
                .collect(),
            grants: definition.grants.describe(),
            database: DataAccess::of(definition, bean.host_imports()),
            properties: definition.config.entries().map(|(key, _)| key.clone()).collect(),
        }
    }
}
