//! `wasmboot package` and `wasmboot push`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::{Shared, error, print};
use crate::project::packaging::{self, Form, Order};
use crate::project::registry;
use wasmboot_config::diagnostics::{Error, display_path};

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
    let Package {
        manifest,
        output,
        executable,
        image,
        kubernetes,
        tag,
    } = arguments;
    let forms = [
        (executable, Form::Executable),
        (image, Form::Image),
        (kubernetes, Form::Kubernetes),
    ];
    let form = forms
        .into_iter()
        .find(|(is_chosen, _)| *is_chosen)
        .map_or(Form::Package, |(_, form)| form);
    let written = packaging::make(|| shared.builder(manifest.clone()), Order { form, output, tag }).await?;
    print(&format!("{}\n", display_path(&written))).map(|()| ExitCode::SUCCESS)
}

pub(super) fn push(arguments: &Push) -> Result<ExitCode, Error> {
    let pinned = registry::push(&arguments.file, &arguments.reference).map_err(error)?;
    print(&format!("{pinned}\n")).map(|()| ExitCode::SUCCESS)
}
