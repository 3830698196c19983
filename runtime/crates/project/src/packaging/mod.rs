//! `wasmboot package`: an application as one file, as an executable, as an image, and as Kubernetes objects.

mod gathering;
mod image;
mod kubernetes;
mod layout;
mod system;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use indexmap::IndexMap;
pub(super) use layout::read_layout;
pub use system::own_program;

use wasmboot_config::diagnostics::{Error, Problem, Problems, Severity, is_secret_key};
use wasmboot_config::files::package::{self, COMPILED, Entries, INDEX, Package, is_package};
use wasmboot_config::files::{self, unreadable, unwritable};
use wasmboot_core::application::{Builder, Report, Settings};
use wasmboot_core::context::lock;
use wasmboot_core::logging;
use wasmboot_core::plan::{SourceBuilder, SourceRequest};
use wasmboot_sandbox::{Binary, precompile};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Package,
    Executable,
    Image,
    Kubernetes,
}

pub struct Order {
    pub form: Form,
    pub output: Option<PathBuf>,
    /// The image's name.
    pub tag: Option<String>,
}

/// What is known of the application that is being packaged.
struct Subject {
    /// Fit for a file, an image and a Kubernetes object.
    name: String,
    settings: Settings,
    report: Report,
    /// The properties of the command line, for a container's.
    arguments: Vec<String>,
    /// The variables for what has shaped it here, and is not written down.
    supplied: BTreeSet<String>,
}

/// Notes what a check builds, since extensions may add beans that no manifest names.
struct Recording(Arc<dyn SourceBuilder>, Mutex<IndexMap<SourceRequest, PathBuf>>);

impl SourceBuilder for Recording {
    fn is_project(&self, folder: &Path) -> bool {
        self.0.is_project(folder)
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        let built = self.0.build(requests);
        lock(&self.1).extend(
            requests
                .iter()
                .zip(&built)
                .filter_map(|(request, path)| Some(((*request).clone(), path.clone().ok()?))),
        );
        built
    }

    fn is_own(&self, request: &SourceRequest, component: &Path) -> bool {
        self.0.is_own(request, component)
    }
}

