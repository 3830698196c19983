//! Reads one declaration, in stages: its settings, then its component, then what depends on others.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::declaration::{Declaration, check_name};
use super::limits;
use super::sources::{Sources, reference};
use super::{
    BeanSettings, Body, Definition, FunctionEdit, ResolveOptions, Schema, Scope, SourceRequest, functions, metadata,
    protected, provided,
};
use crate::plan::interfaces;
use wasmboot_config::diagnostics::{Place, Problem, Problems, nearest, quoted_list};
use wasmboot_config::environment::{
    BeanConfig, BeanNames, ConfigAccess, Cursor, Environment, Key, Located, Source, View, uniform,
};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::Grants;

pub(super) struct Reader<'a> {
    pub declaration: &'a Declaration,
    /// Its parent, its parent's parent, and so on.
    ancestors: Vec<&'a Declaration>,
    schema: Arc<Schema>,
    policy: Arc<Policy>,
    metadata: Option<Source>,
    pub settings: BeanSettings,
    pub reach: Arc<ConfigAccess>,
    /// The keys of `when` that a bean wrote, which therefore see only what this bean may read.
    pub supplied_conditions: Vec<&'static str>,
}

impl<'a> Reader<'a> {
    pub fn new(
        declaration: &'a Declaration,
        by_name: &HashMap<&str, &'a Declaration>,
        names: &Arc<BeanNames>,
        schema: &Arc<Schema>,
        view: View<'_>,
        problems: &mut Problems,
    ) -> Result<Self, Problem> {
        let mut reader = Self {
            declaration,
            ancestors: ancestors(declaration, by_name, view, problems)?,
            schema: schema.clone(),
            policy: view.policy().clone(),
            metadata: None,
            settings: BeanSettings::default(),
            reach: Arc::new(ConfigAccess {
                bean: declaration.reads_as.clone().unwrap_or_else(|| declaration.name.clone()),
                granted: Vec::new(),
                names: names.clone(),
            }),
            supplied_conditions: Vec::new(),
        };
        reader.bind(view, problems)?;
        let granted = reader
            .settings
            .allow
            .config
            .iter()
            .map(|prefix| Key::parse(prefix.trim_end_matches(['*', '.'])));
        reader.reach = Arc::new(ConfigAccess {
            bean: reader.reach.bean.clone(),
            granted: granted.filter(|prefix| !prefix.elements().is_empty()).collect(),
            names: names.clone(),
        });
        Ok(reader)
    }

