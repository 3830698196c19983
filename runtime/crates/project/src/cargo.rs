//! Builds Cargo projects for `wasm32-wasip2`, with one run of Cargo for each workspace.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use indexmap::IndexMap;
use serde::Deserialize;

use super::toolchain::{self, TARGET};
use super::{sdk, stamp, wit};
use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::files;

/// What `cargo metadata` says.
#[derive(Deserialize)]
struct Workspace {
    workspace_root: PathBuf,
    target_directory: PathBuf,
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    id: String,
    name: String,
    manifest_path: PathBuf,
}

/// A `compiler-artifact` line of `cargo build`.
#[derive(Deserialize)]
struct Artifact {
    package_id: String,
    manifest_path: PathBuf,
    filenames: Vec<PathBuf>,
}

struct Project<'a> {
    /// As the manifest names it.
    written: &'a Path,
    folder: PathBuf,
    id: String,
}

pub(super) fn is_package(folder: &Path) -> bool {
    // One that does not parse counts too, so that Cargo gets to say what is wrong with it.
    let manifest = fs::read_to_string(folder.join("Cargo.toml"));
    manifest.is_ok_and(|text| {
        text.parse::<toml::Table>()
            .map_or(true, |table| table.contains_key("package"))
    })
}

/// Each project's component.
pub(super) fn build<'a>(projects: &[&'a Path]) -> HashMap<&'a Path, Result<PathBuf, Problem>> {
    let mut components = HashMap::new();
    let mut stale: IndexMap<PathBuf, (Workspace, Vec<Project<'a>>)> = IndexMap::new();
    for &written in projects {
        let folder = files::identity(written).unwrap_or_else(|| written.to_owned());
        if let Err(problem) = sdk::refresh_for(&folder) {
            components.insert(written, Err(problem));
            continue;
        }
        match stamp::fresh_component(&folder).ok_or_else(|| check_wit(&folder).and_then(|()| locate(written, &folder)))
        {
            Ok(component) => drop(components.insert(written, Ok(component))),
            Err(Ok((workspace, id))) => {
                let entry = stale.entry(workspace.workspace_root.clone());
                entry
                    .or_insert((workspace, Vec::new()))
                    .1
                    .push(Project { written, folder, id });
            }
            Err(Err(problem)) => drop(components.insert(written, Err(problem))),
        }
    }
    for (root, (workspace, projects)) in stale {
        let began = SystemTime::now();
        let built = run_build(&workspace, &projects);
        for project in &projects {
            let component = built
                .as_ref()
                .map_err(Problem::clone)
                .and_then(|(artifacts, has_succeeded)| {
                    let component = component_of(project, artifacts, *has_succeeded)?;
                    if let Some(inputs) = inputs(&root, &component, artifacts).filter(|_| *has_succeeded) {
                        stamp::record(&project.folder, &component, inputs, began);
                    }
                    Ok(component)
                });
            components.insert(project.written, component);
        }
    }
    components
}

/// The SDK would report a mistake too, but for each bean, and only once its macros have been compiled.
fn check_wit(project: &Path) -> Result<(), Problem> {
    let source = fs::read_to_string(project.join("src/lib.rs")).unwrap_or_default();
    let has_bindings = source.lines().any(|line| line.starts_with("bindings!()"));
    let folder = wasmboot_wit::folder_of(project).filter(|_| has_bindings);
    folder.map_or(Ok(()), |folder| wit::parse(&folder).map(drop))
}

fn cargo(folder: &Path) -> Command {
    let mut command = Command::new("cargo");
    command.current_dir(folder).stdin(Stdio::null());
    command
}

fn cannot_run(error: &io::Error) -> Problem {
    Problem::error(
        "no-toolchain",
        format!("a bean must be built, and `cargo` cannot be run: {}", io_reason(error)),
    )
    .fix("install Rust, or name a built .wasm in `source`")
}

/// The project's workspace, and its package's id there.
fn locate(written: &Path, folder: &Path) -> Result<(Workspace, String), Problem> {
    let output = cargo(folder)
        .args(["metadata", "--no-deps", "--format-version=1"])
        .output()
        .map_err(|error| cannot_run(&error))?;
    let workspace: Workspace = serde_json::from_slice(&output.stdout).map_err(|_| {
        let report = String::from_utf8_lossy(&output.stderr);
        let lacks_member = report.contains("workspace member") && report.contains("failed to read");
        Problem::error(
            "build-failed",
            format!("Cargo cannot read the project in {}", display_path(written)),
        )
        .note(report.trim())
        .fix(match lacks_member {
            true => "take the bean that is gone out of `members` in the workspace's Cargo.toml",
            false if report.contains("Cargo.toml") => "mend the Cargo.toml that is named above",
            false => "see to what Cargo reports above",
        })
    })?;
    let is_here =
        |package: &&Package| package.manifest_path.parent().and_then(files::identity).as_deref() == Some(folder);
    let package = workspace.packages.iter().find(is_here).ok_or_else(|| {
        Problem::error(
            "not-a-project",
            format!("{} is a workspace, not a package", display_path(written)),
        )
        .fix("name the folder of one of its members")
    })?;
    let id = package.id.clone();
    Ok((workspace, id))
}

