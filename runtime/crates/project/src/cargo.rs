//! Builds Cargo projects for `wasm32-wasip2`, with one run of Cargo for each workspace.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use indexmap::IndexMap;
use serde::Deserialize;
use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::policy::Policy;

use super::toolchain::{self, TARGET};
use super::{sdk, stamp, wit};

/// The output of `cargo metadata`.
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
    /// The path as the manifest names it.
    source: &'a Path,
    folder: PathBuf,
    id: String,
}

/// The outcome of one `cargo build`.
struct Build {
    artifacts: Vec<Artifact>,
    has_succeeded: bool,
}

pub(super) fn is_package(folder: &Path) -> bool {
    // A manifest that does not parse counts too, so that Cargo reports what is wrong with it.
    let manifest = fs::read_to_string(folder.join("Cargo.toml"));
    manifest.is_ok_and(|text| {
        text.parse::<toml::Table>()
            .map_or(true, |table| table.contains_key("package"))
    })
}

/// Builds the projects that are stale, and returns each project's component.
pub(super) fn build<'a>(sources: &[&'a Path]) -> HashMap<&'a Path, Result<PathBuf, Problem>> {
    let mut components = HashMap::new();
    let mut stale: IndexMap<PathBuf, (Workspace, Vec<Project<'a>>)> = IndexMap::new();
    for &source in sources {
        let folder = Policy::process()
            .canonicalize(source)
            .unwrap_or_else(|| source.to_owned());
        if let Err(problem) = sdk::refresh_for(&folder) {
            components.insert(source, Err(problem));
            continue;
        }
        if let Some(component) = stamp::fresh_component(&folder) {
            components.insert(source, Ok(component));
            continue;
        }
        match check_wit(&folder).and_then(|()| locate(source, &folder)) {
            Ok((workspace, id)) => {
                let root = workspace.workspace_root.clone();
                let (_, projects) = stale.entry(root).or_insert((workspace, Vec::new()));
                projects.push(Project { source, folder, id });
            }
            Err(problem) => {
                components.insert(source, Err(problem));
            }
        }
    }
    for (root, (workspace, projects)) in stale {
        let started = SystemTime::now();
        let build = run_build(&workspace, &projects);
        for project in &projects {
            let component = build.as_ref().map_err(Problem::clone).and_then(|build| {
                let component = component_of(project, build)?;
                if build.has_succeeded
                    && let Some(inputs) = inputs(&root, &component, &build.artifacts)
                {
                    stamp::record(&project.folder, &component, inputs, started);
                }
                Ok(component)
            });
            components.insert(project.source, component);
        }
    }
    components
}