    fn layers(&self) -> impl Iterator<Item = &'a Declaration> {
        std::iter::once(self.declaration).chain(self.ancestors.clone())
    }

    fn cursor<'v>(&'v self, view: View<'v>, with_supplied: bool) -> Cursor<'v> {
        let own = self.declaration.cursor(view, with_supplied);
        let inherited = self
            .ancestors
            .iter()
            .fold(own, |cursor, parent| cursor.over(parent.cursor(view, with_supplied)));
        let metadata = self.metadata.iter().filter(|_| with_supplied);
        metadata.fold(inherited, |cursor, metadata| cursor.over(metadata.at("")))
    }

    fn bind(&mut self, view: View<'_>, problems: &mut Problems) -> Result<(), Problem> {
        let name = &self.declaration.name;
        let mut settings = self.schema.bind_bean(view, &self.cursor(view, true), problems);
        if !self.ancestors.is_empty() {
            let own = self.declaration.cursor(view, true);
            settings.is_abstract = view.bind(&own.child("abstract"), problems);
            settings.aliases = view.bind(&own.child("aliases"), problems);
        }
        let edits = self
            .layers()
            .flat_map(|layer| &layer.edits)
            .filter(|edit| edit.author.is_some());
        let supplied: Vec<&Source> = edits.map(|edit| &*edit.source).chain(&self.metadata).collect();
        if !supplied.is_empty() {
            let ignored = &mut Problems::default();
            let granted = self.schema.bean.bind_own(view, &self.cursor(view, false), "", ignored);
            if let Some(key) = protected::raised_limit(&settings, &granted) {
                let place = self
                    .cursor(view, true)
                    .at(&Key::parse(key))
                    .value()
                    .map(|found| found.property.place.clone());
                let who = place.as_ref().map_or("a bean".to_owned(), Place::to_string);
                return Err(Problem::error(
                    "refused",
                    format!("{who} raises `{key}` of `{name}`, which only a manifest may"),
                )
                .at(&place)
                .fix(format!("set `{key}` in [beans.{name}], if you want it")));
            }
        }
        let is_supplied = |key: &str| {
            let winner = self.cursor(view, true).at(&Key::parse(key)).strongest_source();
            winner.is_some_and(|winner| supplied.iter().any(|layer| std::ptr::eq(*layer, winner)))
        };
        let mut supplied_conditions = Vec::new();
        if !supplied.is_empty() {
            supplied_conditions.extend(
                ["property", "resource", "expression"]
                    .into_iter()
                    .filter(|key| is_supplied(&format!("when.{key}"))),
            );
            let scope = settings
                .scope
                .as_ref()
                .filter(|scope| uniform(scope) == Scope::Application.name());
            if let Some(scope) = scope.filter(|_| is_supplied("scope")) {
                let message = format!(
                    "a bean gives `{name}` the scope `application`, which only a manifest may, since it reaches into other contexts"
                );
                return Err(Problem::error("refused", message)
                    .at(&scope.place)
                    .fix(format!("set `scope` in [beans.{name}], if you want it")));
            }
        }
        self.supplied_conditions = supplied_conditions;
        problems.extend(self.cursor(view, true).child("limits").missing_units());
        limits::lower_limits(&mut settings, &self.cursor(view, true), &self.policy, problems);
        problems.extend(
            settings
                .aliases
                .iter()
                .filter_map(|alias| Some(check_name(alias).err()?.at(&alias.place))),
        );
        self.settings = settings;
        Ok(())
    }

    /// Returns its sources, each with its name in `sources`.
    pub fn requests(&self) -> Vec<(&str, &Located<PathBuf>, SourceRequest)> {
        let settings = &self.settings;
        let command = settings.build.as_ref().map(|build| {
            (
                build.value.clone(),
                build
                    .place
                    .as_ref()
                    .map(Place::folder)
                    .unwrap_or("".as_ref())
                    .to_owned(),
            )
        });
        let sources: Vec<_> = match &settings.factory {
            Some(_) if !settings.is_stubbed() => settings
                .sources
                .iter()
                .map(|(label, path)| (label.as_str(), path))
                .collect(),
            _ => settings.source.iter().map(|path| ("", path)).collect(),
        };
        let request = |path: &Located<PathBuf>| SourceRequest {
            path: reference(path).map_or_else(|| path.resolve(&self.policy), PathBuf::from),
            command: command.clone(),
        };
        sources
            .into_iter()
            .map(|(label, path)| (label, path, request(path)))
            .collect()
    }

    /// Reads its components and their metadata. The definition still lacks what `finish` adds.
    pub fn define(
        &mut self,
        sources: &Sources,
        view: View<'_>,
        context: &ResolveOptions,
        problems: &mut Problems,
    ) -> Result<Definition, Problem> {
        self.check_kind()?;
        let name = &self.declaration.name;
        let mut bodies = Vec::new();
        for (label, path, request) in self.requests() {
            let loaded = sources.get(&request).map_err(|problem| problem.at(&path.place))?;
            bodies.push(Body {
                label: label.to_owned(),
                binary: loaded.binary,
                is_own: loaded.is_own,
                source: request.path,
                init: Vec::new(),
                destroy: Vec::new(),
            });
        }
        let is_stubbed = self.settings.is_stubbed();
        if let [body] = bodies.as_slice()
            && (is_stubbed || self.settings.factory.is_none())
        {
            self.read_metadata(body, view, problems)?;
        }
        let mut world = provided::common_exports(&bodies);
        if is_stubbed {
            world = provided::stub_exports(&world);
            bodies.clear();
            self.settings.wire.clear();
            self.settings.settings.clear();
        }
        let settings = &self.settings;
        for body in &mut bodies {
            let world = &body.binary.world;
            let mut callbacks = |function, named: &Option<Located<String>>| {
                let standard = world.exported_function(interfaces::LIFECYCLE, function);
                problems
                    .capture(functions::callbacks(world, name, standard, named.as_ref()))
                    .unwrap_or_default()
            };
            body.init = callbacks("init", &settings.init);
            body.destroy = callbacks("destroy", &settings.destroy);
        }
        let table = self.cursor(view, true).child("functions");
        let is_aspect = functions::has_advice(&table, &world, &self.schema);
        let markers = self
            .schema
            .markers
            .iter()
            .filter(|(_, test)| functions::any_passes(&table, *test));
        let mut definition = Definition {
            name: name.as_str().into(),
            place: self.declaration.place.clone(),
            is_only_scanned: self.declaration.is_only_scanned,
            settings: settings.clone(),
            scope: Scope::Singleton,
            is_lazy: settings.lazy.unwrap_or(context.is_lazy_by_default),
            world,
            bodies,
            factory_bean: settings
                .factory
                .clone()
                .filter(|factory| !context.factories.contains(factory)),
            functions: HashMap::new(),

            markers: markers.map(|(marker, _)| *marker).collect(),
            function_edits: Vec::new(),
            is_aspect,
            introduced: Vec::new(),
            config: Arc::default(),
            reach: self.reach.clone(),
            grants: Arc::default(),
        };
        if let Some(scope) = problems.capture(scope(&definition, self.declaration, context, &self.policy)) {
            definition.scope = scope;
        }
        Ok(definition)
    }

    fn check_kind(&self) -> Result<(), Problem> {
        let name = &self.declaration.name;
        let settings = &self.settings;
        let has_source = settings
            .source
            .as_ref()
            .is_some_and(|path| !path.as_os_str().is_empty());
        let (message, fix) = match (
            settings.factory.is_some(),
            settings.provides.is_empty(),
            settings.sources.is_empty(),
        ) {
            (has_factory, true, true) if has_source && (!has_factory || settings.is_stubbed()) => return Ok(()),
            (true, true, false) | (true, false, true) => return Ok(()),
            (false, true, true) => (
                "has no `source`",
                "add source = \"path/to/component.wasm\", or a project's folder",
            ),
            (false, ..) => (
                "has `provides` or `sources`, but no `factory`",
                "add `factory`, or use `source` alone",
            ),
            (true, ..) => (
                "has a `factory`, so it needs one of `provides` and `sources`",
                "name the interface to implement, or the components to choose from",
            ),
        };
        Err(Problem::error("no-source", format!("`{name}` {message}")).fix(fix))
    }

    fn read_metadata(&mut self, body: &Body, view: View<'_>, problems: &mut Problems) -> Result<(), Problem> {
        let Some(mut metadata) = metadata::read(
            &body.binary,
            &self.declaration.name,
            &self.schema,
            &self.policy,
            problems,
        )?
        else {
            return Ok(());
        };
        metadata.supplier = Some(self.reach.clone());
        self.metadata = Some(metadata);
        self.bind(view, problems)
    }

    /// Adds the parts that are read only for a bean whose conditions hold.
    pub fn finish(&self, definition: &mut Definition, environment: &Environment, problems: &mut Problems) {
        let view = environment.trusted();
        let name = &self.declaration.name;
        let cursor = self.cursor(view, true);
        // Nothing is known of an interface that no bean imports, so its functions cannot be checked.
        if !definition.bodies.is_empty() || !definition.world.exports.is_empty() {
            definition.functions = functions::read(
                view,
                &self.schema,
                &cursor.child("functions"),
                &definition.world,
                name,
                !self.settings.provides.is_empty(),
                problems,
            );
        }
        definition.config = BeanConfig::read(
            environment.all(),
            cursor.child("config"),
            &self.reach,
            &self.settings.settings,
            self.metadata.as_ref(),
            problems,
        )
        .into();
        // The plan refuses a product's other components if they import what only this default would give them.
        let is_own = definition.bodies.iter().any(|body| body.is_own);
        definition.grants = Grants::new(name, &self.settings.allow, is_own, environment, problems).into();
        definition.function_edits = self.function_edits(definition, view);
    }

    fn function_edits(&self, definition: &Definition, view: View<'_>) -> Vec<FunctionEdit> {
        let mut edits = Vec::new();
        for edit in self.layers().flat_map(|layer| &layer.edits) {
            let table = edit.source.at("functions");
            if let Some(author) = edit.author.clone().filter(|_| table.exists()) {
                // Reading all layers together has reported the problems.
                let ignored = &mut Problems::default();
                let world = &definition.world;
                let functions = functions::read(view, &self.schema, &table, world, &definition.name, true, ignored);
                edits.push(FunctionEdit { author, functions });
            }
        }
        edits
    }
}

