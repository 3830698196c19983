//! Runs a language's tools, and installs them once.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::progress::{self, Step};

use crate::write_if_changed;

/// The file in a folder that records what has been completely installed there.
const RECEIPT: &str = "installed";

/// Runs a command. If it fails, its output is printed and `failure` is returned.
pub(super) fn run(
    command: &mut Command,
    description: &str,
    requirements: &str,
    failure: Problem,
) -> Result<(), Problem> {
    tracing::info!("{description}");
    let progress = progress::show(Step::Running { description });
    let output = command.stdin(Stdio::null()).output();
    drop(progress);
    let output = output.map_err(|error| {
        let program = Path::new(command.get_program())
            .file_name()
            .unwrap_or_default()
            .to_string_lossy();
        Problem::error(
            "no-toolchain",
            format!(
                "a bean must be built, and `{program}` cannot be run: {}",
                io_reason(&error)
            ),
        )
        .fix(format!("install {requirements}, or name a built .wasm in `source`"))
    })?;
    if !output.status.success() {
        _ = std::io::stderr().write_all(&[output.stdout, output.stderr].concat());
        return Err(failure);
    }
    Ok(())
}

pub(super) fn cannot_install(what: &str, requirements: &str) -> Problem {
    Problem::error("no-toolchain", format!("{what} cannot be installed")).fix(format!(
        "correct what is printed above; it needs {requirements}, and its registry"
    ))
}

pub(super) fn does_not_compile(shown: &str, tool: &str) -> Problem {
    Problem::error("build-failed", format!("{shown} does not compile"))
        .fix(format!("correct the errors that {tool} printed above"))
}

/// Marks a tool for reinstallation if it cannot even print its version, as after an update of the system's Python.
pub(super) fn invalidate_if_damaged(folder: &Path, program: &Path) {
    let works = || {
        let output = Command::new(program).arg("--version").stdin(Stdio::null()).output();
        output.is_ok_and(|output| output.status.success())
    };
    if folder.join(RECEIPT).exists() && !works() {
        tracing::warn!("{} does not work, so it is installed again", display_path(program));
        _ = std::fs::remove_file(folder.join(RECEIPT));
    }
}

/// Installs into an empty folder, unless the receipt shows a complete installation of `what`.
pub(super) fn install_once(
    folder: &Path,
    what: &str,
    install: impl FnOnce() -> Result<(), Problem>,
) -> Result<(), Problem> {
    let receipt = folder.join(RECEIPT);
    if std::fs::read_to_string(&receipt).is_ok_and(|installed| installed == what) {
        return Ok(());
    }
    _ = std::fs::remove_dir_all(folder);
    write_if_changed(&receipt, "")?;
    install()?;
    write_if_changed(&receipt, what)
}