/// The SDK would report a mistake too, but for each bean, and only once its macros have been compiled.
fn check_wit(project: &Path) -> Result<(), Problem> {
    let source = fs::read_to_string(project.join("src/lib.rs")).unwrap_or_default();
    let has_bindings = source.lines().any(|line| line.starts_with("bindings!()"));
    if has_bindings && let Some(folder) = wasmboot_wit::folder_of(project) {
        wit::parse(&folder)?;
    }
    Ok(())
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

/// Returns the project's workspace, and its package's id there.
fn locate(source: &Path, folder: &Path) -> Result<(Workspace, String), Problem> {
    let output = cargo(folder)
        .args(["metadata", "--no-deps", "--format-version=1"])
        .output()
        .map_err(|error| cannot_run(&error))?;
    let workspace: Workspace = serde_json::from_slice(&output.stdout).map_err(|_| {
        let report = String::from_utf8_lossy(&output.stderr);
        let fix = if report.contains("workspace member") && report.contains("failed to read") {
            "take the bean that is gone out of `members` in the workspace's Cargo.toml"
        } else if report.contains("Cargo.toml") {
            "correct the Cargo.toml that is named above"
        } else {
            "correct what Cargo reports above"
        };
        let message = format!("Cargo cannot read the project in {}", display_path(source));
        Problem::error("build-failed", message).note(report.trim()).fix(fix)
    })?;
    let is_here = |package: &&Package| {
        package
            .manifest_path
            .parent()
            .and_then(|path| Policy::process().canonicalize(path))
            .as_deref()
            == Some(folder)
    };
    let package = workspace.packages.iter().find(is_here).ok_or_else(|| {
        Problem::error(
            "not-a-project",
            format!("{} is a workspace, not a package", display_path(source)),
        )
        .fix("name the folder of one of its members")
    })?;
    let id = package.id.clone();
    Ok((workspace, id))
}

/// Workspaces may share a target folder. Cargo then mistakes another workspace's build of a package with the same name for
/// this one's, and considers it fresh. So the latest owner of each name is recorded there, and another owner's build is
/// removed with the `clean` command.
fn claim_target_folder(workspace: &Workspace, mut clean: Command) -> io::Result<()> {
    let owners = workspace.target_directory.join(TARGET).join("wasmboot-owners");
    clean.args(["clean", "--release", "--target", TARGET]);
    let mut claims = Vec::new();
    let mut must_clean = false;
    for package in &workspace.packages {
        let owner_file = owners.join(&package.name);
        let manifest_path = package.manifest_path.as_os_str().as_encoded_bytes();
        match fs::read(&owner_file) {
            Ok(owner) if owner == manifest_path => continue,
            Ok(_) => {
                clean.args(["--package", &package.id]);
                must_clean = true;
            }
            Err(_) => {}
        }
        claims.push((owner_file, manifest_path));
    }
    if must_clean {
        let output = clean.output()?;
        if !output.status.success() {
            return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim()));
        }
    }
    fs::create_dir_all(&owners)?;
    for (owner_file, manifest_path) in claims {
        fs::write(owner_file, manifest_path)?;
    }
    Ok(())
}

/// Runs `cargo build`. The compiler's own messages go to standard error.
fn run_build(workspace: &Workspace, projects: &[Project<'_>]) -> Result<Build, Problem> {
    let rustc = toolchain::find_rustc(&workspace.workspace_root)?;
    let cargo_with_rustc = || {
        let mut command = cargo(&workspace.workspace_root);
        if let Some(rustc) = &rustc {
            command.env("RUSTC", rustc);
        }
        command
    };
    claim_target_folder(workspace, cargo_with_rustc()).map_err(|error| {
        let folder = display_path(&workspace.target_directory);
        Problem::error(
            "build-failed",
            format!(
                "Cargo's target folder {folder} cannot be prepared: {}",
                io_reason(&error)
            ),
        )
        .fix("check that folder's permissions, or name another in CARGO_TARGET_DIR")
    })?;
    let names: Vec<String> = projects.iter().map(|project| display_path(project.source)).collect();
    tracing::info!("Building {} for {TARGET}", names.join(", "));
    let mut command = cargo_with_rustc();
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
    Ok(Build {
        artifacts: lines.filter_map(|line| serde_json::from_slice(line).ok()).collect(),
        has_succeeded: output.status.success(),
    })
}

fn component_of(project: &Project<'_>, build: &Build) -> Result<PathBuf, Problem> {
    let outputs = build
        .artifacts
        .iter()
        .filter(|artifact| artifact.package_id == project.id)
        .flat_map(|artifact| &artifact.filenames);
    let components: Vec<_> = outputs
        .filter(|path| path.extension().is_some_and(|extension| extension == "wasm"))
        .collect();
    let failed = |why: &str, fix: &str| {
        Err(Problem::error("build-failed", format!("{} {why}", display_path(project.source))).fix(fix))
    };
    match components.as_slice() {
        [component] => Ok((*component).clone()),
        [] if !build.has_succeeded => failed("does not compile", "correct the errors that Cargo printed above"),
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

/// Returns the sources in Cargo's dependency file for the component, and the files that configure Cargo itself.
fn inputs(root: &Path, component: &Path, artifacts: &[Artifact]) -> Option<Vec<PathBuf>> {
    let rule = fs::read_to_string(component.with_extension("d")).ok()?;
    let sources = rule.lines().next()?.split_once(": ")?.1.replace("\\ ", "\0");
    let mut inputs: Vec<PathBuf> = sources
        .split_whitespace()
        .map(|path| root.join(path.replace('\0', " ")))
        .collect();
    // A build script may depend on a whole folder, whose modification time does not show an edit inside it.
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
