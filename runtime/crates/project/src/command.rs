//! Runs the `build` command of a bean's definition, if its component is stale.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::files;

use super::source_files;

pub(super) fn build(command: &str, folder: &Path, component: &Path) -> Result<PathBuf, Problem> {
    let shown = display_path(component);
    if component.is_dir() {
        return Err(Problem::error(
            "invalid-value",
            format!("{shown} is a folder, and `build` makes a file"),
        )
        .fix("name the .wasm that the command makes in `source`"));
    }
    // Other components do not count, or two that are built into one folder would keep each other stale.
    let sources = source_files::list(component.parent().unwrap_or(folder), &|path| {
        path.extension().is_some_and(|extension| extension == "wasm")
    });
    let before = source_files::state(component);
    if before.is_some_and(|(built, _)| sources.iter().all(|(_, (time, _))| *time <= built)) {
        return Ok(component.to_owned());
    }
    tracing::info!("Building {shown}: {command}");
    let mut process = Command::new("sh");
    process
        .args(["-c", command])
        .current_dir(files::or_current(folder))
        .stdin(Stdio::null())
        .stdout(super::to_stderr());
    let failed = |reason: String| Problem::error("build-failed", format!("the `build` command for {shown} {reason}"));
    match process.status() {
        Err(error) => Err(failed(format!("cannot start: {}", io_reason(&error))).fix("put `sh` on the PATH")),
        Ok(status) if !status.success() => {
            // A partial output would count as fresh the next time.
            if source_files::state(component) != before {
                _ = std::fs::remove_file(component);
            }
            Err(failed(format!("failed ({status})")).fix("correct what the command printed above"))
        }
        Ok(_) if !component.exists() => {
            Err(failed("did not make that file".to_owned()).fix("have it write the file that `source` names"))
        }
        Ok(_) => Ok(component.to_owned()),
    }
}
