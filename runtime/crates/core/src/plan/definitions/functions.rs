//! Finds the functions that a definition names.

use std::collections::{BTreeMap, HashMap};

use super::advice::AdviceKind;
use super::{FunctionSettings, FunctionTest, Schema, variables};
use wasmboot_config::diagnostics::{Problem, Problems, Severity, nearest, quoted_list};
use wasmboot_config::environment::{Cursor, Located, View, asks_for_protection};
use wasmboot_config::files::format_1;
use wasmboot_sandbox::{FunctionId, Type, World};

/// Finds the one exported function that a user has named.
pub fn find_function(world: &World, bean: &str, selector: &str) -> Result<FunctionId, Problem> {
    match world.select(selector).as_slice() {
        [one] => Ok(*one),
        [] => Err(no_such_function(world, bean, selector)),
        several => {
            let qualified_name = |id: &FunctionId| {
                let interface = world.exports[id.port].name.unversioned();
                format!("{interface}.{}", world.exported(*id).0)
            };
            Err(Problem::error(
                "ambiguous-function",
                format!("`{bean}` has {} functions called `{selector}`", several.len()),
            )
            .fix(format!(
                "name the interface too: {}",
                quoted_list(several.iter().map(qualified_name))
            )))
        }
    }
}

fn no_such_function(world: &World, bean: &str, selector: &str) -> Problem {
    let own = world.select("*");
    let labels: Vec<String> = own.iter().map(|id| world.label(*id)).collect();
    let names = own
        .iter()
        .map(|id| world.exported(*id).0)
        .chain(labels.iter().map(String::as_str));
    let fix = match nearest(&selector.replace('_', "-"), names) {
        Some(near) => format!("did you mean `{near}`?"),
        None if labels.is_empty() => "export the function in its WIT world".to_owned(),
        None => format!("use one of {}", quoted_list(&labels)),
    };
    Problem::error("no-such-function", format!("`{bean}` has no function `{selector}`")).fix(fix)
}

/// Returns the standard callback, if the component has it, followed by the one that the definition names.
pub(super) fn callbacks(
    world: &World,
    bean: &str,
    standard: Option<FunctionId>,
    named: Option<&Located<String>>,
) -> Result<Vec<FunctionId>, Problem> {
    let Some(named) = named else {
        return Ok(standard.into_iter().collect());
    };
    let function = find_function(world, bean, named).map_err(|problem| problem.at(&named.place))?;
    let (_, signature) = world.exported(function);
    if !signature.params.is_empty() || signature.result.iter().flat_map(Type::handles).next().is_some() {
        let message = format!(
            "`{}` cannot be a callback of `{bean}`, since it is {signature}",
            named.value
        );
        return Err(Problem::error("type-mismatch", message)
            .at(&named.place)
            .fix("name a function without parameters or resources"));
    }
    Ok(match standard {
        Some(standard) if standard != function => vec![standard, function],
        _ => vec![function],
    })
}

/// Whether any function's table passes a test. A factory's functions are not known yet, so any words at the start of a
/// variable may be a function's name.
pub(super) fn any_passes(table: &Cursor<'_>, test: FunctionTest) -> bool {
    let passes_by_variable = table.variables().iter().any(|variable| {
        let mut function = table.clone();
        let mut name = variable.words.iter().take_while(|word| *word != "annotations");
        name.any(|word| {
            function = function.child(word);
            test(&function)
        })
    });
    passes_by_variable || any_function(table, test)
}

pub(super) fn has_advice(table: &Cursor<'_>, world: &World, schema: &Schema) -> bool {
    let is_advice = |function: &Cursor<'_>| AdviceKind::ALL.iter().any(|kind| is_set(function, kind.key()));
    let from_variables = variables::select_functions(table, world, schema);
    from_variables.iter().any(|(_, function)| is_advice(function)) || any_function(table, is_advice)
}

fn is_set(function: &Cursor<'_>, key: &str) -> bool {
    function
        .child(key)
        .value()
        .is_some_and(|found| !found.property.text.is_empty())
}

fn any_function(table: &Cursor<'_>, holds: impl Fn(&Cursor<'_>) -> bool) -> bool {
    table
        .written_names()
        .into_iter()
        .map(|name| table.named(name))
        .any(|outer| {
            let mut inner = outer
                .written_names()
                .into_iter()
                .filter(|name| !["annotations", "params", "errors"].contains(name));
            holds(&outer) || inner.any(|name| holds(&outer.named(name)))
        })
}

