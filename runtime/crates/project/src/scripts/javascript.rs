//! Builds JavaScript and TypeScript beans with jco.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::policy::Policy;

use super::{Compiler, Job, tool};
use crate::{source_files, write_if_changed};

pub(super) const TOOL: &str = "@bytecodealliance/jco@1.42.0";
const REQUIREMENTS: &str = "Node.js 20 or later with npm";

pub(super) const COMPILER: Compiler = Compiler {
    folder: "jco",
    program: "node_modules/.bin/jco",
    install,
    compile,
};

fn package(folder: &Path) -> Option<Value> {
    let file = Policy::process().read_text(&folder.join("package.json")).ok()?;
    serde_json::from_str(&file.text).ok()
}

pub(super) fn main_of(folder: &Path) -> Option<PathBuf> {
    package(folder)?["main"].as_str().map(PathBuf::from)
}

fn npm_install(folder: &Path) -> Command {
    let mut npm = Command::new("npm");
    npm.args(["install", "--no-audit", "--no-fund", "--prefix", "."])
        .current_dir(folder);
    npm
}

fn install(job: &Job<'_>) -> Result<(), Problem> {
    tool::install_once(&job.tools, TOOL, || {
        tool::run(
            npm_install(&job.tools).arg(TOOL),
            &format!("Installing {TOOL} in .wasmboot, once"),
            REQUIREMENTS,
            tool::cannot_install(TOOL, REQUIREMENTS),
        )
    })?;
    let receipt = job.work.join("dependencies");
    let package_files_state = || {
        let states = ["package.json", "package-lock.json"].map(|name| source_files::state(&job.folder.join(name)));
        format!("{states:?}")
    };
    let is_current = job.folder.join("node_modules").is_dir()
        && std::fs::read_to_string(&receipt).is_ok_and(|installed| installed == package_files_state());
    // A package.json that does not parse counts too, so that npm reports what is wrong with it.
    let has_dependencies = package(job.folder).map_or(job.folder.join("package.json").exists(), |package| {
        package["dependencies"].as_object().is_some_and(|all| !all.is_empty())
    });
    if has_dependencies && !is_current {
        let what = format!("the dependencies of {}", job.shown);
        tool::run(
            &mut npm_install(job.folder),
            &format!("Installing {what}"),
            REQUIREMENTS,
            tool::cannot_install(&what, REQUIREMENTS),
        )?;
        write_if_changed(&receipt, package_files_state())?;
    }
    Ok(())
}

fn compile(job: &Job<'_>, world: &str, component: &Path) -> Result<(), Problem> {
    let mut jco = Command::new(&job.program);
    jco.current_dir(job.folder)
        .arg("componentize")
        .arg(job.entry)
        .args(["--bundle", "--world-name", world]);
    jco.arg("--wit").arg(job.work.join("wit")).arg("--out").arg(component);
    tool::run(
        &mut jco,
        &format!("Building {} with jco", job.shown),
        REQUIREMENTS,
        tool::does_not_compile(&job.shown, "jco"),
    )
}
