//! A bean's definition with everything in it resolved.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::{BeanSettings, FunctionSettings, SettingsType, Tables, WireSettings, defaults};
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::{BeanConfig, ConfigAccess, Flat, Located, Order};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{Binary, FunctionId, Grants, Name, World, is_same_name};

#[derive(Clone)]
pub struct Definition {
    pub name: Arc<str>,
    pub place: Option<Place>,
    pub is_only_scanned: bool,
    pub settings: BeanSettings,
    pub scope: Scope,
    pub is_lazy: bool,
    /// Its exports are what it provides.
    pub world: Arc<World>,
    /// One for a plain bean, one for each source of a product, and none if a factory answers its calls.
    pub bodies: Vec<Body>,
    /// Its factory, unless that is host code.
    pub factory_bean: Option<Located<String>>,
    pub functions: HashMap<FunctionId, FunctionSettings>,
    /// The starters' markers that one of its functions has. Conditions need them before `functions` is read.
    pub(super) markers: Vec<&'static str>,
    /// What post-processors that are beans have set for its functions.
    pub function_edits: Vec<FunctionEdit>,
    /// Whether a function is advice.
    pub is_aspect: bool,
    /// The exports that introductions added, each with the bean that implements it.
    pub introduced: Vec<(usize, Located<String>)>,
    pub config: Arc<BeanConfig>,
    pub reach: Arc<ConfigAccess>,
    pub grants: Arc<Grants>,
}

/// The settings that one post-processor gave the functions of a bean.
#[derive(Clone)]
pub struct FunctionEdit {
    pub author: Arc<Definition>,
    pub functions: HashMap<FunctionId, FunctionSettings>,
}

/// A component that a bean's instances are made from.
#[derive(Clone)]
pub struct Body {
    /// Its name in `sources`.
    pub label: String,
    /// The file or project that the manifest names.
    pub source: PathBuf,
    pub binary: Arc<Binary>,
    /// Whether it is the application's own code, which has the default data source and bucket without a grant.
    pub is_own: bool,
    /// The callbacks of each instance, in the order they are called.
    pub init: Vec<FunctionId>,
    pub destroy: Vec<FunctionId>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Scope {
    Singleton,
    Pooled,
    Prototype,
    Request,
    Application,
    /// A host's bean has one instance for each tenant that calls it.
    Tenant,
    /// A scope that a starter or an embedder added.
    Custom(String),
}

impl Scope {
    pub const BUILT_IN: [Self; 6] = [
        Self::Singleton,
        Self::Pooled,
        Self::Prototype,
        Self::Request,
        Self::Application,
        Self::Tenant,
    ];

    pub fn name(&self) -> &str {
        match self {
            Self::Singleton => "singleton",
            Self::Pooled => "pooled",
            Self::Prototype => "prototype",
            Self::Request => "request",
            Self::Application => "application",
            Self::Tenant => "tenant",
            Self::Custom(name) => name,
        }
    }

    /// Returns the scope that a bean gets under a policy. Within a tenant, one instance for each tenant is a singleton.
    pub(super) fn under(self, policy: &Policy, bean: &str) -> Result<Self, Problem> {
        match self {
            Self::Tenant if policy.is_isolated_from_parent => Ok(Self::Singleton),
            Self::Application if !policy.shares_process_resources => Err(Problem::error(
                "refused",
                format!("`{bean}` has the scope `application`, which reaches beyond its tenant"),
            )
            .fix(format!("set scope = \"singleton\" in [beans.{bean}]"))),
            _ => Ok(self),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Definition {
    /// Returns a starter's settings for the bean. Keep a copy for use in calls, since this looks them up.
    pub fn bean_settings<T: SettingsType>(&self) -> &T {
        self.settings.of_starters.get()
    }

    /// Returns a starter's settings for one function.
    pub fn function_settings<T: SettingsType>(&self, function: FunctionId) -> &T {
        match self.functions.get(&function) {
            Some(settings) => settings.of_starters.get(),
            None => defaults(),
        }
    }

    /// Returns a starter's settings in each rule of `app.advice` that matches a function.
    pub fn rule_settings<T: SettingsType>(&self, function: FunctionId) -> impl Iterator<Item = &T> {
        let rules = self.functions.get(&function).into_iter().flat_map(|own| &own.rules);
        rules.map(Tables::get)
    }

    /// Whether one of its functions passed the test of a starter's marker.
    pub fn has_marker(&self, marker: &str) -> bool {
        self.markers.contains(&marker)
    }

    /// Returns its name and its aliases.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&*self.name).chain(self.settings.aliases.iter().map(|alias| alias.as_str()))
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.names().any(|own| own == name)
    }

    pub fn is_qualified(&self, qualifier: &str) -> bool {
        self.is_called(qualifier) || self.settings.qualifiers.iter().any(|own| own == qualifier)
    }

    pub fn is_default_candidate(&self) -> bool {
        self.settings.autowire_candidate && self.settings.default_candidate
    }

    pub fn is_infrastructure(&self) -> bool {
        self.settings.is_infrastructure()
    }

    pub fn exports(&self, interface: &str) -> bool {
        self.world
            .exports
            .iter()
            .any(|port| port.name.is_compatible_with_str(interface))
    }

    /// Whether it exports an interface that a user named, perhaps without its version.
    pub fn exports_called(&self, written: &str) -> bool {
        let mut provided = self.settings.provides.iter().map(|name| Name::new(name));
        self.world.exports.iter().any(|port| port.name.matches(written)) || provided.any(|name| name.matches(written))
    }

    pub fn imports(&self) -> impl Iterator<Item = &Name> {
        self.bodies
            .iter()
            .flat_map(|body| &body.binary.world.imports)
            .map(|port| &port.name)
    }

    /// Returns the name of the bean that implements an introduced function.
    pub fn delegate_of(&self, function: FunctionId) -> Option<&str> {
        self.introduced
            .iter()
            .find(|(port, _)| *port == function.port)
            .map(|(_, name)| name.as_str())
    }

    pub fn parameter_annotations(&self, function: FunctionId, index: usize) -> Option<&Flat<String>> {
        let name = &self.world.exported(function).1.names[index];
        let mut parameters = self.functions.get(&function)?.params.iter();
        parameters
            .find(|(written, _)| is_same_name(written, name))
            .map(|(_, settings)| &settings.annotations)
    }

    pub fn order(&self) -> Order {
        let ordered = self.settings.order.map_or(Order::Last, Order::Ordered);
        self.settings.priority.map_or(ordered, Order::Priority)
    }

    pub fn wires(&self) -> impl Iterator<Item = (&String, &Located<WireSettings>)> {
        self.settings.wire.iter().map(|(key, wire)| (key, &wire.0))
    }

    /// If several keys name the same import, the last one wins, since it comes from the stronger source.
    pub fn wire_settings(&self, import: &Name) -> Option<&Located<WireSettings>> {
        self.wires()
            .filter(|(key, _)| import.matches(key))
            .last()
            .map(|(_, wire)| wire)
    }
}
