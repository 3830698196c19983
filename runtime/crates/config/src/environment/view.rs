//! Reading properties: a view of some of the sources, with their placeholders resolved.

use std::sync::Arc;

use super::cursor::{Cursor, Found, List};
use super::key::Key;
use super::placeholders::{self, Lookup, Scope};
use super::source::{Kind, Source};
use super::{ConfigAccess, Environment, shell_input};
use crate::diagnostics::{MASK, Problem};
use crate::policy::Policy;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) environment: &'a Environment,
    with_supplied: bool,
    masks_secrets: bool,
}

impl Environment {
    /// Every source.
    pub fn all(&self) -> View<'_> {
        View {
            environment: self,
            with_supplied: true,
            masks_secrets: false,
        }
    }

    /// The sources that no bean supplied. wasmboot's own settings come from these alone.
    pub fn trusted(&self) -> View<'_> {
        View {
            with_supplied: false,
            ..self.all()
        }
    }
}

impl<'a> View<'a> {
    pub fn policy(self) -> &'a Arc<Policy> {
        &self.environment.policy
    }

    /// The same view with a mask in place of each secret, also one that a placeholder brings in.
    pub fn masked(self) -> Self {
        Self {
            masks_secrets: true,
            ..self
        }
    }

    pub fn sources(self) -> impl Iterator<Item = &'a Source> {
        let sources = self.environment.sources.iter().map(|(_, source)| &**source);
        sources.filter(move |source| self.with_supplied || source.supplier.is_none())
    }

    /// Returns an owned handle to one of this view's sources.
    pub fn shared(self, source: &Source) -> Option<Arc<Source>> {
        let mut sources = self.environment.sources.iter().map(|(_, shared)| shared);
        sources.find(|shared| std::ptr::eq(&***shared, source)).cloned()
    }

    pub fn root(self) -> Cursor<'a> {
        Cursor::root(self.sources(), self.policy())
    }

    pub fn at(self, key: &str) -> Cursor<'a> {
        self.root().at(&Key::parse(key))
    }

    /// The resolved value of a key. A list of plain values is joined by commas.
    pub fn get(self, key: &str) -> Result<Option<String>, Problem> {
        let cursor = self.at(key);
        let scope = PropertyScope {
            view: self,
            holder: None,
        };
        match scope.random(key, 0, cursor.value()) {
            Some(value) => Ok(Some(value)),
            None => self.comma_joined(&cursor),
        }
    }

    /// As `get`, for a key that a bean chose.
    pub fn get_within(self, key: &str, access: &ConfigAccess) -> Result<Option<String>, Problem> {
        match self.at(key).value() {
            Some(found) if access.covers(&Key::parse(key), found) => self.get(key),
            _ => Ok(None),
        }
    }

    pub(super) fn comma_joined(self, cursor: &Cursor<'a>) -> Result<Option<String>, Problem> {
        let values: Option<Vec<Found<'a>>> = match cursor.list() {
            Ok(List::Items(items)) => items.iter().map(Cursor::value).collect(),
            _ => cursor.value().map(|found| vec![found]),
        };
        let Some(values) = values else {
            return Ok(None);
        };
        let values: Result<Vec<_>, _> = values.into_iter().map(|found| self.resolve(found)).collect();
        Ok(Some(values?.join(",")))
    }

    pub fn resolve(self, found: Found<'a>) -> Result<String, Problem> {
        let property = found.property;
        if self.hides(found) {
            return Ok(MASK.to_owned());
        }
        shell_input::check_variable_value(found)?;
        if property.literal || !property.text.contains("${") {
            return self
                .policy()
                .charge_configuration(property.text.len())
                .map(|()| property.text.clone());
        }
        let scope = PropertyScope {
            view: self,
            holder: Some(found),
        };
        self.policy().charge_configuration(0)?;
        let text = placeholders::resolve(&property.text, &scope).map_err(|problem| problem.at(&property.place))?;
        self.policy().charge_configuration(text.len()).map(|()| text)
    }

    /// Resolves a text that is not a property, such as a banner.
    pub fn expand(self, text: &str) -> Result<String, Problem> {
        let scope = PropertyScope {
            view: self,
            holder: None,
        };
        placeholders::resolve(text, &scope)
    }

    fn hides(self, found: Found<'_>) -> bool {
        self.masks_secrets && self.environment.is_secret(found) && !found.property.text.is_empty()
    }
}

