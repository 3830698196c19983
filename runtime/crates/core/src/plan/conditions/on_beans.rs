//! The conditions about other beans, and the choice between definitions of one name.

use std::collections::{BTreeMap, HashMap};

use super::{Outcome, Verdict, Verdicts, When};
use crate::plan::definitions::StarterManifest;
use crate::plan::{Definition, ResolveOptions};
use wasmboot_config::diagnostics::{Problem, Problems, quoted_list};

pub(in crate::plan) struct Entry {
    pub definition: Definition,
    pub starter: Option<usize>,
}

#[derive(Default)]
pub(in crate::plan) struct Selection {
    /// The beans that exist, by their position among the entries.
    pub chosen: BTreeMap<usize, Definition>,
    /// The beans whose conditions fail, each with the reason.
    pub left_out: Vec<(Definition, String)>,
    /// The beans that wait for a verdict, each with the name of the condition bean to ask.
    pub awaiting_verdict: Vec<(Definition, String)>,
    pub outcomes: Vec<Outcome>,
    pub problems: Problems,
    /// The position of each chosen bean, by name.
    positions: HashMap<String, usize>,
}

impl When {
    fn is_about_beans(&self) -> bool {
        let lists = [
            &self.bean,
            &self.missing_bean,
            &self.single_candidate,
            &self.exported,
            &self.missing_export,
            &self.imported,
            &self.verdict,
        ];
        self.web.is_some() || lists.iter().any(|list| !list.is_empty())
    }
}

impl Selection {
    /// Decides the application's beans, then each starter's, with the unconditional ones of each first.
    pub fn new(
        entries: Vec<Entry>,
        starters: &[StarterManifest],
        options: &ResolveOptions,
        verdicts: &Verdicts,
    ) -> Self {
        let mut selection = Self::default();
        let mut entries: Vec<(usize, Entry)> = entries.into_iter().enumerate().collect();
        let mut ranks = HashMap::from([(None, 0)]);
        for (_, entry) in &entries {
            let next = ranks.len();
            ranks.entry(entry.starter).or_insert(next);
        }
        entries.sort_by_key(|(_, entry)| (ranks[&entry.starter], entry.definition.settings.when.is_about_beans()));
        // A starter's own conditions are about the beans before it, so they are checked once.
        let mut starter_checks: HashMap<usize, Checks> = HashMap::new();
        for (position, Entry { definition, starter }) in entries {
            let check = |when| selection.check(&definition.name, when, options, verdicts);
            let mut checks = match starter {
                Some(index) => starter_checks
                    .entry(index)
                    .or_insert_with(|| check(&starters[index].settings.when))
                    .clone(),
                None => Ok(Vec::new()),
            };
            if let Ok(so_far) = &mut checks
                && all_hold(so_far)
            {
                match check(&definition.settings.when) {
                    Ok(own) => so_far.extend(own),
                    Err(needed) => checks = Err(needed),
                }
            }
            selection.decide(position, definition, checks, options.allows_overriding);
        }
        selection
    }

    fn decide(&mut self, position: usize, definition: Definition, checks: Checks, allows_overriding: bool) {
        let verdicts = match checks {
            Ok(verdicts) => verdicts,
            Err(VerdictNeeded(condition)) => return self.awaiting_verdict.push((definition, condition)),
        };
        for verdict in &verdicts {
            self.outcomes
                .push(Outcome::new(&definition.name, verdict.holds, verdict.reason.clone()));
        }
        match verdicts.into_iter().find(|verdict| !verdict.holds) {
            Some(failed) => self.left_out.push((definition, failed.reason)),
            None => self.choose(position, definition, allows_overriding),
        }
    }

    /// Of two definitions with one name, the later one wins.
    fn choose(&mut self, position: usize, definition: Definition, allows_overriding: bool) {
        let name = definition.name.to_string();
        self.chosen.insert(position, definition);
        let Some(existing) = self.positions.get(&name).copied() else {
            self.positions.insert(name, position);
            return;
        };
        let later = existing.max(position);
        let overridden = self.chosen.remove(&existing.min(position));
        if !allows_overriding {
            let mut problem = Problem::error("duplicate-bean", format!("`{name}` is defined twice"))
                .at(&self.chosen[&later].place)
                .fix("rename one, or let the later one win: app.allow-bean-definition-overriding = true");
            if let Some(place) = overridden.and_then(|first| first.place) {
                problem = problem.note(format!("the first is at {place}"));
            }
            self.problems.push(problem);
        }
        self.positions.insert(name, later);
    }

