//! Which functions of a shared bean a tenant cannot call.

use super::Provider;
use super::choice::InjectionPoint;
use crate::plan::{Definition, interfaces};
use wasmboot_config::diagnostics::Problem;
use wasmboot_sandbox::{FunctionId, Port, Signature, Type, host_provides};

/// Returns why tenants cannot call a function of a shared bean, if they cannot.
pub fn why_tenants_cannot_call(shared: &Definition, function: FunctionId) -> Option<String> {
    let (name, signature) = shared.world.exported(function);
    let is_callback = shared.bodies.iter().any(|body| {
        let in_body = || body.binary.world.counterpart(&shared.world, function);
        body.init
            .iter()
            .chain(&body.destroy)
            .any(|callback| Some(*callback) == in_body())
    });
    if is_callback {
        return Some(only_the_host_calls(name));
    }
    why_not_callable(&shared.world.exports[function.port], name, signature)
}

fn why_not_callable(port: &Port, name: &str, signature: &Signature) -> Option<String> {
    let is_for_beans = [interfaces::FACTORY, interfaces::PRODUCT_FACTORY, interfaces::MESSAGES]
        .iter()
        .any(|interface| interface.split('@').next() == Some(port.name.unversioned()));
    if !is_for_beans && (port.name.as_str().starts_with("wasmboot:") || port.name.unversioned() == "wasi:cli/run") {
        return Some(only_the_host_calls(name));
    }
    // Whoever holds the other end of a stream can keep the bean waiting.
    let has_streams = signature
        .types()
        .flat_map(Type::all)
        .any(|ty| matches!(ty, Type::Concurrent(_)));
    let has_wasi_resources = signature
        .handles()
        .iter()
        .any(|(resource, _)| host_provides(&resource.interface));
    (has_streams || has_wasi_resources).then(|| {
        format!("`{name}` passes a stream or a resource of WASI, which cannot cross between a tenant and the host")
    })
}

fn only_the_host_calls(name: &str) -> String {
    format!("`{name}` is a callback, which only the host calls")
}

pub(super) fn check(point: &InjectionPoint<'_>, provider: &Provider) -> Result<(), Problem> {
    if !point.candidates.is_inherited(provider.bean) || !point.candidates.policy().is_isolated_from_parent {
        return Ok(());
    }
    let mut functions = point.port.functions.iter();
    match functions.find_map(|(name, signature)| why_not_callable(point.port, name, signature)) {
        None => Ok(()),
        Some(reason) => Err(Problem::error(
            "unsupported",
            format!(
                "{} from the shared bean `{}`, but {reason}",
                point.subject(),
                point.definition_of(provider).name
            ),
        )
        .fix("wire it to a bean of the tenant's own")),
    }
}
