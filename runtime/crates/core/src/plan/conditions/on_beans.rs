//! The conditions about other beans, and the choice between definitions of one name.

use std::collections::{BTreeMap, HashMap};

use super::{Outcome, Verdicts, When};
use crate::plan::definitions::StarterManifest;
use crate::plan::{Definition, Surroundings};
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
    pub unjudged: Vec<(Definition, String)>,
    pub outcomes: Vec<Outcome>,
    pub problems: Problems,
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
    pub fn new(entries: Vec<Entry>, starters: &[StarterManifest], context: &Surroundings, verdicts: &Verdicts) -> Self {
        let mut selection = Self::default();
        let mut entries: Vec<(usize, Entry)> = entries.into_iter().enumerate().collect();
        let mut ranks = HashMap::from([(None, 0)]);
        for (_, entry) in &entries {
            let next = ranks.len();
            ranks.entry(entry.starter).or_insert(next);
        }
        entries.sort_by_key(|(_, entry)| (ranks[&entry.starter], entry.definition.settings.when.is_about_beans()));
        // A starter's own conditions are about the beans before it, so they are checked once.
        let mut of_starters: HashMap<usize, Checks> = HashMap::new();
        for (position, Entry { definition, starter }) in entries {
            let check = |subject: &str, when| selection.check(subject, when, context, verdicts);
            let mut checks = starter.map_or(Ok(Vec::new()), |index| {
                let starter = &starters[index];
                of_starters
                    .entry(index)
                    .or_insert_with(|| check(&definition.name, &starter.settings.when))
                    .clone()
            });
            if checks
                .as_ref()
                .is_ok_and(|checks| checks.iter().all(|(holds, _)| *holds))
            {
                checks =
                    checks.and_then(|first| Ok([first, check(&definition.name, &definition.settings.when)?].concat()));
            }
            selection.decide(position, definition, checks, context.allows_overriding);
        }
        selection
    }

    fn decide(&mut self, position: usize, definition: Definition, checks: Checks, allows_overriding: bool) {
        let checks = match checks {
            Ok(checks) => checks,
            Err(judge) => return self.unjudged.push((definition, judge)),
        };
        let failed = checks
            .iter()
            .find(|(holds, _)| !holds)
            .map(|(_, reason)| reason.clone());
        self.outcomes.extend(
            checks
                .into_iter()
                .map(|(holds, reason)| Outcome::new(&definition.name, holds, reason)),
        );
        if let Some(reason) = failed {
            return self.left_out.push((definition, reason));
        }
        let name = definition.name.to_string();
        self.chosen.insert(position, definition);
        let Some(existing) = self.positions.get(&name).copied() else {
            self.positions.insert(name, position);
            return;
        };
        let (earlier, later) = (existing.min(position), existing.max(position));
        let place = self.chosen.remove(&earlier).and_then(|earlier| earlier.place);
        if !allows_overriding {
            let problem =
                Problem::error("duplicate-bean", format!("`{name}` is defined twice")).at(&self.chosen[&later].place);
            let problem = place.iter().fold(problem, |problem, place| {
                problem.note(format!("the first is at {place}"))
            });
            self.problems
                .push(problem.fix("rename one, or let the later one win: app.allow-bean-definition-overriding = true"));
        }
        self.positions.insert(name, later);
    }

    fn check(&self, bean: &str, when: &When, context: &Surroundings, verdicts: &Verdicts) -> Checks {
        if !when.is_about_beans() {
            return Ok(Vec::new());
        }
        let others: Vec<&Definition> = self
            .chosen
            .values()
            .chain(context.inherited.iter().map(|shared| &**shared))
            .collect();
        let matching = |test: &dyn Fn(&Definition) -> bool| -> Vec<&Definition> {
            others.iter().copied().filter(|other| test(other)).collect()
        };
        let names = |beans: &[&Definition]| quoted_list(beans.iter().map(|bean| &bean.name));
        let exists = |name: &String| match matching(&|other| other.is_called(name)).is_empty() {
            true => (false, format!("there is no bean `{name}`")),
            false => (true, format!("there is a bean `{name}`")),
        };
        let found = |beans: Vec<&Definition>, verb: &str, interface: &str| match beans.is_empty() {
            true => (false, format!("no other bean {verb}s {interface}")),
            false => (true, format!("{interface} is {verb}ed by {}", names(&beans))),
        };
        let exported =
            |interface: &String| found(matching(&|other| other.exports_called(interface)), "export", interface);
        let imported = |interface: &String| {
            found(
                matching(&|other| other.imports().any(|import| import.is_called(interface))),
                "import",
                interface,
            )
        };
        let single = |interface: &String| {
            let candidates = matching(&|other| other.is_default_candidate() && other.exports_called(interface));
            let count = |test: fn(&Definition) -> bool| candidates.iter().filter(|candidate| test(candidate)).count();
            let is_single = match count(|bean| bean.settings.primary) {
                0 => candidates.len() == 1 || count(|bean| !bean.settings.fallback) == 1,
                primaries => primaries == 1,
            };
            let (_, reason) = found(candidates, "export", interface);
            (
                is_single,
                format!(
                    "{reason}, so it has {} single candidate",
                    if is_single { "a" } else { "no" }
                ),
            )
        };
        let negated = |(holds, reason): (bool, String)| (!holds, reason);

        let mut checks: Vec<_> = when.bean.iter().map(exists).collect();
        checks.extend(when.missing_bean.iter().map(exists).map(negated));
        checks.extend(when.exported.iter().map(exported));
        checks.extend(when.missing_export.iter().map(exported).map(negated));
        checks.extend(when.imported.iter().map(imported));
        checks.extend(when.single_candidate.iter().map(single));
        checks.extend(when.web.map(|wanted| {
            let is_web = (context.is_web)(&others);
            (
                is_web == wanted,
                format!("this is {} web application", if is_web { "a" } else { "no" }),
            )
        }));
        // A condition bean is a guest that must be compiled and run, so it is asked only if all other conditions hold.
        for judge in &when.verdict {
            if checks.iter().all(|(holds, _)| *holds) {
                let verdict = verdicts
                    .get(&(bean.to_owned(), judge.clone()))
                    .ok_or_else(|| judge.clone())?;
                checks.push((verdict.holds, format!("`{judge}` says: {}", verdict.reason)));
            }
        }
        Ok(checks)
    }
}

/// Whether each condition holds and why, or the name of the condition bean that must be asked first.
type Checks = Result<Vec<(bool, String)>, String>;
