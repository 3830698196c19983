//! `wasmboot package`: writes an application as one file, as an executable, as an image, or as Kubernetes objects.
//!
//! The contents are found by loading the application once for each profile that its files name.

mod collect;
mod image;
mod kubernetes;
mod layout;
mod system;

use std::collections::BTreeSet;
use std::collections::btree_map::Entry;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::Mutex;
use wasmboot_config::diagnostics::{Error, Problem, Problems, Severity, display_path, is_secret_key};
use wasmboot_config::files::package::{self, COMPILED, Entries, INDEX, Package, is_package};
use wasmboot_config::files::{self, unreadable, unwritable};
use wasmboot_config::policy::Policy;
use wasmboot_core::application::{Builder, Report, Settings};
use wasmboot_core::logging;
use wasmboot_core::plan::{SourceBuilder, SourceRequest};
use wasmboot_sandbox::{Binary, precompile};

pub(crate) use layout::read_layout;
pub use system::current_executable;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Package,
    Executable,
    Image,
    Kubernetes,
}

impl Format {
    /// Returns what follows the application's name in the default output path.
    fn file_suffix(self) -> &'static str {
        match self {
            Self::Package => ".wapp",
            Self::Executable => "",
            Self::Image => "-image.tar",
            Self::Kubernetes => "-kubernetes.yaml",
        }
    }
}

pub struct PackageOptions {
    pub format: Format,
    pub output: Option<PathBuf>,
    /// The image's name.
    pub tag: Option<String>,
}

/// What packaging needs to know of the settings of features. The caller reads them, so that this crate depends on none.
pub struct FeatureSettings {
    /// `server.port`.
    pub server_port: u16,
    pub management: ManagementInfo,
    /// `tenants.template`.
    pub tenant_template: Option<PathBuf>,
}

/// How the management endpoints are exposed.
pub struct ManagementInfo {
    /// `management.server.port`.
    pub port: Option<u16>,
    /// Whether `management.server.address` is set to a loopback address.
    pub is_loopback_only: bool,
    pub has_token: bool,
    pub exposes_health: bool,
    /// Whether an exposed endpoint shows the application's configuration.
    pub exposes_configuration: bool,
    pub health_path: String,
    pub health_timeout: Duration,
}

/// What is known of the application that is being packaged.
struct PackagedApplication {
    /// A name that is valid for a file, an image and a Kubernetes object.
    name: String,
    settings: Settings,
    features: FeatureSettings,
    report: Report,
    /// The properties from the command line, which become the container's arguments.
    arguments: Vec<String>,
    /// The variables that must be set where it runs, since their values were used here but are not stored.
    required_variables: BTreeSet<String>,
}

impl PackagedApplication {
    /// Returns the configured port, if the application has a server.
    fn server_port(&self) -> Option<u16> {
        (self.report.web != "none").then_some(self.features.server_port)
    }
}

/// Records what a check builds, since extensions may add beans that no manifest names.
struct RecordingBuilder {
    inner: Arc<dyn SourceBuilder>,
    built: Mutex<IndexMap<SourceRequest, PathBuf>>,
}

impl SourceBuilder for RecordingBuilder {
    fn is_project(&self, folder: &Path) -> bool {
        self.inner.is_project(folder)
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        let results = self.inner.build(requests);
        for (&request, result) in requests.iter().zip(&results) {
            if let Ok(component) = result {
                self.built.lock().insert(request.clone(), component.clone());
            }
        }
        results
    }

    fn is_own(&self, request: &SourceRequest, component: &Path) -> bool {
        self.inner.is_own(request, component)
    }
}

/// Converts a name to a DNS label that begins with a letter.
fn dns_label(name: &str) -> String {
    let name = name.to_ascii_lowercase();
    let words = name
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty());
    let name = Vec::from_iter(words).join("-");
    let name = if name.starts_with(|c: char| c.is_ascii_alphabetic()) {
        name
    } else {
        format!("app-{name}")
    };
    name[..name.len().min(50)].trim_end_matches('-').to_owned()
}

