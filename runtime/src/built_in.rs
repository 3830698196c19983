//! The starters that this build has. Each does nothing until a manifest uses it.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use wasmboot_core::application::Builder;
use wasmboot_core::starter::Starters;
use wasmboot_starters::asynchronous::AsyncStarter;
use wasmboot_starters::cache::CacheStarter;
use wasmboot_starters::call_log::CallLogStarter;
use wasmboot_starters::metrics::Metrics;
use wasmboot_starters::redis::Redis;
use wasmboot_starters::retry::RetryStarter;
use wasmboot_starters::scheduling::Scheduler;
use wasmboot_starters::stub::StubStarter;
use wasmboot_starters::traces::Tracer;

pub(crate) static STARTERS: LazyLock<Starters> = LazyLock::new(|| {
    let starters = Starters::default()
        .with::<AsyncStarter>()
        .with::<CacheStarter>()
        .with::<CallLogStarter>()
        .with::<Metrics>()
        .with::<Redis>()
        .with::<RetryStarter>()
        .with::<Scheduler>()
        .with::<StubStarter>()
        .with::<Tracer>();
    #[cfg(feature = "actuator")]
    let starters = starters.with::<wasmboot_actuator::Actuator>();
    #[cfg(feature = "data")]
    let starters = starters.with::<wasmboot_data::Data>();
    #[cfg(feature = "security")]
    let starters = starters.with::<wasmboot_security::Security>();
    #[cfg(feature = "tenants")]
    let starters = starters.with::<wasmboot_tenants::Tenants>();
    #[cfg(feature = "web")]
    let starters = starters.with::<wasmboot_web::Web>();
    starters
});

pub(crate) fn builder(manifest: &Path) -> Builder {
    #[cfg(feature = "project")]
    let sources = wasmboot_project::Projects::new(manifest);
    #[cfg(not(feature = "project"))]
    let sources = crate::prebuilt::Prebuilt;
    Builder::new(manifest, STARTERS.clone(), Arc::new(sources))
}
