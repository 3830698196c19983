//! Matches environment variables to beans and functions, and reports those that match none.

use super::Schema;
use wasmboot_config::diagnostics::{Problem, Problems, Severity};
use wasmboot_config::environment::{Cursor, Variable, View, after_name, asks_for_protection};
use wasmboot_config::files::format_1;
use wasmboot_sandbox::World;

/// Returns every way to name a function: `name`, `interface.name` and `*`.
fn function_labels(world: &World) -> Vec<String> {
    let mut labels = vec!["*".to_owned()];
    for function in world.exported_functions() {
        labels.push(world.label(function));
        if !world.exports[function.port].is_infrastructure() {
            labels.push(world.exported(function).0.to_owned());
        }
    }
    labels.sort();
    labels.dedup();
    labels
}

fn after_label<'w>(variable: &'w Variable<'_>, label: &str) -> Option<&'w [String]> {
    label.split('.').try_fold(&variable.words[..], after_name)
}

fn sets_key_of(variable: &Variable<'_>, label: &str, schema: &Schema) -> bool {
    after_label(variable, label).is_some_and(|rest| schema.function.known_keys().has(rest))
}

/// Returns the functions that variables have settings for, each with its label.
pub(super) fn select_functions<'a>(table: &Cursor<'a>, world: &World, schema: &Schema) -> Vec<(String, Cursor<'a>)> {
    let variables = table.variables();
    if variables.is_empty() {
        return Vec::new();
    }
    let mut labels = function_labels(world);
    labels.retain(|label| variables.iter().any(|variable| sets_key_of(variable, label, schema)));
    let with_cursor = |label: String| {
        let cursor = label.split('.').fold(table.clone(), |cursor, name| cursor.named(name));
        (label, cursor)
    };
    labels.into_iter().map(with_cursor).collect()
}

/// `selected` has the labels of all the functions that have settings, which may include some that `world` lacks.
pub(super) fn check_functions(
    view: View<'_>,
    schema: &Schema,
    table: &Cursor<'_>,
    selected: &[&str],
    bean: &str,
    problems: &mut Problems,
) {
    for variable in table.variables() {
        let name = &variable.found.property.name;
        let Some(&intended) = selected.iter().find(|label| sets_key_of(&variable, label, schema)) else {
            if !view.refers_to(variable.found) {
                let message = format!("`{name}` names no function of `{bean}` with one of its keys");
                let fix = "write the function's name and then the key, as in …_FUNCTIONS_FIND_ALL_ROLES";
                problems.push(refusal(message, &variable, fix));
            }
            continue;
        };
        let would_read = |label: &str| {
            after_label(&variable, label).is_some_and(|rest| schema.function.known_keys().has_start_of(rest))
        };
        if let Some(other) = selected.iter().find(|label| **label != intended && would_read(label)) {
            let message = format!("`{name}` could be meant for `{intended}` or for `{other}` of `{bean}`");
            let fix =
                "write the function's name without `_` between its words, or set the key in a file or an argument";
            problems.push(refusal(message, &variable, fix));
        }
    }
}

/// `BEANS_…` may be another program's, so only one that asks for protection or names a function stops the start.
pub(super) fn check_beans(view: View<'_>, schema: &Schema, beans: &[&str], problems: &mut Problems) {
    for variable in view.at("beans").variables() {
        let words = &variable.words[..];
        let keys = Vec::from_iter(beans.iter().filter_map(|bean| after_name(words, bean)));
        let is_function_key = |key: &[String]| key.first().is_some_and(|first| first == "functions");
        let is_known_key = |key: &[String]| is_function_key(key) || schema.bean.known_keys().has(key);
        if keys.iter().any(|key| is_known_key(key)) || view.refers_to(variable.found) {
            continue;
        }
        let name = &variable.found.property.name;
        let key_after_bean = keys.iter().copied().min_by_key(|key| key.len());
        let mut possible_keys = (1..words.len()).map(|length| &words[length..]);
        let (key, message) = match key_after_bean {
            Some(key) => (key, format!("`{name}` names no key of its bean")),
            None => match possible_keys.find(|key| is_known_key(key)) {
                Some(key) => (key, format!("`{name}` names no bean")),
                None => continue,
            },
        };
        let fix = "correct its name, or unset it; a variable can change a bean, but cannot define one";
        let problem = refusal(message, &variable, fix);
        if is_function_key(key) || asks_for_protection(key) {
            problems.push(problem);
        } else {
            problems.push(problem.with_severity(Severity::Warning));
        }
    }
}

fn refusal(message: String, variable: &Variable<'_>, fix: &str) -> Problem {
    let problem = Problem::error("unknown-key", message).at(&variable.found.property.key_place);
    format_1::downgrade_to_warning(problem.fix(fix))
}
