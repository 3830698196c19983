//! What `wasmboot check` found, as data and as JSON.

mod graph;
mod replicas;
mod text;

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::{Value, json};

use crate::context::{Bean, Context, Refresh, RouteReport};
use crate::logging;
use crate::plan::Outcome;
use crate::starter::{BeanDetail, Description};
use serde::Serializer;
use std::collections::HashMap;
use wasmboot_config::diagnostics::{Problems, display_path};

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
    /// The state that each replica has for itself. It is listed only if there is a server that replicas share.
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
    /// The advice of each function that has some, outermost first.
    advice: IndexMap<String, Vec<String>>,
    /// Its introduced interfaces, each with the bean that implements it.
    introduced: IndexMap<String, String>,
    grants: Vec<String>,
    #[serde(flatten, serialize_with = "nest_details")]
    details: Vec<BeanDetail>,
    /// The keys that it can read.
    properties: Vec<String>,
}

impl Report {
    pub(super) fn new(name: &str, refresh: Option<&Refresh>, problems: Problems) -> Self {
        let (web, routes) = refresh
            .and_then(|refresh| refresh.web.clone())
            .unwrap_or(("none", Vec::new()));
        let context = refresh.map(|refresh| &refresh.context);
        let mut description = context.map(Context::describe).unwrap_or_default();
        let mut details: HashMap<String, Vec<BeanDetail>> = HashMap::new();
        for detail in std::mem::take(&mut description.bean_details) {
            details.entry(detail.bean.clone()).or_default().push(detail);
        }
        let Description { has_shared_store, .. } = description;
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
            can_be_replicated: has_shared_store && description.unshared_state.is_empty(),
            local: match context {
                Some(context) if has_shared_store => replicas::local_state(context, &description),
                _ => Vec::new(),
            },
            keeps_running: context.is_some_and(Context::keeps_running),
            writes_files: !description.written_files.is_empty()
                || context
                    .into_iter()
                    .flat_map(Context::beans)
                    .any(|bean| bean.definition.grants.writable_folders().next().is_some()),
            profiles: refresh
                .map(|refresh| refresh.resolved.environment.profiles.active.clone())
                .unwrap_or_default(),
            beans: refresh
                .iter()
                .flat_map(|refresh| refresh.context.beans())
                .map(|bean| BeanReport::new(bean, details.remove(bean.name()).unwrap_or_default()))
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

/// Each detail becomes a member of the bean's object, in an object of its own for each dot in its key.
fn nest_details<S: Serializer>(details: &[BeanDetail], serializer: S) -> Result<S::Ok, S::Error> {
    let mut members = json!({});
    for detail in details {
        let mut member = &mut members;
        for name in detail.key.split('.') {
            if !member.is_object() {
                *member = json!({});
            }
            member = &mut member[name];
        }
        *member = json!(detail.items);
    }
    members.serialize(serializer)
}

impl BeanReport {
    fn new(bean: &Bean, details: Vec<BeanDetail>) -> Self {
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
            introduced: definition
                .introduced
                .iter()
                .map(|(port, bean)| (world.exports[*port].name.to_string(), bean.value.clone()))
                .collect(),
            grants: definition.grants.describe(),
            details,
            properties: definition.config.entries().map(|(key, _)| key.clone()).collect(),
        }
    }
}
