//! Explains why an import has no provider, by listing the beans that almost provide it.

use super::choice::InjectionPoint;
use crate::plan::Definition;
use wasmboot_config::diagnostics::{Problem, nearest};
use wasmboot_sandbox::{Name, host_version_of};

/// The limit for the notes about existing beans, and separately for those about absent ones.
const MAX_NOTES: usize = 10;

#[derive(Default)]
struct NearMisses {
    notes: Vec<String>,
    fix: Option<&'static str>,
}

impl InjectionPoint<'_> {
    pub fn explain_absence(&self, message: String) -> Problem {
        let import = &self.port.name;
        let mut misses = NearMisses::default();
        for (bean, definition) in self.candidates.definitions.iter().enumerate() {
            let is_importer = bean == self.bean;
            for export in &definition.world.exports {
                misses.compare_export(import, definition, &export.name, is_importer);
            }
            if !is_importer {
                misses.check_world(self, definition);
            }
        }
        let absent = self.candidates.resolved.absent_providers(import);
        let fix = match misses.fix {
            _ if self.settings.bean.is_some() => "name another bean that exports it".to_owned(),
            Some(fix) => fix.to_owned(),
            None => self.general_fix(!absent.is_empty()),
        };

        let mut notes = misses.notes;
        notes.truncate(MAX_NOTES);
        if let Some(version) = host_version_of(import) {
            notes.push(format!("the host offers {version}"));
        }
        notes.extend(absent.into_iter().take(MAX_NOTES));
        let problem = Problem::error("no-provider", message).fix(fix);
        notes.into_iter().fold(problem, Problem::note)
    }

    fn general_fix(&self, has_absent_providers: bool) -> String {
        let fix = if self.candidates.resolved.has_unread_beans() {
            "correct the beans that could not be read, or add one that exports it"
        } else if has_absent_providers {
            "change what leaves such a bean out, or add one that exports it"
        } else if self.candidates.policy().is_isolated_from_parent {
            "add a bean that exports it, or have the host name one in `tenants.share`"
        } else {
            "add a bean that exports it"
        };
        let import = self.port.name.unversioned();
        format!("{fix}; or, if it can do without: wire.\"{import}\".optional = true")
    }
}

impl NearMisses {
    fn compare_export(&mut self, import: &Name, bean: &Definition, export: &Name, is_importer: bool) {
        let name = &bean.name;
        if export.is_compatible(import) {
            let but = if is_importer {
                " too, but a bean is not its own candidate"
            } else if !bean.settings.autowire_candidate {
                ", but has `autowire-candidate = false`"
            } else if !bean.settings.default_candidate {
                ", but has `default-candidate = false`"
            } else {
                ""
            };
            self.notes.push(format!("`{name}` exports it{but}"));
        } else if export.unversioned() == import.unversioned() {
            self.notes
                .push(format!("`{name}` exports {export}, a version that is not compatible"));
            self.fix = Some("build both from the same WIT, so that their versions agree");
        } else if has_similar_name(import, export) {
            self.notes
                .push(format!("`{name}` exports {export}, which has a similar name"));
            self.fix
                .get_or_insert("if that is meant, build both from the same WIT, with one `package` line");
        }
    }

    /// Looks for the usual mistakes in the world of a bean that was meant to provide the import.
    fn check_world(&mut self, point: &InjectionPoint<'_>, bean: &Definition) {
        let name = &bean.name;
        let world = &bean.world;
        let import = point.port;
        let mut bare_functions = world.exports.iter().filter(|export| export.is_bare);
        let imports_it_too = || world.imports.iter().any(|port| port.name.is_compatible(&import.name));
        if !import.is_bare && bare_functions.any(|function| import.functions.contains_key(function.name.as_str())) {
            self.notes
                .push(format!("`{name}` exports one of its functions, outside any interface"));
            self.fix
                .get_or_insert("in that bean's world, export the interface in place of its functions");
        } else if world.exports.is_empty() && imports_it_too() {
            self.notes.push(format!("`{name}` imports it too, and exports nothing"));
            self.fix
                .get_or_insert("write `export` in the world of the bean that provides it");
        }
    }
}

fn has_similar_name(import: &Name, export: &Name) -> bool {
    fn package(name: &Name) -> Option<&str> {
        name.unversioned().rsplit_once('/').map(|(package, _)| package)
    }
    // The interfaces of one package share most of their full names, so there only the short names count.
    if package(import) == package(export) && nearest(import.short(), [export.short()]).is_none() {
        return false;
    }
    export.short() == import.short() || nearest(import.unversioned(), [export.unversioned()]).is_some()
}
