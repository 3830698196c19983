//! `wasmboot dev`.

use std::process::ExitCode;
use std::sync::Arc;

use tokio::task::JoinSet;

use super::run::Arguments;
use super::{Shared, manifest_of};
use crate::project::Projects;
use crate::project::watch::Watch;
use wasmboot_config::diagnostics::{Error, display_path};
use wasmboot_config::files::user_folder;
use wasmboot_core::application::Application;
use wasmboot_core::logging;
use wasmboot_web::KeptPort;

/// The next application starts beside the one that is serving, and takes over only once it is ready.
pub(super) async fn run(arguments: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let manifest = manifest_of(arguments.manifest)?;
    let (projects, port) = (Arc::new(Projects::new(&manifest)), Arc::<KeptPort>::default());
    let (mut watch, mut serving, mut closing) = (Watch::new(&projects), None::<Application>, JoinSet::new());
    let management_port = Arc::<wasmboot_actuator::KeptManagementPort>::default();
    loop {
        let began = watch.now().await;
        let mut builder = shared.builder_of(manifest.clone()).arguments(&arguments.arguments);
        builder.source_builder = projects.clone();

        builder.inputs.user_settings = user_folder("XDG_CONFIG_HOME", ".config");
        let builder = builder.service(port.clone()).service(management_port.clone());
        let builder = if serving.is_some() {
            builder.property("app.banner-mode", "off")
        } else {
            builder
        };
        let started = start(builder).await;
        let (read, written) = started.as_ref().map(Application::files).unwrap_or_default();
        watch.learn(&projects, read, written);
        match started {
            Some(started) => {
                port.swap().await;
                closing.extend(serving.replace(started).map(|old| async move { old.close().await }));
                tracing::info!("Watching for changes");
            }
            None if serving.is_some() => tracing::warn!("The last good version goes on serving. Watching for changes"),
            None => tracing::warn!("Nothing is running. Watching for changes"),
        }
        tokio::select! {
            biased;
            () = shared.interrupt.requested() => break,
            changed = watch.change(began) => tracing::info!("Reloading, since {} has changed", display_path(&changed)),
        }
        while closing.try_join_next().is_some() {}
    }
    port.swap().await;
    closing.join_all().await;
    if let Some(application) = serving {
        application.close().await;
        tracing::info!("Closed {}", application.id());
    }
    Ok(ExitCode::SUCCESS)
}

async fn start(builder: wasmboot_core::application::Builder) -> Option<Application> {
    let application = builder
        .start()
        .await
        .inspect_err(|error| logging::report(error.problems()))
        .ok()?;
    if application.exit_code() != 0 {
        application.close().await;
        return None;
    }
    Some(application)
}
