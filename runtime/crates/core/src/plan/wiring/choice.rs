//! Chooses among the beans that export an import, by Spring's rules.

use super::{Candidates, Provider, compatibility};
use crate::plan::Definition;
use crate::plan::definitions::WireSettings;
use wasmboot_config::diagnostics::{Problem, display_path, nearest, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_sandbox::{Port, host_version_of};

/// One import of one bean.
pub(super) struct InjectionPoint<'a> {
    pub candidates: &'a Candidates<'a>,
    pub bean: usize,
    pub port: &'a Port,
    pub settings: &'a Located<WireSettings>,
}

impl<'a> InjectionPoint<'a> {
    pub fn of(&self, provider: &Provider) -> &'a Definition {
        &self.candidates.definitions[provider.bean]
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
        exporting.filter(move |other| qualifier.is_none_or(|qualifier| self.of(other).is_qualified(qualifier)))
    }

    fn by_name(&self, name: &str) -> Result<Vec<Provider>, Problem> {
        let subject = self.subject();
        let Some(bean) = self.candidates.named(name) else {
            // A name that nothing declares is a mistake, even if the import is optional.
            return match self.settings.optional && self.candidates.resolved.why_absent(name).is_some() {
                true => Ok(Vec::new()),
                false => Err(self
                    .candidates
                    .no_such_bean(format!("{subject} from `{name}`, and there is no such bean"), name)),
            };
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
        found.retain(|provider| provider.bean != self.bean && self.of(provider).settings.autowire_candidate);
        // A bare function's name says little, so its type counts too. If none fits, the first is
        // kept for the mismatch to be reported.
        let fits = |provider: &Provider| compatibility::check("", self.port, self.of(provider), provider.port).is_ok();
        if self.port.is_bare && found.iter().any(fits) {
            found.retain(fits);
        } else if self.port.is_bare {
            found.truncate(1);
        }
        if self.settings.all {
            found.sort_by_key(|provider| {
                let settings = &self.of(provider).settings;
                settings.order.or(settings.priority).unwrap_or(i32::MAX)
            });
            return Ok(found);
        }
        if found
            .iter()
            .any(|provider| !self.candidates.is_inherited(provider.bean))
        {
            found.retain(|provider| !self.candidates.is_inherited(provider.bean));
        }
        match found.len() {
            0 if self.settings.optional => Ok(found),
            0 => {
                let qualified = self
                    .settings
                    .qualifier
                    .as_ref()
                    .map(|qualifier| format!(" with the qualifier `{qualifier}`"));
                Err(self.explain_absence(format!(
                    "{}, and no bean provides it{}",
                    self.subject(),
                    qualified.unwrap_or_default()
                )))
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
                .filter(|provider| test(self.of(provider)))
                .collect()
        };
        let only = |test: &dyn Fn(&Definition) -> bool| {
            Some(matching(test))
                .filter(|found| found.len() == 1)
                .map(|found| found[0])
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
        let chosen = (primary.first().copied())
            .or_else(|| only(&|bean| !bean.settings.fallback))
            .or_else(|| only(&|bean| bean.is_called(self.port.name.short())))
            .or_else(|| {
                only(&|bean| {
                    self.settings
                        .qualifier
                        .as_ref()
                        .is_some_and(|name| bean.is_called(name))
                })
            });
        if let Some(chosen) = chosen {
            return Ok(chosen);
        }
        let best = found
            .iter()
            .filter_map(|provider| self.of(provider).settings.priority)
            .min();
        match matching(&|bean| best.is_some() && bean.settings.priority == best).as_slice() {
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
            let definition = self.of(provider);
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
        let names = quoted_list(tied.iter().map(|provider| &self.of(provider).name));
        Problem::error(
            code,
            format!("{}, and {} beans provide it{how}: {names}", self.subject(), tied.len()),
        )
        .note(format!("candidates: {}", shown.collect::<Vec<_>>().join(", ")))
        .fix(format!(
            "{fix}, or choose here:\nwire.\"{}\" = \"{}\"",
            self.port.name.unversioned(),
            self.of(&tied[0]).name
        ))
    }

    /// Lists the beans that almost provide the import, each with the reason why it does not.
    fn explain_absence(&self, message: String) -> Problem {
        let import = &self.port.name;
        let mut notes = Vec::new();
        let mut fix = None;
        for (bean, definition) in self.candidates.definitions.iter().enumerate() {
            let name = &definition.name;
            for export in definition.world.exports.iter().map(|port| &port.name) {
                let is_similar =
                    export.short() == import.short() || nearest(import.unversioned(), [export.unversioned()]).is_some();
                let is_in_same_package = export.unversioned().rsplit_once('/').map(|(package, _)| package)
                    == import.unversioned().rsplit_once('/').map(|(package, _)| package);
                let is_sibling = is_in_same_package && nearest(import.short(), [export.short()]).is_none();
                if export.is_compatible(import) {
                    notes.push(if bean == self.bean {
                        format!("`{name}` exports it too, but a bean is not its own candidate")
                    } else if !definition.settings.autowire_candidate {
                        format!("`{name}` exports it, but has `autowire-candidate = false`")
                    } else if !definition.settings.default_candidate {
                        format!("`{name}` exports it, but has `default-candidate = false`")
                    } else {
                        format!("`{name}` exports it")
                    });
                } else if export.unversioned() == import.unversioned() {
                    fix = Some("build both from the same WIT, so that their versions agree");
                    notes.push(format!("`{name}` exports {export}, a version that is not compatible"));
                } else if is_similar && !is_sibling {
                    fix.get_or_insert("if that is meant, build both from the same WIT, with one `package` line");
                    notes.push(format!("`{name}` exports {export}, which has a similar name"));
                }
            }
            let functions = || definition.world.exports.iter().filter(|port| port.is_bare);
            if bean != self.bean
                && !self.port.is_bare
                && functions().any(|bare| self.port.functions.contains_key(bare.name.as_str()))
            {
                notes.push(format!("`{name}` exports one of its functions, outside any interface"));
                fix = fix.or(Some(
                    "in that bean's world, export the interface in place of its functions",
                ));
            } else if bean != self.bean
                && definition.world.exports.is_empty()
                && definition
                    .world
                    .imports
                    .iter()
                    .any(|port| port.name.is_compatible(import))
            {
                notes.push(format!("`{name}` imports it too, and exports nothing"));
                fix = fix.or(Some("write `export` in the world of the bean that provides it"));
            }
        }
        notes.truncate(10);
        notes.extend(host_version_of(import).map(|own| format!("the host offers {own}")));
        let absent = self.candidates.resolved.absent_providers(import);
        let fix = match (&self.settings.bean, fix) {
            (Some(_), _) => "name another bean that exports it".to_owned(),
            (_, Some(fix)) => fix.to_owned(),
            _ => {
                let first = if self.candidates.resolved.has_unread_beans() {
                    "correct the beans that could not be read, or add one that exports it"
                } else if !absent.is_empty() {
                    "change what leaves such a bean out, or add one that exports it"
                } else if self.candidates.policy().is_isolated_from_parent {
                    "add a bean that exports it, or have the host name one in `tenants.share`"
                } else {
                    "add a bean that exports it"
                };
                format!(
                    "{first}; or, if it can do without: wire.\"{}\".optional = true",
                    import.unversioned()
                )
            }
        };
        notes.extend(absent.into_iter().take(10));
        notes
            .into_iter()
            .fold(Problem::error("no-provider", message), Problem::note)
            .fix(fix)
    }
}
