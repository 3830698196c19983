//! Whether an export can stand in for an import. The linker never sees both, so this is the only check.

use crate::plan::Definition;
use wasmboot_config::diagnostics::{Problem, nearest};
use wasmboot_sandbox::{Port, Signature, Type, can_move_between_beans, host_provides};

pub(super) fn check(importer: &str, import: &Port, provider: &Definition, port: usize) -> Result<(), Problem> {
    let export = &provider.world.exports[port];
    let provider = &provider.name;
    let subject = format!("`{importer}` imports {}, and `{provider}` exports", import.name);
    let mut differing = import
        .functions
        .iter()
        .filter_map(|(name, wanted)| match export.functions.get(name) {
            Some(offered) => Some((name, wanted, Some(offered), first_difference(wanted, offered)?)),
            None => Some((name, wanted, None, String::new())),
        });
    let Some((name, wanted, offered, difference)) = differing.next() else {
        return Ok(());
    };
    let mut problem = match offered {
        Some(offered) => Problem::error(
            "type-mismatch",
            format!("{subject} `{name}` with another type: {difference}"),
        )
        .note(format!("{importer} wants {name}: {wanted}"))
        .note(format!("{provider} has {name}: {offered}")),
        None => {
            let problem = Problem::error(
                "type-mismatch",
                format!("{subject} {} without the function `{name}`", export.name),
            );
            match nearest(name, export.functions.keys().map(String::as_str)) {
                Some(near) => problem.note(format!("it has `{near}`")),
                None => problem,
            }
        }
    };
    for (name, _, offered, difference) in differing {
        problem = problem.note(match offered {
            Some(_) => format!("`{name}` differs too: {difference}"),
            None => format!("`{name}` is missing too"),
        });
    }
    Err(problem.fix("build both from the same WIT"))
}

/// Describes the first difference between two signatures. A parameter may be renamed, but not moved.
pub fn first_difference(wanted: &Signature, offered: &Signature) -> Option<String> {
    if wanted.params.len() != offered.params.len() {
        return Some(format!(
            "it takes {} parameters, not {}",
            offered.params.len(),
            wanted.params.len()
        ));
    }
    for (index, name) in wanted.names.iter().enumerate() {
        if offered.names[index] != *name && offered.names.contains(name) {
            return Some(format!("the parameter `{name}` is in another position"));
        }
        if wanted.params[index] != offered.params[index] {
            return Some(describe_difference(
                format!("parameter `{name}`"),
                &wanted.params[index],
                &offered.params[index],
            ));
        }
    }
    match (&wanted.result, &offered.result) {
        _ if wanted.is_async != offered.is_async => Some("only one of them is async".to_owned()),
        (wanted, offered) if wanted == offered => None,
        (Some(wanted), Some(offered)) => Some(describe_difference("the result".to_owned(), wanted, offered)),
        (Some(wanted), None) => Some(format!("it returns nothing, not {wanted}")),
        (None, _) => Some("it returns a value, where none is expected".to_owned()),
    }
}

/// Descends to the smallest part in which two types differ, and describes it.
fn describe_difference(path: String, wanted: &Type, offered: &Type) -> String {
    let wanted_parts = wanted.parts();
    let offered_parts = offered.parts();
    let has_same_shape = std::mem::discriminant(wanted) == std::mem::discriminant(offered)
        && wanted_parts
            .iter()
            .map(|(label, _)| label)
            .eq(offered_parts.iter().map(|(label, _)| label));
    let mut parts = wanted_parts.iter().zip(&offered_parts);
    match parts.find(|((_, wanted), (_, offered))| has_same_shape && wanted != offered) {
        Some(((label, wanted), (_, offered))) => describe_difference(format!("{path}, {label}"), wanted, offered),
        None => format!("{path} is {offered}, not {wanted}"),
    }
}

/// Refuses the types that cannot be passed from one store to another.
pub(super) fn check_can_cross(importer: &str, import: &Port, has_concurrent_provider: bool) -> Result<(), Problem> {
    for (name, signature) in &import.functions {
        let refuse = |what: String, fix: &str| {
            let message = format!(
                "`{importer}` imports {}, whose `{name}` {what}, and that cannot cross between beans",
                import.name
            );
            Err(Problem::error("unsupported", message).fix(fix))
        };

        let mut types = signature.types().flat_map(Type::all);
        if let Some(ty) = types.find(|ty| matches!(ty, Type::Concurrent(_)) && **ty != Type::BYTE_STREAM) {
            return refuse(
                format!("has a {ty}"),
                "pass a list or a stream<u8>, or make the function async in place of a future",
            );
        }
        for (resource, is_borrowed) in signature.handles() {
            if !host_provides(&resource.interface) && (has_concurrent_provider || signature.is_concurrent()) {
                return refuse(
                    format!("passes {resource} to or from WASI 0.3 code"),
                    "pass plain values, or keep the resource among beans that use WASI 0.2",
                );
            }
            if host_provides(&resource.interface) && (is_borrowed || !can_move_between_beans(resource)) {
                let what = format!("{} {resource}", if is_borrowed { "borrows" } else { "passes" });
                return refuse(
                    what,
                    "of WASI's resources, pass only owned streams, fields, requests, responses and response-outparams",
                );
            }
        }
    }
    Ok(())
}
