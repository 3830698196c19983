//! The starters that every application has. Each does nothing until a manifest uses it.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use wasmboot_core::application::Builder;
use wasmboot_core::starter::Starters;

use crate::legacy;
use crate::project::Projects;

pub(crate) static STARTERS: LazyLock<Starters> = LazyLock::new(|| {
    let starters = Starters::default();

    let starters = starters.with::<legacy::actuator::ActuatorStarter>();

    let starters = starters.with::<legacy::data::DataStarter>();

    let starters = starters.with::<legacy::security::SecurityStarter>();

    let starters = starters
        .with::<legacy::small::AdviceStarter>()
        .with::<legacy::small::MetricsStarter>()
        .with::<legacy::small::RedisStarter>()
        .with::<legacy::small::SchedulingStarter>()
        .with::<legacy::small::TracesStarter>();

    let starters = starters.with::<legacy::tenants::TenantsStarter>();

    starters.with::<legacy::web::WebStarter>()
});

pub(crate) fn builder(manifest: &Path) -> Builder {
    Builder::new(manifest, STARTERS.clone(), Arc::new(Projects::new(manifest)))
}