fn ancestors<'a>(
    declaration: &'a Declaration,
    by_name: &HashMap<&str, &'a Declaration>,
    view: View<'_>,
    problems: &mut Problems,
) -> Result<Vec<&'a Declaration>, Problem> {
    let mut chain = vec![declaration];
    let mut places = Vec::new();
    loop {
        let child = chain[chain.len() - 1];
        let Some(name) = view.bind::<Option<Located<String>>>(&child.cursor(view, true).child("parent"), problems)
        else {
            return Ok(chain.split_off(1));
        };
        let Some(parent) = by_name.get(name.as_str()) else {
            let fix = nearest(&name, by_name.keys().copied()).map_or("name another definition".to_owned(), |near| {
                format!("did you mean `{near}`?")
            });
            let message = format!(
                "`{}` has the parent `{}`, and there is no such definition",
                child.name, name.value
            );
            return Err(Problem::error("no-such-bean", message).at(&name.place).fix(fix));
        };
        // Otherwise a bean could give one definition's grants to the children of another.
        if parent.reads_as.is_some() && child.reads_as.is_none() {
            let message = format!(
                "`{}` has the parent `{}`, which a bean added, and that would decide its grants",
                child.name, name.value
            );
            return Err(Problem::error("refused", message)
                .at(&name.place)
                .fix("define the parent in a manifest"));
        }
        places.push(name.place.clone());
        if let Some(start) = chain.iter().position(|known| known.name == parent.name) {
            // The cycle is listed from its first name, so that all who inherit from it report the same problem.
            let first = (start..chain.len()).min_by_key(|at| &chain[*at].name).unwrap_or(start);
            let cycle = chain[first..].iter().chain(&chain[start..=first]);
            let names = Vec::from_iter(cycle.map(|declaration| declaration.name.as_str()));
            let problem = Problem::error("cycle", format!("parents form a cycle: {}", names.join(" → ")));
            return Err(problem.at(&places[first]).fix("remove one `parent`"));
        }
        chain.push(parent);
    }
}