/// Adjusts the problem for a function that a factory's bean lacks. If its settings say what it does, it is merely
/// unused. Otherwise its name may be misspelt, and the intended function would be left unprotected.
fn explain_unimported(problem: Problem, function: &Cursor<'_>, schema: &Schema) -> Problem {
    let problem = problem.note(
        "it has only the functions that other beans import, and a compiler leaves out those that are never called",
    );
    let is_implemented = schema.implementing_keys.iter().any(|key| function.child(key).exists());
    let is_protected = function
        .leaves()
        .iter()
        .any(|(key, _)| asks_for_protection(key.elements()));
    if is_protected && !is_implemented {
        format_1::downgrade_to_warning(problem)
    } else {
        problem.with_severity(Severity::Warning)
    }
}

/// Binds `functions`. What is set for one function wins over what is set for `*`, and anything wins
/// over the component's metadata, however the two name the function.
pub(super) fn read<'a>(
    view: View<'a>,
    schema: &Schema,
    table: &Cursor<'a>,
    world: &World,
    bean: &str,
    is_typed_by_importers: bool,
    problems: &mut Problems,
) -> HashMap<FunctionId, FunctionSettings> {
    let mut layers = Vec::new();
    for (selector, cursor) in selectors(view, schema, &table.clone().ranked(), world, bean, problems) {
        for is_metadata in [false, true] {
            let cursor = cursor.clone().only(|source| source.supplier.is_some() == is_metadata);
            if cursor.exists() {
                let rank = Rank {
                    is_metadata,
                    is_wildcard: selector == "*",
                };
                layers.push((rank, selector.clone(), cursor));
            }
        }
    }
    layers.sort_by_key(|(rank, ..)| *rank);

    let mut by_function: HashMap<FunctionId, BTreeMap<Rank, Cursor<'a>>> = HashMap::new();
    for (rank, selector, cursor) in layers {
        let functions = if rank.is_wildcard {
            Ok(world.select("*"))
        } else {
            find_function(world, bean, &selector).map(|function| vec![function])
        };
        let place = cursor.key_place().map(|(place, _)| place);
        let functions = functions.map_err(|problem| match problem.code {
            "no-such-function" if is_typed_by_importers => explain_unimported(problem.at(place), &cursor, schema),
            _ => problem.at(place),
        });
        for function in problems.capture(functions).unwrap_or_default() {
            let layer = by_function.entry(function).or_default().entry(rank);
            layer
                .and_modify(|known| *known = known.clone().merged(cursor.clone()))
                .or_insert_with(|| cursor.clone());
        }
    }

    let mut settings = HashMap::new();
    for function in world.exported_functions() {
        let layers = by_function.remove(&function).unwrap_or_default();
        if let Some(cursor) = layers.into_values().reduce(Cursor::over) {
            settings.insert(function, bind(view, schema, &cursor, problems));
        }
    }
    settings
}

/// The precedence of one layer of a function's settings. The lowest wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_metadata: bool,
    is_wildcard: bool,
}

/// Returns each `name`, `interface.name` or `*` that has settings in a file or a variable, with its table.
fn selectors<'a>(
    view: View<'a>,
    schema: &Schema,
    table: &Cursor<'a>,
    world: &World,
    bean: &str,
    problems: &mut Problems,
) -> Vec<(String, Cursor<'a>)> {
    let mut selected = Vec::new();
    for name in table.written_names() {
        let cursor = table.named(name);
        // A key is split at its dots, so `interface.function` arrives as two levels.
        let is_interface = world.select(name).is_empty() && world.exports.iter().any(|port| port.name.matches(name));
        if is_interface {
            for function in cursor.written_names() {
                selected.push((format!("{name}.{function}"), cursor.named(function)));
            }
        } else {
            selected.push((name.to_owned(), cursor));
        }
    }
    for (label, cursor) in variables::select_functions(table, world, schema) {
        if selected.iter().all(|(written, _)| *written != label) {
            selected.push((label, cursor));
        }
    }
    let labels = Vec::from_iter(selected.iter().map(|(label, _)| label.as_str()));
    variables::check_functions(view, schema, table, &labels, bean, problems);
    selected
}

fn bind<'a>(view: View<'a>, schema: &Schema, table: &Cursor<'a>, problems: &mut Problems) -> FunctionSettings {
    for lint in &schema.function_lints {
        lint(table, problems);
    }
    let mut found = Problems::default();
    let mut settings = schema.bind_function(view, table, &mut found);
    settings.wrong_value = found
        .iter()
        .find(|problem| problem.severity == Severity::Error)
        .cloned();
    problems.extend(found);
    settings
}
