//! `wasmboot package` and `wasmboot push`.

use std::path::PathBuf;
use std::process::ExitCode;

use wasmboot_actuator::ManagementSettings;
use wasmboot_config::diagnostics::{Error, display_path};
use wasmboot_config::policy::Policy;
use wasmboot_core::application::Settings;
use wasmboot_project::packaging::{self, FeatureSettings, Format, ManagementInfo, PackageOptions};
use wasmboot_project::registry;
use wasmboot_web::{ServerSettings, path_prefix};

use super::{Shared, error, print};
use wasmboot_tenants::TenantsSettings;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  wasmboot package -o shop.wapp\n  wasmboot package --image --app.profiles.active=prod\n  \
    wasmboot package --kubernetes --tag registry.example.com/shop:1.2.0"
)]
pub(super) struct Package {
    /// The manifest, its folder, or a package [default: app.toml]
    manifest: Option<PathBuf>,
    /// Where to write [default: the application's name, with an ending]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write a program that needs no wasmboot, with the beans compiled
    #[arg(long, group = "form")]
    executable: bool,
    /// Write an OCI image of that program: an archive if the output ends in .tar, and else a folder
    #[arg(long, group = "form", group = "container")]
    image: bool,
    /// Write the Kubernetes objects that run that image
    #[arg(long, group = "form", group = "container")]
    kubernetes: bool,
    /// The image's name [default: the application's, with :latest]
    #[arg(long, requires = "container", value_name = "NAME")]
    tag: Option<String>,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  wasmboot push shop.wapp oci://registry.example.com/shop:1.2.0")]
pub(super) struct Push {
    /// A component, a package or an image
    file: PathBuf,
    /// Where to, such as oci://registry.example.com/shop:1.2.0
    reference: String,
}

pub(super) async fn package(arguments: Package, shared: &Shared) -> Result<ExitCode, Error> {
    let format = if arguments.executable {
        Format::Executable
    } else if arguments.image {
        Format::Image
    } else if arguments.kubernetes {
        Format::Kubernetes
    } else {
        Format::Package
    };
    let options = PackageOptions {
        format,
        output: arguments.output,
        tag: arguments.tag,
    };
    let new_builder = || shared.builder(arguments.manifest.clone());
    let written = packaging::package(new_builder, feature_settings, options).await?;
    print(&format!("{}\n", display_path(&written)))?;
    Ok(ExitCode::SUCCESS)
}

fn feature_settings(settings: &Settings) -> FeatureSettings {
    let management = settings.get::<ManagementSettings>();
    let base_path = path_prefix(&management.endpoints.web.base_path, "").unwrap_or_default();
    let template = settings.get::<TenantsSettings>().template.as_ref();
    FeatureSettings {
        server_port: *settings.get::<ServerSettings>().port,
        management: ManagementInfo {
            port: management.server.port.as_deref().copied(),
            is_loopback_only: management.server.address.is_some_and(|address| address.0.is_loopback()),
            has_token: management.token.is_some(),
            exposes_health: management.exposes_health(),
            exposes_configuration: management.exposes_sensitive_endpoints(),
            health_path: format!("{base_path}/health"),
            health_timeout: management.health.timeout.0,
        },
        tenant_template: template.map(|template| template.resolve(Policy::process())),
    }
}

pub(super) fn push(arguments: &Push) -> Result<ExitCode, Error> {
    let pinned = registry::push(&arguments.file, &arguments.reference).map_err(error)?;
    print(&format!("{pinned}\n"))?;
    Ok(ExitCode::SUCCESS)
}