fn scope(
    definition: &Definition,
    declaration: &Declaration,
    context: &ResolveOptions,
    policy: &Policy,
) -> Result<Scope, Problem> {
    let Some(typed) = definition.settings.scope.as_ref().filter(|typed| !typed.is_empty()) else {
        // An interceptor that is waiting in `proceed` is busy when a nested call needs it.
        let is_interceptor = definition.is_aspect || definition.exports(interfaces::INTERCEPTOR);
        let default = if is_interceptor {
            Scope::Pooled
        } else {
            Scope::Singleton
        };
        return Ok(declaration.default_scope.clone().unwrap_or(default));
    };
    let known: Vec<Scope> = Scope::BUILT_IN
        .into_iter()
        .chain(context.scopes.iter().cloned().map(Scope::Custom))
        .collect();
    known
        .iter()
        .find(|scope| uniform(scope.name()) == uniform(typed))
        .cloned()
        .ok_or_else(|| {
            let message = format!(
                "`beans.{}.scope` must be one of {}, but is `{}`",
                definition.name,
                quoted_list(&known),
                typed.value
            );
            let fix = nearest(typed, known.iter().map(Scope::name)).map_or("choose one of those".to_owned(), |near| {
                format!("did you mean `{near}`?")
            });
            Problem::error("invalid-value", message).at(&typed.place).fix(fix)
        })
        .and_then(|scope| {
            scope
                .under(policy, &definition.name)
                .map_err(|problem| problem.at(&typed.place))
        })
}
