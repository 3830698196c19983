//! What `wasmboot check` found, as data and as JSON.

mod graph;
mod replicas;
mod text;

use std::collections::HashMap;

use indexmap::IndexMap;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::context::{Bean, Refresh, RouteReport};
use crate::plan::Outcome;
use crate::starter::BeanDetail;
use wasmboot_config::diagnostics::{Problems, Secrets, display_path};
use wasmboot_config::policy::Policy;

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
    /// Its replicas would share their data, their sessions and their caches, and no bean needs its clients to stay with one.
    #[serde(skip)]
    pub can_be_replicated: bool,
    #[serde(skip)]
    secrets: Secrets,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct BeanReport {
    name: String,
    scope: String,
    wired: IndexMap<String, Vec<String>>,
    lazy: bool,
    infrastructure: bool,
    /// The files or projects that the manifest names, and the components that they resolve to.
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
    pub(super) fn new(name: &str, policy: &Policy, refresh: Option<&Refresh>, problems: Problems) -> Self {
        let mut report = Self {
            ok: !problems.has_errors(),
            name: name.to_owned(),
            web: "none",
            profiles: Vec::new(),
            beans: Vec::new(),
            routes: Vec::new(),
            conditions: Vec::new(),
            local: Vec::new(),
            problems,
            keeps_running: false,
            writes_files: false,
            can_be_replicated: false,
            secrets: policy.secrets.clone(),
        };
        if let Some(refresh) = refresh {
            report.add_plan(refresh);
        }
        report
    }

    fn add_plan(&mut self, refresh: &Refresh) {
        let context = &refresh.context;
        if let Some((web, routes)) = &refresh.web {
            self.web = web;
            self.routes = routes.clone();
        }
        self.profiles = refresh.resolved.environment.profiles.active.clone();
        self.conditions = refresh.resolved.outcomes.clone();
        for outcome in &mut self.conditions {
            outcome.reason = context.policy().secrets.mask(&outcome.reason).into_owned();
        }
        self.keeps_running = context.keeps_running();

        let description = context.describe();
        if description.has_shared_store {
            self.can_be_replicated = description.unshared_state.is_empty() && description.replica_state.is_empty();
            self.local = replicas::local_state(context, &description);
        }
        let has_writable_folder = context
            .beans()
            .any(|bean| bean.definition.grants.writable_folders().next().is_some());
        self.writes_files = has_writable_folder || !description.written_files.is_empty();

        let mut details: HashMap<String, Vec<BeanDetail>> = HashMap::new();
        for detail in description.bean_details {
            details.entry(detail.bean.clone()).or_default().push(detail);
        }
        for bean in context.beans() {
            self.beans
                .push(BeanReport::new(bean, details.remove(bean.name()).unwrap_or_default()));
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
            .map(|problem| problem.to_json(&self.secrets))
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
        for (import, providers) in bean.providers() {
            wired.insert(import.to_string(), providers.into_iter().map(str::to_owned).collect());
        }
        let world = &definition.world;
        let mut advice = IndexMap::new();
        for function in world.exported_functions() {
            // Observers such as metrics have no name, and are not shown.
            let named = bean.chain(function).iter().filter(|advice| !advice.name.is_empty());
            let names: Vec<_> = named.map(|advice| advice.name.clone()).collect();
            if !names.is_empty() {
                advice.insert(world.label(function), names);
            }
        }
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
            advice,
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
