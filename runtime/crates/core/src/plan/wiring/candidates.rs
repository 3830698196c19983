//! Finds beans by name and by what they export.

use std::collections::HashMap;
use std::sync::Arc;

use super::Provider;
use crate::plan::{Definition, Resolved};
use wasmboot_config::diagnostics::{Problem, Problems, nearest};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::Name;

pub(in crate::plan) struct Candidates<'a> {
    pub definitions: &'a [Arc<Definition>],
    pub resolved: &'a Resolved,
    /// Names and aliases.
    names: HashMap<&'a str, usize>,
    by_interface: HashMap<&'a str, Vec<usize>>,
    /// Like `by_interface`, with only the default candidates.
    defaults_by_interface: HashMap<&'a str, Vec<usize>>,
}

impl<'a> Candidates<'a> {
    pub fn new(definitions: &'a [Arc<Definition>], resolved: &'a Resolved, problems: &mut Problems) -> Self {
        let mut candidates = Self {
            definitions,
            resolved,
            names: HashMap::new(),
            by_interface: HashMap::new(),
            defaults_by_interface: HashMap::new(),
        };
        let (own, inherited) = definitions.split_at(resolved.definitions.len());
        candidates.names.extend(
            own.iter()
                .enumerate()
                .map(|(bean, definition)| (&*definition.name, bean)),
        );
        for (bean, definition) in own.iter().enumerate() {
            for alias in &definition.settings.aliases {
                let owner = *candidates.names.entry(alias).or_insert(bean);
                if owner != bean {
                    let message = format!(
                        "`{}` has the alias `{}`, which already means `{}`",
                        definition.name, alias.value, own[owner].name
                    );
                    problems.push(
                        Problem::error("duplicate-bean", message)
                            .at(&alias.place)
                            .fix("choose another alias"),
                    );
                }
            }
            candidates.add_exports(bean);
        }
        // A bean of the parent's is hidden by one of the same name here.
        for (bean, definition) in (own.len()..).zip(inherited) {
            if !candidates.names.contains_key(&*definition.name) {
                for name in definition.names() {
                    candidates.names.entry(name).or_insert(bean);
                }
                candidates.add_exports(bean);
            }
        }
        candidates
    }

    fn add_exports(&mut self, bean: usize) {
        for port in &self.definitions[bean].world.exports {
            let beans = self.by_interface.entry(port.name.unversioned()).or_default();
            if beans.last() != Some(&bean) {
                beans.push(bean);
                if self.definitions[bean].is_default_candidate() {
                    self.defaults_by_interface
                        .entry(port.name.unversioned())
                        .or_default()
                        .push(bean);
                }
            }
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.resolved.environment.policy
    }

    pub fn is_inherited(&self, bean: usize) -> bool {
        bean >= self.resolved.definitions.len()
    }

    /// Finds a bean by name or alias. `&name` is the factory of `name`.
    pub fn named(&self, name: &str) -> Option<usize> {
        match name.strip_prefix('&') {
            Some(product) => {
                let factory = self.definitions[*self.names.get(product)?].factory_bean.as_ref()?;
                self.names.get(factory.as_str()).copied()
            }
            None => self.names.get(name).copied(),
        }
    }

    pub fn provider(&self, bean: usize, import: &Name) -> Option<Provider> {
        let port = self.definitions[bean].world.export(import)?;
        Some(Provider { bean, port })
    }

    /// Returns the beans that export an interface, in the order they were registered.
    pub fn exporting(&self, import: &Name) -> impl Iterator<Item = Provider> {
        let beans = self.by_interface.get(import.unversioned()).into_iter().flatten();
        beans.filter_map(|&bean| self.provider(bean, import))
    }

    /// Returns the exporters that an import can get without a name or a qualifier.
    pub fn exporting_by_default(&self, import: &Name) -> impl Iterator<Item = Provider> {
        let beans = self
            .defaults_by_interface
            .get(import.unversioned())
            .into_iter()
            .flatten();
        beans.filter_map(|&bean| self.provider(bean, import))
    }

    pub fn no_such_bean(&self, message: String, name: &str) -> Problem {
        let problem = Problem::error("no-such-bean", message);
        if let Some(reason) = self.resolved.why_absent(name) {
            return problem
                .note(format!("`{name}` {reason}"))
                .fix("change that, or name another bean");
        }
        let names = self.definitions.iter().flat_map(|definition| definition.names());
        match nearest(name, names) {
            Some(near) => problem.fix(format!("did you mean `{near}`?")),
            None => problem.fix(format!("define [beans.{name}], or name another bean")),
        }
    }
}
