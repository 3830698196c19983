//! The starters that every application has. Each does nothing until a manifest uses it.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use wasmboot_core::application::Builder;
use wasmboot_core::starter::Starters;

use wasmboot_project::Projects;

pub(crate) static STARTERS: LazyLock<Starters> = LazyLock::new(|| {
    let starters = Starters::default();

    let starters = starters.with::<wasmboot_actuator::Actuator>();

    let starters = starters.with::<wasmboot_data::Data>();

    let starters = starters.with::<wasmboot_security::Security>();

    let starters = starters
        .with::<wasmboot_starters::asynchronous::AsyncStarter>()
        .with::<wasmboot_starters::cache::CacheStarter>()
        .with::<wasmboot_starters::call_log::CallLogStarter>()
        .with::<wasmboot_starters::metrics::Metrics>()
        .with::<wasmboot_starters::redis::Redis>()
        .with::<wasmboot_starters::retry::RetryStarter>()
        .with::<wasmboot_starters::scheduling::Scheduler>()
        .with::<wasmboot_starters::stub::StubStarter>()
        .with::<wasmboot_starters::traces::Tracer>();

    let starters = starters.with::<wasmboot_tenants::Tenants>();

    starters.with::<wasmboot_web::Web>()
});

pub(crate) fn builder(manifest: &Path) -> Builder {
    Builder::new(manifest, STARTERS.clone(), Arc::new(Projects::new(manifest)))
}