/// Checks and packages an application, and returns the path that it wrote. `new_builder` is called twice, since the check
/// consumes a builder.
pub async fn package(
    new_builder: impl Fn() -> Result<Builder, Error>,
    read_features: fn(&Settings) -> FeatureSettings,
    options: PackageOptions,
) -> Result<PathBuf, Error> {
    let new_builder = || {
        let mut builder = new_builder()?.property("logging.structured.format.console", "text");
        // The configuration in the working folder is external, and must not affect the package.
        if !is_package(&builder.inputs.manifest) {
            builder.inputs.working_folder = builder.inputs.manifest_folder().to_owned();
        }
        Ok::<_, Error>(builder)
    };
    let mut checked = new_builder()?;
    let recording = Arc::new(RecordingBuilder {
        inner: checked.source_builder.clone(),
        built: Mutex::default(),
    });
    checked.source_builder = recording.clone();
    let mut report = checked.check().await;
    let builder = new_builder()?;

    // Unresolved placeholders are not errors here, since their values are supplied where the application runs.
    let (unresolved, others): (Vec<_>, Vec<_>) = std::mem::take(&mut report.problems)
        .into_iter()
        .partition(|problem| problem.code == "unresolved-placeholder");
    let mut problems = Problems::default();
    problems.extend(others);
    if options.format == Format::Kubernetes {
        problems.extend(unresolved.into_iter().map(as_secret_warning));
    }
    if problems.has_errors() {
        return Err(Error::new(problems, &Policy::process().secrets));
    }

    let write_and_report = move || {
        let built = std::mem::take(&mut *recording.built.lock());
        let written = write(builder, report, &built, read_features, &options, &mut problems);
        match problems.capture(written) {
            Some(path) if !problems.has_errors() => {
                logging::report(&problems);
                Ok(path)
            }
            _ => Err(Error::new(problems, &Policy::process().secrets)),
        }
    };
    Policy::process().run_blocking(write_and_report).await
}

fn as_secret_warning(unresolved: Problem) -> Problem {
    unresolved
        .with_severity(Severity::Warning)
        .note("the objects are made as if this were not set; for a database or Redis, set the variable to any such URL here")
        .fix("put it in the application's Secret")
}

fn write(
    mut builder: Builder,
    report: Report,
    built: &IndexMap<SourceRequest, PathBuf>,
    read_features: fn(&Settings) -> FeatureSettings,
    options: &PackageOptions,
    problems: &mut Problems,
) -> Result<PathBuf, Problem> {
    let format = options.format;
    let input = builder.inputs.manifest.clone();
    builder.open_package()?;
    let (contents, settings) = builder.contents();
    let application = PackagedApplication {
        name: dns_label(&settings.app.name),
        features: read_features(&settings),
        required_variables: required_variables(&builder),
        arguments: container_arguments(&builder, format, problems),
        settings,
        report,
    };
    let output = match &options.output {
        Some(output) => output.clone(),
        None => format!("{}{}", application.name, format.file_suffix()).into(),
    };
    let is_output = |path: &PathBuf| {
        Policy::process()
            .canonicalize(path)
            .is_some_and(|path| Some(path) == Policy::process().canonicalize(&output))
    };
    if contents.read.iter().chain([&input]).any(is_output) || (output.is_dir() && format != Format::Image) {
        let message = format!(
            "the output {} is a folder, or is itself being packaged",
            display_path(&output)
        );
        return Err(Problem::error("unwritable", message).fix("name another file with -o"));
    }
    let tag = image::tag(options.tag.as_deref().unwrap_or(&application.name))?;
    if format == Format::Image {
        layout::check_output(&tag, &output)?;
    }
    if format == Format::Kubernetes {
        let text = kubernetes::objects(&application, &tag)?;
        files::write_atomically(&output, 0o666, |file| file.write_all(text.as_bytes()))?;
        return Ok(output);
    }

    let mut entries = if is_package(&input) {
        read_entries(&Package::open(&input)?)?
    } else {
        collect::collect_entries(&builder, contents, built, &application, &output, problems)?
    };
    if format != Format::Package {
        add_machine_code(&mut entries)?;
    }
    let archive = package::pack(&entries).map_err(|error| unwritable(&output, &error))?;
    match format {
        Format::Executable => {
            let executable = executable_with(&archive)?;
            files::write_atomically(&output, 0o777, |file| file.write_all(&executable))?;
        }
        Format::Image => image::write(&application, &tag, &executable_with(&archive)?, &output)?,
        Format::Package | Format::Kubernetes => {
            files::write_atomically(&output, 0o666, |file| file.write_all(&archive))?
        }
    }
    Ok(output)
}

