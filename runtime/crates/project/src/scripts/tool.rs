//! Runs a language's tools, with a sign of progress.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::project::write;
use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::progress::{self, Step};

/// The file in a folder that says what has been installed there whole.
const RECEIPT: &str = "installed";

/// Runs a command. If it fails, its own output is printed, and `failure` is the problem.
pub(super) fn run(command: &mut Command, doing: &str, needs: &str, failure: Problem) -> Result<(), Problem> {
    tracing::info!("{doing}");
    let progress = progress::show(Step::Running { description: doing });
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
        .fix(format!("install {needs}, or name a built .wasm in `source`"))
    })?;
    if !output.status.success() {
        _ = std::io::stderr().write_all(&[output.stdout, output.stderr].concat());
        return Err(failure);
    }
    Ok(())
}

pub(super) fn cannot_install(what: &str, needs: &str) -> Problem {
    Problem::error("no-toolchain", format!("{what} cannot be installed")).fix(format!(
        "mend what is printed above; it needs {needs}, and its registry"
    ))
}

pub(super) fn does_not_compile(shown: &str, tool: &str) -> Problem {
    Problem::error("build-failed", format!("{shown} does not compile"))
        .fix(format!("mend the errors that {tool} printed above"))
}

/// Has a tool installed again if it cannot even tell its version, as after an update of the system's Python.
pub(super) fn forget_if_damaged(folder: &Path, program: &Path) {
    let works = || {
        let output = Command::new(program).arg("--version").stdin(Stdio::null()).output();
        output.is_ok_and(|output| output.status.success())
    };
    if folder.join(RECEIPT).exists() && !works() {
        tracing::warn!("{} does not work, so it is installed again", display_path(program));
        _ = std::fs::remove_file(folder.join(RECEIPT));
    }
}

/// Installs into an empty folder, unless exactly this has been installed there whole.
pub(super) fn install_once(
    folder: &Path,
    what: &str,
    install: impl FnOnce() -> Result<(), Problem>,
) -> Result<(), Problem> {
    let receipt = folder.join(RECEIPT);
    if std::fs::read_to_string(&receipt).is_ok_and(|known| known == what) {
        return Ok(());
    }
    _ = std::fs::remove_dir_all(folder);
    write(&receipt, "")
        .and_then(|()| install())
        .and_then(|()| write(&receipt, what))
}
