//! The features that do not implement `Starter` themselves yet.

pub mod tenants;

/// Runs an old initializer, and hands its services and host interfaces to the new API.
fn initialize(
    old: &dyn wasmboot_core::context::Initializer,
    setup: &mut wasmboot_core::starter::Setup<'_>,
    import: fn(&'static str) -> wasmboot_core::starter::HostImport,
) {
    let known = setup.extensions.host_interfaces.clone();
    let mut environment = setup.application.environment.clone();
    let properties = wasmboot_config::environment::Properties(&mut environment);
    _ = old.initialize(setup.extensions, &properties, &Default::default());
    for service in std::mem::take(&mut setup.extensions.services) {
        setup.legacy(service);
    }
    for (name, implementation) in setup.extensions.host_interfaces.clone() {
        if !known.contains_key(name) {
            setup.host_interface(import(name), implementation);
        }
    }
}
