//! What a starter states about itself before any manifest is read.

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::path::Path;
use std::sync::Arc;

use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Environment, View};

use super::services::AnyService;
use super::{SettingsType, Starter};
use crate::application::{Contents, Settings};
use crate::plan::{FunctionLint, FunctionTest, Schema};

pub(super) type Instance = Arc<dyn Any + Send + Sync>;
pub(super) type Configure = fn(&mut Settings, &mut Configuring<'_>) -> Result<(), Problem>;
pub(super) type Package = fn(&Settings, &mut Contents);
type Convert = dyn Fn(Instance) -> Option<AnyService> + Send + Sync;

/// Turns a starter into one of its services.
pub(super) struct Provider {
    pub service: TypeId,
    pub convert: Box<Convert>,
}

#[derive(Default)]
pub(super) struct Declared {
    pub providers: Vec<Provider>,
    pub configure: Vec<Configure>,
    pub package: Vec<Package>,
}

/// The argument of [`Starter::declare`].
pub struct Declaration<'a, S> {
    schema: &'a mut Schema,
    declared: Declared,
    starter: PhantomData<S>,
}

impl<'a, S: Starter> Declaration<'a, S> {
    pub(super) fn collect(schema: &'a mut Schema) -> Declared {
        schema.bean.add::<S::BeanSettings>("");
        schema.function.add::<S::FunctionSettings>("");
        let mut declaration = Self {
            schema,
            declared: Declared::default(),
            starter: PhantomData,
        };
        declaration.table::<S::Settings>(S::TABLE);
        declaration.provides::<S>(Some);
        S::declare(&mut declaration);
        declaration.declared
    }

    /// Claims keys in another table than [`Starter::TABLE`]. [`InstanceConfig::settings`](super::Setup::settings) returns them.
    pub fn table<T: SettingsType>(&mut self, table: &'static str) {
        self.schema.root.add::<T>(table);
    }

    /// Claims keys in the rules of `app.advice`. [`Function::rules`](crate::context::Function::rules) returns them.
    pub fn rule_settings<T: SettingsType>(&mut self) {
        self.schema.rule.add::<T>("");
    }

    /// Offers a service to other starters, usually as a trait object. Every starter is a service of its own type.
    pub fn provides<T: ?Sized + Send + Sync + 'static>(&mut self, convert: fn(Arc<S>) -> Option<Arc<T>>) {
        self.declared.providers.push(Provider {
            service: TypeId::of::<T>(),
            convert: Box::new(move |starter| {
                let service = convert(starter.downcast().ok()?)?;
                Some(Box::new(service))
            }),
        });
    }

    /// Checks or adjusts the settings once they are bound, also for `wasmboot env`. An `Err` stops the start at once,
    /// before any bean is read.
    pub fn configure(&mut self, configure: Configure) {
        self.declared.configure.push(configure);
    }

    /// Names the files that its settings refer to, for `wasmboot package`.
    pub fn package(&mut self, package: Package) {
        self.declared.package.push(package);
    }

    /// Names keys of a bean that grant something, so that no component's metadata or post-processor may set them.
    pub fn manifest_only_keys(&mut self, keys: &[&'static str]) {
        self.schema.manifest_only_keys.extend(keys);
    }

    /// Names the keys of a function that tell its factory what the function does. Settings with one of these for a
    /// function that no bean imports are merely unused, and not taken for a misspelt name.
    pub fn implementing_keys(&mut self, keys: &[&'static str]) {
        self.schema.implementing_keys.extend(keys);
    }

    /// Names interfaces whose exporters see or change other beans, and so need `role = "infrastructure"`.
    pub fn privileged_exports(&mut self, interfaces: &[&'static str]) {
        self.schema.privileged_exports.extend(interfaces);
    }

    /// Names keys of a rule in `app.advice` that protect functions, so that a misspelt pointcut there stops the start.
    pub fn guarding_rule_keys(&mut self, keys: &[&'static str]) {
        self.schema.guarding_rule_keys.extend(keys);
    }

    /// Marks the beans that have a function whose table passes `test`. Unlike function settings, markers are known
    /// while conditions are decided.
    pub fn marker(&mut self, marker: &'static str, test: FunctionTest) {
        self.schema.markers.push((marker, test));
    }

    /// Checks each function's table as it was written.
    pub fn lint_functions(&mut self, lint: FunctionLint) {
        self.schema.function_lints.push(lint);
    }
}

/// What [`Declaration::configure`] can see beside the settings.
pub struct Configuring<'a> {
    /// The properties, and a test's scratch folder.
    pub environment: &'a Environment,
    /// The manifest's folder.
    pub folder: &'a Path,
    /// The application is started for a test, and must not reach real data.
    pub is_test: bool,
    /// These are reported together with the problems of the beans.
    pub problems: &'a mut Problems,
}

impl<'a> Configuring<'a> {
    /// The properties that the settings were bound from.
    pub fn view(&self) -> View<'a> {
        self.environment.trusted()
    }

    /// Refuses a key with which a test would reach something real. `effect` completes "it would then…".
    pub fn not_isolated(&self, key: &str, effect: &str) -> Problem {
        let message = format!("a test cannot set `{key}`, since it would then {effect}");
        Problem::error("not-isolated", message)
            .at(self.view().at(key).value().map(|found| &found.property.place))
            .fix("remove it from the test's properties")
    }
}
