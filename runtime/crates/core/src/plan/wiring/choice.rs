//! Chooses among the beans that export an import, by Spring's rules.

use super::{Candidates, Provider, compatibility};
use crate::plan::Definition;
use crate::plan::definitions::WireSettings;
use wasmboot_config::diagnostics::{Problem, display_path, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_sandbox::Port;

/// One import of one bean.
pub(super) struct InjectionPoint<'a> {
    pub candidates: &'a Candidates<'a>,
    pub bean: usize,
    pub port: &'a Port,
    pub settings: &'a Located<WireSettings>,
}

impl<'a> InjectionPoint<'a> {
    pub fn definition_of(&self, provider: &Provider) -> &'a Definition {
        &self.candidates.definitions[provider.bean]
    }

    /// Whether the provider has all of the import's functions, with the same types.
    pub fn is_compatible(&self, provider: &Provider) -> bool {
        compatibility::check("", self.port, self.definition_of(provider), provider.port).is_ok()
    }

    /// Returns the start of a message, such as "`checkout` imports shop:pay/gateway@1.0.0".
    pub fn subject(&self) -> String {
        let kind = if self.port.is_bare { "the function " } else { "" };
        format!(
            "`{}` imports {kind}{}",
            self.candidates.definitions[self.bean].name, self.port.name
        )
    }

    pub fn choose(&self) -> Result<Vec<Provider>, Problem> {
        let chosen = match &self.settings.bean {
            Some(name) => self.by_name(name),
            None => self.by_type(),
        };
        chosen.map_err(|problem| problem.at(&self.settings.place))
    }

    /// Returns the beans that export the import and have the qualifier, if `wire` names one.
    pub fn qualified(&self) -> impl Iterator<Item = Provider> {
        let qualifier = self.settings.qualifier.as_ref();
        let exporting = self.candidates.exporting(&self.port.name);
        exporting
            .filter(move |other| qualifier.is_none_or(|qualifier| self.definition_of(other).is_qualified(qualifier)))
    }

    fn by_name(&self, name: &str) -> Result<Vec<Provider>, Problem> {
        let subject = self.subject();
        let Some(bean) = self.candidates.named(name) else {
            // A name that nothing declares is a mistake, even if the import is optional.
            if self.settings.optional && self.candidates.resolved.why_absent(name).is_some() {
                return Ok(Vec::new());
            }
            let message = format!("{subject} from `{name}`, and there is no such bean");
            return Err(self.candidates.no_such_bean(message, name));
        };
        match self.candidates.provider(bean, &self.port.name) {
            Some(provider) if bean != self.bean => Ok(vec![provider]),
            Some(_) => Err(self.explain_absence(format!("{subject} from itself"))),
            None => Err(self.explain_absence(format!("{subject} from `{name}`, which does not export it"))),
        }
    }

    fn by_type(&self) -> Result<Vec<Provider>, Problem> {
        let mut found: Vec<Provider> = match self.settings.qualifier {
            Some(_) => self.qualified().collect(),
            None => self.candidates.exporting_by_default(&self.port.name).collect(),
        };
        found.retain(|provider| provider.bean != self.bean && self.definition_of(provider).settings.autowire_candidate);
        // A bare function's name says little, so its type counts too. If none fits, the first is
        // kept for the mismatch to be reported.
        let fits = |provider: &Provider| self.is_compatible(provider);
        if self.port.is_bare && found.iter().any(fits) {
            found.retain(fits);
        } else if self.port.is_bare {
            found.truncate(1);
        }
        if self.settings.all {
            found.sort_by_key(|provider| {
                let settings = &self.definition_of(provider).settings;
                settings.order.or(settings.priority).unwrap_or(i32::MAX)
            });
            return Ok(found);
        }
        // The context's own beans hide those of its parent.
        let is_own = |provider: &Provider| !self.candidates.is_inherited(provider.bean);
        if found.iter().any(is_own) {
            found.retain(is_own);
        }
        match found.len() {
            0 if self.settings.optional => Ok(found),
            0 => {
                let mut message = format!("{}, and no bean provides it", self.subject());
                if let Some(qualifier) = &self.settings.qualifier {
                    message += &format!(" with the qualifier `{qualifier}`");
                }
                Err(self.explain_absence(message))
            }
            1 => Ok(found),
            _ => self.break_tie(&found).map(|provider| vec![provider]),
        }
    }

    fn break_tie(&self, found: &[Provider]) -> Result<Provider, Problem> {
        let matching = |test: &dyn Fn(&Definition) -> bool| -> Vec<Provider> {
            found
                .iter()
                .copied()
                .filter(|provider| test(self.definition_of(provider)))
                .collect()
        };
        let only = |test: &dyn Fn(&Definition) -> bool| match matching(test)[..] {
            [one] => Some(one),
            _ => None,
        };
        let primary = matching(&|bean| bean.settings.primary);
        if primary.len() > 1 {
            return Err(self.ambiguous(
                "ambiguous-primary",
                &primary,
                " as primary",
                "keep `primary = true` on only one",
            ));
        }
        let qualifier = self.settings.qualifier.as_ref();
        let chosen = (primary.first().copied())
            .or_else(|| only(&|bean| !bean.settings.fallback))
            .or_else(|| only(&|bean| bean.is_called(self.port.name.short())))
            .or_else(|| only(&|bean| qualifier.is_some_and(|name| bean.is_called(name))));
        if let Some(chosen) = chosen {
            return Ok(chosen);
        }
        let best_priority = found
            .iter()
            .filter_map(|provider| self.definition_of(provider).settings.priority)
            .min();
        match matching(&|bean| best_priority.is_some() && bean.settings.priority == best_priority).as_slice() {
            [one] => Ok(*one),
            [] => only(&|bean| bean.settings.default_candidate)
                .ok_or_else(|| self.ambiguous("ambiguous", found, "", "set `primary = true` on one")),
            tied => Err(self.ambiguous(
                "ambiguous-priority",
                tied,
                " with the same priority",
                "give them different priorities",
            )),
        }
    }

    fn ambiguous(&self, code: &'static str, tied: &[Provider], how: &str, fix: &str) -> Problem {
        let shown = tied.iter().take(20).map(|provider| {
            let definition = self.definition_of(provider);
            match (&definition.place, definition.bodies.first()) {
                _ if self.candidates.is_inherited(provider.bean) && !self.candidates.policy().sees_host_details => {
                    format!("{} (shared)", definition.name)
                }
                (_, Some(body)) if definition.is_only_scanned => {
                    format!("{} ({}, scanned)", definition.name, display_path(&body.source))
                }
                (Some(place), _) => format!("{} ({place})", definition.name),
                _ => definition.name.to_string(),
            }
        });
        let names = quoted_list(tied.iter().map(|provider| &self.definition_of(provider).name));
        Problem::error(
            code,
            format!("{}, and {} beans provide it{how}: {names}", self.subject(), tied.len()),
        )
        .note(format!("candidates: {}", shown.collect::<Vec<_>>().join(", ")))
        .fix(format!(
            "{fix}, or choose here:\nwire.\"{}\" = \"{}\"",
            self.port.name.unversioned(),
            self.definition_of(&tied[0]).name
        ))
    }
}