    fn check(&self, bean: &str, when: &When, options: &ResolveOptions, verdicts: &Verdicts) -> Checks {
        if !when.is_about_beans() {
            return Ok(Vec::new());
        }
        let inherited = options.inherited.iter().map(|shared| &**shared);
        let others = OtherBeans(self.chosen.values().chain(inherited).collect());

        let mut checks = Vec::new();
        checks.extend(when.bean.iter().map(|name| others.has_bean(name)));
        checks.extend(when.missing_bean.iter().map(|name| others.has_bean(name).negated()));
        checks.extend(when.exported.iter().map(|name| others.has_export(name)));
        checks.extend(when.missing_export.iter().map(|name| others.has_export(name).negated()));
        checks.extend(when.imported.iter().map(|name| others.has_import(name)));
        checks.extend(
            when.single_candidate
                .iter()
                .map(|name| others.has_single_candidate(name)),
        );
        if let Some(wants_web) = when.web {
            let is_web = (options.is_web)(&others.0);
            let article = if is_web { "a" } else { "no" };
            checks.push(Verdict::new(
                is_web == wants_web,
                format!("this is {article} web application"),
            ));
        }
        for condition in &when.verdict {
            // A condition bean must be compiled and run, so it is asked only if all other conditions hold.
            if !all_hold(&checks) {
                break;
            }
            let Some(verdict) = verdicts.get(&(bean.to_owned(), condition.clone())) else {
                return Err(VerdictNeeded(condition.clone()));
            };
            checks.push(Verdict::new(
                verdict.holds,
                format!("`{condition}` says: {}", verdict.reason),
            ));
        }
        Ok(checks)
    }
}

/// The verdict of each of a bean's conditions.
type Checks = Result<Vec<Verdict>, VerdictNeeded>;

/// The condition bean of this name must be asked first.
#[derive(Clone)]
struct VerdictNeeded(String);

fn all_hold(verdicts: &[Verdict]) -> bool {
    verdicts.iter().all(|verdict| verdict.holds)
}

/// The beans that a condition sees: those chosen so far, and those that the parent shares.
struct OtherBeans<'a>(Vec<&'a Definition>);

impl OtherBeans<'_> {
    fn matching(&self, test: impl Fn(&Definition) -> bool) -> Vec<&Definition> {
        self.0.iter().copied().filter(|bean| test(bean)).collect()
    }

    fn has_bean(&self, name: &str) -> Verdict {
        let exists = self.0.iter().any(|bean| bean.is_called(name));
        let article = if exists { "a" } else { "no" };
        Verdict::new(exists, format!("there is {article} bean `{name}`"))
    }

    fn has_export(&self, interface: &str) -> Verdict {
        let exporters = self.matching(|bean| bean.exports_called(interface));
        any_of(&exporters, "export", interface)
    }

    fn has_import(&self, interface: &str) -> Verdict {
        let importers = self.matching(|bean| bean.imports().any(|import| import.matches(interface)));
        any_of(&importers, "import", interface)
    }

    fn has_single_candidate(&self, interface: &str) -> Verdict {
        let candidates = self.matching(|bean| bean.is_default_candidate() && bean.exports_called(interface));
        let primary = candidates.iter().filter(|bean| bean.settings.primary).count();
        let not_fallback = candidates.iter().filter(|bean| !bean.settings.fallback).count();
        let is_single = primary == 1 || (primary == 0 && (candidates.len() == 1 || not_fallback == 1));
        let reason = any_of(&candidates, "export", interface).reason;
        let article = if is_single { "a" } else { "no" };
        Verdict::new(is_single, format!("{reason}, so it has {article} single candidate"))
    }
}

/// Holds if there is any bean. `verb` is `export` or `import`.
fn any_of(beans: &[&Definition], verb: &str, interface: &str) -> Verdict {
    if beans.is_empty() {
        return Verdict::new(false, format!("no other bean {verb}s {interface}"));
    }
    let names = quoted_list(beans.iter().map(|bean| &bean.name));
    Verdict::new(true, format!("{interface} is {verb}ed by {names}"))
}