/// Returns this program's own file with a package appended.
fn executable_with(archive: &[u8]) -> Result<Vec<u8>, Problem> {
    let mut executable = current_executable()
        .and_then(std::fs::read)
        .map_err(|error| unreadable(Path::new("wasmboot"), &error))?;
    executable.extend_from_slice(archive);
    Ok(executable)
}

fn is_secret((key, value): &(String, String)) -> bool {
    is_secret_key(key) || Policy::process().secrets.mask(value) != **value
}

/// Returns the variables for the secrets on the command line, and those variables of this process that decide what the
/// Kubernetes objects look like.
fn required_variables(builder: &Builder) -> BTreeSet<String> {
    const DECISIVE_PREFIXES: [&str; 4] = ["APP_DATASOURCE", "APP_REDIS_", "APP_PROFILES_", "MANAGEMENT_TOKEN"];
    let mut names = BTreeSet::new();
    for (key, _) in builder.inputs.arguments.iter().filter(|property| is_secret(property)) {
        names.insert(key.replace(['-', ']'], "").replace(['.', '['], "_").to_uppercase());
    }
    for (name, _) in &builder.inputs.variables {
        if DECISIVE_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) {
            names.insert(name.clone());
        }
    }
    names
}

/// Returns the command line's properties that a container is started with, and warns of those that are not stored.
fn container_arguments(builder: &Builder, format: Format, problems: &mut Problems) -> Vec<String> {
    let has_container = matches!(format, Format::Image | Format::Kubernetes);
    let mut arguments = Vec::new();
    for property @ (key, value) in &builder.inputs.arguments {
        if key.starts_with("app.package.") {
            continue;
        }
        if has_container && !is_secret(property) {
            arguments.push(format!("--{key}={value}"));
            continue;
        }
        let fix = match format {
            Format::Kubernetes => "put it in the application's Secret, under the key that the objects name",
            _ => "set it where the application runs",
        };
        problems.push(Problem::warning("not-packaged", format!("--{key} is not stored")).fix(fix));
    }
    arguments
}

/// Reads an existing package without its machine code, which is trusted only when it comes from this program's own file.
fn read_entries(package: &Package) -> Result<Entries, Problem> {
    let mut entries = Entries::new();
    for name in package
        .entries
        .iter()
        .filter(|name| !Path::new(name).starts_with(COMPILED))
    {
        let bytes = if name.ends_with('/') {
            Vec::new()
        } else {
            Policy::process().read(&package.folder.join(name), collect::MAX_FILE_MIB)?
        };
        entries.insert(name.clone(), bytes);
    }
    Ok(entries)
}

fn add_machine_code(entries: &mut Entries) -> Result<(), Problem> {
    let mut compiled = Entries::new();
    for (name, bytes) in entries.iter() {
        if name == INDEX || !bytes.starts_with(b"\0asm") {
            continue;
        }
        // A .wasm among the static files need not be a component.
        let Ok(binary) = Binary::new(Path::new(name), bytes.clone()) else {
            continue;
        };
        if let Entry::Vacant(entry) = compiled.entry(format!("{COMPILED}/{}", binary.digest)) {
            tracing::info!("Compiling {}", name.trim_start_matches("files/"));
            entry.insert(precompile(&binary)?);
        }
    }
    entries.extend(compiled);
    Ok(())
}
