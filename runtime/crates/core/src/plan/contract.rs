//! The `wasmboot:*` interfaces, and the check that a component has them as `wit/` does.

use super::{Definition, Schema, Scope};
use wasmboot_config::diagnostics::{Problem, Problems, nearest};
use wasmboot_sandbox::Port;

/// One line for each function: its interface, its name and its signature. A test derives it from `wit/`.
const SIGNATURES: &str = include_str!("contract.txt");

/// The interfaces that the core itself calls or implements. Each starter names its own.
pub mod interfaces {
    pub const LIFECYCLE: &str = "wasmboot:bean/lifecycle@0.1.0";
    pub const SINGLETONS: &str = "wasmboot:bean/singletons@0.1.0";
    pub const PHASED: &str = "wasmboot:bean/phased@0.1.0";
    pub const RUNNER: &str = "wasmboot:bean/runner@0.1.0";
    pub const INFO: &str = "wasmboot:context/info@0.1.0";
    pub const BEANS: &str = "wasmboot:context/beans@0.1.0";
    pub const EVENTS: &str = "wasmboot:context/events@0.1.0";
    pub const MESSAGES: &str = "wasmboot:context/messages@0.1.0";
    pub const ENVIRONMENT_POST_PROCESSOR: &str = "wasmboot:extension/environment-post-processor@0.1.0";
    pub const REGISTRY_POST_PROCESSOR: &str = "wasmboot:extension/registry-post-processor@0.1.0";
    pub const DEFINITION_POST_PROCESSOR: &str = "wasmboot:extension/definition-post-processor@0.1.0";
    pub const BEAN_POST_PROCESSOR: &str = "wasmboot:extension/bean-post-processor@0.1.0";
    pub const INTERCEPTOR: &str = "wasmboot:extension/interceptor@0.1.0";
    pub const INVOCATION: &str = "wasmboot:extension/invocation@0.1.0";
    pub const CONDITION: &str = "wasmboot:extension/condition@0.1.0";
    pub const FACTORY: &str = "wasmboot:extension/factory@0.1.0";
    pub const PRODUCT_FACTORY: &str = "wasmboot:extension/product-factory@0.1.0";
    pub const COMMAND: &str = "wasi:cli/run@0.2.0";

    /// The imports that the context implements itself.
    pub const CONTEXT_IMPORTS: [&str; 5] = [INFO, BEANS, EVENTS, MESSAGES, INVOCATION];
}

/// Returns each function of the contract as its interface, its name and its signature.
fn functions() -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
    SIGNATURES.lines().filter_map(|line| {
        let (interface, rest) = line.split_once(' ')?;
        let (name, signature) = rest.split_once(' ')?;
        Some((interface, name, signature))
    })
}

pub(super) fn check(definition: &Definition, schema: &Schema, problems: &mut Problems) {
    let bean = &definition.name;
    let mut report = |problem: Problem| problems.push(problem.at(&definition.place));
    for world in definition.bodies.iter().map(|body| &body.binary.world) {
        let imports = world.imports.iter().map(|port| (port, false));
        for (port, is_export) in imports.chain(world.exports.iter().map(|port| (port, true))) {
            let is_ours = port.name.as_str().starts_with("wasmboot:") || port.name.unversioned() == "wasi:cli/run";
            if !is_ours || port.functions.is_empty() {
                continue;
            }
            if let Err(problem) = check_port(bean, port, is_export) {
                report(problem);
            }
            let sees_others = port.name.as_str().starts_with("wasmboot:extension/")
                || schema.privileged_exports.iter().any(|name| port.name.matches(name));
            if is_export && sees_others && !definition.is_infrastructure() {
                let message = format!(
                    "`{bean}` exports {}, which lets it see or change other beans, and it lacks the role for that",
                    port.name
                );
                report(Problem::error("needs-role", message).fix(format!(
                    "if you trust it, add to [beans.{bean}]: role = \"infrastructure\""
                )));
            }
        }
    }
    let is_single = matches!(definition.scope, Scope::Singleton | Scope::Application);
    if definition.exports(interfaces::PHASED) && !is_single {
        let message = format!(
            "`{bean}` is phased, and its scope `{}` has no one instance to start and stop",
            definition.scope
        );
        report(Problem::error("invalid-scope", message).fix("make it a singleton"));
    }
    if definition.exports(interfaces::SINGLETONS) && !is_single {
        let message = format!(
            "`ready` of `{bean}` is never called, since its scope is `{}`",
            definition.scope
        );
        report(Problem::warning("invalid-scope", message).fix("make it a singleton, or do that work in a runner"));
    }
}

