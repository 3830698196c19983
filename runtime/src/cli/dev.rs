//! `wasmboot dev`: runs an application, and reloads it whenever a file changes.
//!
//! The listening sockets and the sessions are kept outside the application, so a reload closes no connection.

use std::process::ExitCode;
use std::sync::Arc;

use tokio::task::JoinSet;
use wasmboot_actuator::PersistentManagementPort;
use wasmboot_config::diagnostics::{Error, display_path};
use wasmboot_config::files::user_folder;
use wasmboot_config::policy::Policy;
use wasmboot_core::application::{Application, Builder};
use wasmboot_core::logging;
use wasmboot_project::Projects;
use wasmboot_project::watch::Watcher;
use wasmboot_web::PersistentPort;

use super::run::Arguments;
use super::{Shared, manifest_of};

/// The next application starts next to the one that is serving, and takes over only once it is ready.
pub(super) async fn run(arguments: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let manifest = manifest_of(arguments.manifest)?;
    let projects = Arc::new(Projects::new(&manifest));
    let mut watcher = Watcher::new(&projects);
    let mut serving = None::<Application>;
    let mut closing = JoinSet::new();
    let port = Arc::<PersistentPort>::default();
    let management_port = Arc::<PersistentManagementPort>::default();
    loop {
        let baseline = watcher.baseline().await;
        let mut builder = shared.builder_of(manifest.clone()).arguments(&arguments.arguments);
        builder.source_builder = projects.clone();

        builder.inputs.user_settings = user_folder("XDG_CONFIG_HOME", ".config");
        let mut builder = builder.service(port.clone()).service(management_port.clone());
        if serving.is_some() {
            builder = builder.property("app.banner-mode", "off");
        }
        let started = start(builder).await;
        let (read, written) = started.as_ref().map(Application::files).unwrap_or_default();
        watcher.update(&projects, read, written);
        match started {
            Some(started) => {
                port.swap().await;
                if let Some(previous) = serving.replace(started) {
                    Policy::process().spawn_in(&mut closing, async move { previous.close().await });
                }
                tracing::info!("Watching for changes");
            }
            None if serving.is_some() => tracing::warn!("The last good version goes on serving. Watching for changes"),
            None => tracing::warn!("Nothing is running. Watching for changes"),
        }
        tokio::select! {
            biased;
            () = shared.interrupt.requested() => break,
            changed = watcher.wait_for_change(baseline) => tracing::info!("Reloading, since {} has changed", display_path(&changed)),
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

async fn start(builder: Builder) -> Option<Application> {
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