/// The scope of the placeholders in one property.
struct PropertyScope<'a> {
    view: View<'a>,
    holder: Option<Found<'a>>,
}

impl<'a> PropertyScope<'a> {
    fn access(&self) -> Option<&'a ConfigAccess> {
        self.holder?.source.supplier.as_deref()
    }

    fn find(&self, key: &str) -> Option<Found<'a>> {
        let parsed = Key::parse(key);
        let cursor = self.view.root().at(&parsed);
        match (self.access(), self.holder) {
            (Some(access), Some(holder)) => cursor
                .values()
                .find(|found| std::ptr::eq(found.source, holder.source) || access.covers(&parsed, *found)),
            _ => cursor.value(),
        }
    }

    /// Whether `${key}` could be some characters of a password, and not a name that may be shown.
    fn may_be_part_of_a_secret(&self, key: &str) -> bool {
        let is_name = key.contains(['.', '_']) || self.find(key).is_some();
        let is_inside =
            |found: Found<'_>| self.view.environment.is_secret(found) && found.property.text != format!("${{{key}}}");
        !is_name && self.holder.is_some_and(is_inside)
    }

    fn random(&self, key: &str, at: usize, written: Option<Found<'_>>) -> Option<String> {
        let kind = key.trim().strip_prefix("random.")?;
        let is_written_there = |source| written.is_some_and(|found| std::ptr::eq(found.source, source));
        let mut sources = self.view.sources();
        let first = sources.find(|&source| source.kind == Kind::Random || is_written_there(source))?;
        let holder = self.holder.map_or("", |found| &found.property.name);
        let value = self.view.environment.seed.value(kind, &format!("{holder}\0{at}"));
        value.filter(|_| first.kind == Kind::Random)
    }
}

impl Scope for PropertyScope<'_> {
    fn lookup(&self, key: &str, at: usize) -> Option<Lookup<'_, Self>> {
        let found = self.find(key);
        if let Some(value) = self.random(key, at, found) {
            return Some(Lookup::Final(value));
        }
        let found = found?;
        Some(if self.view.hides(found) {
            Lookup::Final(MASK.to_owned())
        } else if let Err(problem) = shell_input::check_variable_value(found) {
            Lookup::Refused(problem)
        } else if found.property.literal {
            Lookup::Final(found.property.text.clone())
        } else {
            let inner = PropertyScope {
                view: self.view,
                holder: Some(found),
            };
            Lookup::Nested(&found.property.text, inner)
        })
    }

    fn explain(&self, key: &str, problem: Problem) -> Problem {
        let place = self.holder.map(|found| &found.property.place);
        if self.may_be_part_of_a_secret(key) {
            return Problem::error(problem.code, "this secret holds a `${…}` that has no value")
                .at(place)
                .fix("if it belongs to the text, write `\\${`; if it is a placeholder, set its property");
        }
        let problem = problem.at(place);
        if key.starts_with("random.") {
            return problem.fix(
                "write random.value, random.uuid, random.int or random.long; \
                 the last two take `(max)` or `(min,max)` with min below max",
            );
        }
        let holder = self.holder.map_or("", |found| &found.property.name);
        match holder.rsplit('.').next() {
            Some("route" | "request") if !key.contains('.') => {
                return problem.fix(format!(
                    "write a variable of the path without `$`: {{{key}}}; or set the property `{key}`"
                ));
            }
            Some("query") if !key.contains('.') => {
                return problem.fix(format!("write a parameter as :{key}; or set the property `{key}`"));
            }
            _ if key == "tenant" && holder.starts_with("tenants.") => {
                return problem.fix("write the tenant's name without `$`: {tenant}");
            }
            _ => {}
        }
        let problem = if self.view.policy().sees_host_details {
            problem
        } else {
            problem.note("a tenant has none of the host's properties or variables, only its own files and .env")
        };
        if let Some(access) = self.access() {
            let bean = &access.bean;
            return problem.note(format!(
                "`{bean}` supplied this, so its placeholders reach only what `{bean}` may read"
            ));
        }
        match self.view.environment.all().at(key).value() {
            Some(found) if found.source.supplier.is_some() && !self.view.with_supplied => problem.note(format!(
                "it is set in {}, but a bean supplied that, and wasmboot's own settings ignore it",
                found.property.place
            )),
            _ => problem,
        }
    }
}