pub(super) fn check_port(bean: &str, port: &Port, is_export: bool) -> Result<(), Problem> {
    let verb = if is_export { "exports" } else { "imports" };
    let known: Vec<_> = functions()
        .filter(|(interface, ..)| port.name.is_compatible_with_str(interface))
        .collect();
    if known.is_empty() {
        let problem = Problem::error(
            "unknown-interface",
            format!("`{bean}` {verb} {}, which this wasmboot does not have", port.name),
        );
        return Err(
            match nearest(port.name.as_str(), functions().map(|(interface, ..)| interface)) {
                Some(near) => problem.fix(format!("build it against {near}")),
                None => problem.fix("build it against the WIT of this version of wasmboot"),
            },
        );
    }
    let differs = |name: &str, ours: &str, theirs: &str| {
        Problem::error(
            "type-mismatch",
            format!(
                "`{bean}` {verb} {}, and its `{name}` differs from the standard one",
                port.name
            ),
        )
        .note(format!("expected: {ours}"))
        .note(format!("   found: {theirs}"))
        .fix("build it against the unchanged WIT")
    };
    for (name, signature) in &port.functions {
        let expected = known
            .iter()
            .find(|(_, known, _)| known == name)
            .map_or("no such function", |known| known.2);
        if !known
            .iter()
            .any(|known| known.1 == name && known.2 == signature.to_string())
        {
            return Err(differs(name, expected, &signature.to_string()));
        }
    }
    // Compilers drop the imports that a guest does not use, but an export must be whole.
    match known
        .iter()
        .find(|(_, name, _)| is_export && !port.functions.contains_key(*name))
    {
        Some((_, name, signature)) => Err(differs(name, signature, "no such function")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;

    use wit_parser::{ManglingAndAbi, Resolve};

    use wasmboot_sandbox::World;

    /// The functions that no file in `wit/` has in this form. `wasi:keyvalue` changed the result of `get-many` without
    /// changing its version, and guests have either.
    const OTHER_SIGNATURES: &str = "wasi:cli/run@0.2.0 run func() -> result\n\
        wasi:keyvalue/batch@0.2.0-draft2 get-many \
        func(bucket: borrow<wasi:keyvalue/store@0.2.0-draft2#bucket>, keys: list<string>) -> \
        result<list<option<tuple<string, list<u8>>>>, variant { no-such-store, access-denied, other(string) }>\n";

    #[test]
    fn the_signatures_are_those_of_the_wit_files() {
        let mut resolve = Resolve::new();
        let mut world = String::new();
        for name in [
            "actuator",
            "bean",
            "context",
            "data",
            "extension",
            "security",
            "web",
            "wasi/keyvalue-draft",
            "wasi/keyvalue-draft2",
        ] {
            let package = resolve
                .push_file(format!("{}/../../../wit/{name}.wit", env!("CARGO_MANIFEST_DIR")))
                .unwrap();
            for interface in resolve.packages[package].interfaces.values() {
                writeln!(world, "export {};", resolve.id_of(*interface).unwrap()).unwrap();
            }
        }
        let package = resolve
            .push_str("all.wit", &format!("package a:b; world all {{ {world} }}"))
            .unwrap();
        let all = resolve.select_world(&[package], None).unwrap();
        let mut module = wit_component::dummy_module(&resolve, all, ManglingAndAbi::Standard32);
        wit_component::embed_component_metadata(&mut module, &resolve, all, wit_component::StringEncoding::UTF8)
            .unwrap();
        let component = wit_component::ComponentEncoder::default()
            .module(&module)
            .unwrap()
            .encode()
            .unwrap();

        let mut text = String::new();
        for port in World::read(&component, "all").unwrap().exports {
            for (name, signature) in &port.functions {
                writeln!(text, "{} {name} {signature}", port.name).unwrap();
            }
        }
        text.push_str(OTHER_SIGNATURES);
        wasmboot_testing::generated::assert_current("runtime/crates/core/src/plan/contract.txt", &text);
    }
}
