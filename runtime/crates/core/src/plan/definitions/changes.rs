//! Definitions as post-processors see them, and the changes that they ask for.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::declaration::{Declaration, Edit, check_name, defining_manifests};
use super::{Definition, Registry, Scope, protected};
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::{Kind, Source};

/// This limit stops post-processors that keep adding beans.
const MAX_DEFINITIONS: usize = 100_000;

/// A bean as extensions see it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct BeanDefinition {
    /// Its name.
    pub name: String,
    /// Its scope, or `None` while it has the default one.
    pub scope: Option<String>,
    /// Whether it has the infrastructure role.
    pub infrastructure: bool,
    /// Whether it is made only when it is first needed.
    pub lazy: bool,
    /// Whether it exists already, and so can no longer be changed.
    pub fixed: bool,
    /// The full names of its exports, such as `shop:pay/gateway@1.0.0`.
    pub exports: Vec<String>,
    /// The full names of its imports.
    pub imports: Vec<String>,
    /// Its `annotations`.
    pub annotations: Vec<(String, String)>,
}

impl BeanDefinition {
    pub(crate) fn of(definition: &Definition, fixed: bool) -> Self {
        Self {
            name: definition.name.to_string(),
            scope: definition.settings.scope.as_ref().map(|_| definition.scope.to_string()),
            infrastructure: definition.is_infrastructure(),
            lazy: definition.is_lazy,
            fixed,
            exports: definition
                .world
                .exports
                .iter()
                .map(|port| port.name.to_string())
                .collect(),
            imports: definition.imports().map(ToString::to_string).collect(),
            annotations: definition.settings.annotations.0.clone().into_iter().collect(),
        }
    }
}

/// The definitions of a context, for a post-processor to change. Its changes take effect when it returns.
pub struct Definitions {
    pub(crate) beans: Vec<BeanDefinition>,
    pub(crate) changes: Vec<Change>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    Add {
        name: String,
        /// Only host code may add a bean without a parent.
        parent: Option<String>,
        settings: Vec<(String, String)>,
    },
    Remove(String),
    #[serde(skip)]
    DefaultScope(String, Scope),
    Set {
        bean: String,
        key: String,
        value: String,
    },
}

impl Change {
    pub fn add(name: &str, settings: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>) -> Self {
        Self::Add {
            name: name.to_owned(),
            parent: None,
            settings: settings
                .into_iter()
                .map(|(key, value)| (key.into(), value.into()))
                .collect(),
        }
    }
}

impl Definitions {
    /// The beans, in the order they were registered.
    pub fn beans(&self) -> &[BeanDefinition] {
        &self.beans
    }

    /// Adds a definition with keys as in `[beans.NAME]`, such as `source` and `config.currency`.
    pub fn add(&mut self, name: &str, settings: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>) {
        self.changes.push(Change::add(name, settings));
    }

    #[doc(hidden)]
    pub fn default_scope(&mut self, bean: &str, scope: Scope) {
        self.changes.push(Change::DefaultScope(bean.to_owned(), scope));
    }

    /// Removes a definition.
    pub fn remove(&mut self, name: &str) {
        self.changes.push(Change::Remove(name.to_owned()));
    }

    /// Sets one key of a definition, above every source of properties.
    pub fn set(&mut self, bean: &str, key: &str, value: &str) {
        self.changes.push(Change::Set {
            bean: bean.to_owned(),
            key: key.to_owned(),
            value: value.to_owned(),
        });
    }
}

impl Registry {
    /// `processor` names the post-processor in messages. `author` is its definition if it is a bean, which then cannot set
    /// the keys that only a manifest may.
    pub fn apply(&mut self, change: Change, processor: &str, author: Option<&Arc<Definition>>) -> Result<(), Problem> {
        let schema = self.schema.clone();
        let policy = self.environment.policy.clone();
        let layer = |pairs: Vec<(String, String)>| {
            let layer = Source::from_pairs(processor, Kind::Manifest, pairs, &policy)?;
            if author.is_some() {
                protected::refuse_protected_keys(&layer, processor, &schema)?;
            }
            Ok::<_, Problem>(Edit {
                source: Arc::new(layer),
                author: author.cloned(),
            })
        };
        match change {
            Change::Add { name, parent, settings } => {
                let mut added = self.new_declaration(name, parent, processor)?;
                added.edits.push(layer(settings)?);
                // It goes before the starters' beans, so that their conditions see it.
                let index = self
                    .declarations
                    .iter()
                    .rposition(|known| known.starter.is_none())
                    .map_or(0, |last| last + 1);
                self.declarations.insert(index, added);
            }
            Change::DefaultScope(name, scope) => {
                for declaration in self.declarations_named(&name) {
                    declaration.default_scope = Some(scope.clone());
                }
            }
            Change::Remove(name) => {
                self.check_changeable(&name, processor)?;
                self.declarations.retain(|declaration| declaration.name != name);
                self.removed.push((name, processor.to_owned()));
            }
            Change::Set { bean, key, value } => {
                self.check_changeable(&bean, processor)?;
                let edit = layer(vec![(key, value)])?;
                for declaration in self.declarations_named(&bean) {
                    declaration.edits.push(edit.clone());
                }
            }
        }
        Ok(())
    }

    fn declarations_named(&mut self, name: &str) -> impl Iterator<Item = &mut Declaration> {
        self.declarations
            .iter_mut()
            .filter(move |declaration| declaration.name == name)
    }

    fn new_declaration(&self, name: String, parent: Option<String>, processor: &str) -> Result<Declaration, Problem> {
        check_name(&name).map_err(|problem| bad_definition(processor, &format!("adds a bean, but {problem}")))?;
        if self.declarations.len() >= MAX_DEFINITIONS {
            return Err(bad_definition(
                processor,
                &format!("adds beans beyond the limit of {MAX_DEFINITIONS}"),
            ));
        }
        // Host code may override a definition, where the application allows that.
        if parent.is_some()
            && self
                .declarations
                .iter()
                .any(|known| known.name == name && known.starter.is_none())
        {
            return Err(bad_definition(
                processor,
                &format!("adds `{name}`, which is already defined"),
            ));
        }
        let mut added = Declaration {
            conflicting_manifests: defining_manifests(self.environment.trusted(), &name),
            name,
            place: Some(Place::named(processor)),
            ..Declaration::default()
        };
        if let Some(parent) = parent {
            let Some(known) = self.declarations.iter().find(|known| known.name == parent) else {
                return Err(bad_definition(
                    processor,
                    &format!("adds `{}` with the parent `{parent}`, which is not defined", added.name),
                ));
            };
            added.reads_as = Some(known.reads_as.clone().unwrap_or_else(|| parent.clone()));
            added.edits.push(Edit {
                source: Arc::new(Source::from_pairs(
                    processor,
                    Kind::Manifest,
                    [("parent".to_owned(), parent)],
                    &self.environment.policy,
                )?),
                author: None,
            });
        }
        Ok(added)
    }

    fn check_changeable(&self, name: &str, processor: &str) -> Result<(), Problem> {
        if self.fixed.contains_key(name) {
            return Err(bad_definition(
                processor,
                &format!("changes `{name}`, which is fixed: it exists already"),
            ));
        }
        if !self.declarations.iter().any(|declaration| declaration.name == name) {
            return Err(bad_definition(
                processor,
                &format!("changes `{name}`, which is not defined"),
            ));
        }
        Ok(())
    }
}

fn bad_definition(processor: &str, what: &str) -> Problem {
    Problem::error("bad-definition", format!("{processor} {what}")).fix("correct the post-processor, or remove it")
}