/// A DNS label that begins with a letter.
fn plain_name(name: &str) -> String {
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

/// `builder` begins the application anew each time. Gives what it has written.
pub async fn make(builder: impl Fn() -> Result<Builder, Error>, order: Order) -> Result<PathBuf, Error> {
    let begin = || {
        let mut builder = builder()?.property("logging.structured.format.console", "text");
        // The working folder's configuration is external.
        if !is_package(&builder.inputs.manifest) {
            builder.inputs.working_folder = builder.inputs.manifest_folder().to_owned();
        }
        Ok::<_, Error>(builder)
    };
    let mut checked = begin()?;
    let recording = Arc::new(Recording(checked.source_builder.clone(), Mutex::default()));
    checked.source_builder = recording.clone();
    let (mut report, builder) = (checked.check().await, begin()?);
    // Those are for the place where it runs to supply.
    let mut problems = Problems::default();
    let (unresolved, others): (Vec<_>, Vec<_>) = std::mem::take(&mut report.problems)
        .into_iter()
        .partition(|problem| problem.code == "unresolved-placeholder");
    problems.extend(others);
    if order.form == Form::Kubernetes {
        problems.extend(unresolved.into_iter().map(for_the_secret));
    }
    if problems.has_errors() {
        return Err(Error::new(problems, &logging::secrets()));
    }
    let making = tokio::task::spawn_blocking(move || {
        let written = write(builder, report, &lock(&recording.1), &order, &mut problems);
        match problems.keep(written).filter(|_| !problems.has_errors()) {
            Some(path) => {
                logging::report(&problems);
                Ok(path)
            }
            None => Err(Error::new(problems, &logging::secrets())),
        }
    });
    making
        .await
        .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

fn for_the_secret(unresolved: Problem) -> Problem {
    unresolved
        .with_severity(Severity::Warning)
        .note("the objects are made as if this were not set; for a database or Redis, set the variable to any such URL here")
        .fix("put it in the application's Secret")
}

fn write(
    mut builder: Builder,
    report: Report,
    built: &IndexMap<SourceRequest, PathBuf>,
    order: &Order,
    problems: &mut Problems,
) -> Result<PathBuf, Problem> {
    let given = builder.inputs.manifest.clone();
    builder.open_package()?;
    let (contents, settings) = builder.contents();
    let name = plain_name(&settings.app.name);
    let subject = Subject {
        supplied: supplied(&builder),
        arguments: arguments(&builder, order.form, problems),
        name,
        settings,
        report,
    };
    let ending = match order.form {
        Form::Package => ".wapp",
        Form::Executable => "",
        Form::Image => "-image.tar",
        Form::Kubernetes => "-kubernetes.yaml",
    };
    let output = order
        .output
        .clone()
        .unwrap_or_else(|| format!("{}{ending}", subject.name).into());
    let is_an_input = |path: &PathBuf| files::identity(path).is_some_and(|own| Some(own) == files::identity(&output));
    if contents.read.iter().chain([&given]).any(is_an_input) || (output.is_dir() && order.form != Form::Image) {
        let problem = Problem::error(
            "unwritable",
            format!(
                "the output {} is a folder, or is itself being packaged",
                wasmboot_config::diagnostics::display_path(&output)
            ),
        );
        return Err(problem.fix("name another file with -o"));
    }
    let tag = image::tag(order.tag.as_deref().unwrap_or(&subject.name))?;
    if order.form == Form::Image {
        layout::check(&tag, &output)?;
    }
    if order.form == Form::Kubernetes {
        let text = kubernetes::objects(&subject, &tag)?;
        return files::write_whole(&output, 0o666, |file| file.write_all(text.as_bytes())).map(|()| output);
    }

    let mut entries = match is_package(&given) {
        true => entries_of(&Package::open(&given)?)?,
        false => gathering::gather(&builder, contents, built, &subject.settings, &output, problems)?,
    };
    if order.form != Form::Package {
        add_machine_code(&mut entries)?;
    }
    let archive = package::pack(&entries).map_err(|error| unwritable(&output, &error))?;
    let program = || {
        own_program()
            .and_then(std::fs::read)
            .map_err(|error| unreadable(Path::new("wasmboot"), &error))
    };
    match order.form {
        Form::Executable => program().and_then(|program| {
            files::write_whole(&output, 0o777, |file| {
                file.write_all(&program).and_then(|()| file.write_all(&archive))
            })
        }),
        Form::Image => image::write(&subject, &tag, &[program()?, archive].concat(), &output),
        _ => files::write_whole(&output, 0o666, |file| file.write_all(&archive)),
    }
    .map(|()| output)
}

fn is_secret((key, value): &(String, String)) -> bool {
    is_secret_key(key) || logging::secrets().mask(value) != **value
}

fn supplied(builder: &Builder) -> BTreeSet<String> {
    let secrets = builder.inputs.arguments.iter().filter(|property| is_secret(property));
    let variables = builder.inputs.variables.iter().map(|(name, _)| name.clone());
    let deciding = variables.filter(|name| {
        ["APP_DATASOURCE", "APP_REDIS_", "APP_PROFILES_", "MANAGEMENT_TOKEN"]
            .iter()
            .any(|start| name.starts_with(start))
    });
    secrets
        .map(|(key, _)| key.replace(['-', ']'], "").replace(['.', '['], "_").to_uppercase())
        .chain(deciding)
        .collect()
}

fn arguments(builder: &Builder, form: Form, problems: &mut Problems) -> Vec<String> {
    let given = builder
        .inputs
        .arguments
        .iter()
        .filter(|(key, _)| !key.starts_with("app.package."));
    let (left, kept): (Vec<_>, Vec<_>) =
        given.partition(|property| is_secret(property) || [Form::Package, Form::Executable].contains(&form));
    for (key, _) in left {
        problems.push(
            Problem::warning("not-packaged", format!("--{key} is not stored")).fix(match form {
                Form::Kubernetes => "put it in the application's Secret, under the key that the objects name",
                _ => "set it where the application runs",
            }),
        );
    }
    kept.into_iter()
        .map(|(key, value)| format!("--{key}={value}"))
        .collect()
}

/// Machine code is trusted only from the program's own file, so none is taken over.
fn entries_of(package: &Package) -> Result<Entries, Problem> {
    let read = |name: &String| {
        if name.ends_with('/') {
            Ok(Vec::new())
        } else {
            files::read(&package.folder.join(name), gathering::MOST_MIB)
        }
    };
    package
        .entries
        .iter()
        .filter(|name| !Path::new(name).starts_with(COMPILED))
        .map(|name| Ok((name.clone(), read(name)?)))
        .collect()
}

fn add_machine_code(entries: &mut Entries) -> Result<(), Problem> {
    let mut compiled = Entries::new();
    for (name, bytes) in entries.iter().filter(|(name, _)| *name != INDEX) {
        // A .wasm among the static files may be anything.
        if let Some(binary) = bytes
            .starts_with(b"\0asm")
            .then(|| Binary::new(Path::new(name), bytes.clone()).ok())
            .flatten()
            && let std::collections::btree_map::Entry::Vacant(place) =
                compiled.entry(format!("{COMPILED}/{}", binary.digest))
        {
            tracing::info!("Compiling {}", name.trim_start_matches("files/"));
            place.insert(precompile(&binary)?);
        }
    }
    entries.extend(compiled);
    Ok(())
}