/// Workspaces may share a target folder. Cargo then takes what another has built of a package of the same name for this
/// one's, and calls it fresh. So each name's latest owner is noted there, and what another has built is removed.
fn take_over(workspace: &Workspace, mut clean: Command) -> io::Result<()> {
    let owners = workspace.target_directory.join(TARGET).join("wasmboot-owners");
    clean.args(["clean", "--release", "--target", TARGET]);
    let (mut taken, mut is_anothers) = (Vec::new(), false);
    for package in &workspace.packages {
        let (note, own) = (
            owners.join(&package.name),
            package.manifest_path.as_os_str().as_encoded_bytes(),
        );
        match fs::read(&note) {
            Ok(owner) if owner == own => continue,
            Ok(_) => {
                clean.args(["--package", &package.id]);
                is_anothers = true;
            }
            Err(_) => {}
        }
        taken.push((note, own));
    }
    if is_anothers {
        let output = clean.output()?;
        if !output.status.success() {
            return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim()));
        }
    }
    fs::create_dir_all(&owners)?;
    taken.into_iter().try_for_each(|(note, own)| fs::write(note, own))
}

/// What was built, and whether all of it was. The compiler's own messages go to standard error.
fn run_build(workspace: &Workspace, projects: &[Project<'_>]) -> Result<(Vec<Artifact>, bool), Problem> {
    let rustc = toolchain::find_rustc(&workspace.workspace_root)?;
    let [clean, mut command] = [(); 2].map(|()| {
        let mut command = cargo(&workspace.workspace_root);
        command.envs(rustc.iter().map(|rustc| ("RUSTC", rustc)));
        command
    });
    take_over(workspace, clean).map_err(|error| {
        let folder = display_path(&workspace.target_directory);
        Problem::error(
            "build-failed",
            format!(
                "Cargo's target folder {folder} cannot be prepared: {}",
                io_reason(&error)
            ),
        )
        .fix("see to that folder, or name another in CARGO_TARGET_DIR")
    })?;
    let names: Vec<String> = projects.iter().map(|project| display_path(project.written)).collect();
    tracing::info!("Building {} for {TARGET}", names.join(", "));
    command.args([
        "build",
        "--release",
        "--keep-going",
        "--target",
        TARGET,
        "--message-format=json-render-diagnostics",
    ]);
    command.args(projects.iter().flat_map(|project| ["--package", &project.id]));
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| cannot_run(&error))?;
    let lines = output.stdout.split(|byte| *byte == b'\n');
    Ok((
        lines.filter_map(|line| serde_json::from_slice(line).ok()).collect(),
        output.status.success(),
    ))
}

fn component_of(project: &Project<'_>, artifacts: &[Artifact], has_succeeded: bool) -> Result<PathBuf, Problem> {
    let own = artifacts
        .iter()
        .filter(|artifact| artifact.package_id == project.id)
        .flat_map(|artifact| &artifact.filenames);
    let components: Vec<_> = own
        .filter(|path| path.extension().is_some_and(|ending| ending == "wasm"))
        .collect();
    let failed = |why: &str, fix: &str| {
        Err(Problem::error("build-failed", format!("{} {why}", display_path(project.written))).fix(fix))
    };
    match components.as_slice() {
        [component] => Ok((*component).clone()),
        [] if !has_succeeded => failed("does not compile", "mend the errors that Cargo printed above"),
        [] => failed(
            "builds no component",
            "add to its Cargo.toml:\n[lib]\ncrate-type = [\"cdylib\"]",
        ),
        _ => failed(
            "builds several components",
            "keep one library or one binary in each project",
        ),
    }
}

/// The sources that Cargo lists beside the component, and the files that steer Cargo itself.
fn inputs(root: &Path, component: &Path, artifacts: &[Artifact]) -> Option<Vec<PathBuf>> {
    let rule = fs::read_to_string(component.with_extension("d")).ok()?;
    let sources = rule.lines().next()?.split_once(": ")?.1.replace("\\ ", "\0");
    let mut inputs: Vec<PathBuf> = sources
        .split_whitespace()
        .map(|path| root.join(path.replace('\0', " ")))
        .collect();
    // A build script may depend on a whole folder, whose own time does not show an edit inside it.
    if inputs.iter().any(|path| !path.is_file()) {
        return None;
    }
    let local = artifacts
        .iter()
        .filter(|artifact| artifact.package_id.starts_with("path+"));
    inputs.extend(local.flat_map(|artifact| {
        [
            artifact.manifest_path.clone(),
            artifact.manifest_path.with_file_name("build.rs"),
        ]
    }));
    inputs.extend(["Cargo.toml", "Cargo.lock", "rust-toolchain.toml"].map(|name| root.join(name)));
    inputs.extend(root.ancestors().map(|folder| folder.join(".cargo/config.toml")));
    Some(inputs)
}
