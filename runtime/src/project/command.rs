//! A definition's own `build` command.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use crate::diagnostics::{Problem, display_path, io_reason};
use crate::files;

/// Folders that tools fill, and that say nothing of whether the sources changed.
const GENERATED: [&str; 4] = ["node_modules", "target", "__pycache__", "venv"];

pub(super) fn build(command: &str, folder: &Path, component: &Path) -> Result<PathBuf, Problem> {
    let shown = display_path(component);
    if component.is_dir() {
        return Err(Problem::error(
            "invalid-value",
            format!("{shown} is a folder, and `build` makes a file"),
        )
        .fix("name the .wasm that the command makes in `source`"));
    }
    let built = modified(component);
    if built.is_some_and(|built| !has_newer_file(component.parent().unwrap_or(folder), built)) {
        return Ok(component.to_owned());
    }
    tracing::info!("Building {shown}: {command}");
    let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
    let mut process = Command::new(shell);
    process
        .args([flag, command])
        .current_dir(files::or_current(folder))
        .stdin(Stdio::null())
        .stdout(super::to_stderr());
    let failed = |why: String| Problem::error("build-failed", format!("the `build` command for {shown} {why}"));
    match process.status() {
        Err(error) => {
            Err(failed(format!("cannot start: {}", io_reason(&error))).fix(format!("put `{shell}` on the PATH")))
        }
        Ok(status) if !status.success() => Err(failed(format!("failed ({status})")).fix("mend what it printed above")),
        Ok(_) if !component.exists() => {
            Err(failed("did not make that file".to_owned()).fix("have it write the file that `source` names"))
        }
        Ok(_) => Ok(component.to_owned()),
    }
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().ok()?.modified().ok()
}

/// Other components do not count, or two that are built into one folder would keep each other stale.
fn has_newer_file(folder: &Path, than: SystemTime) -> bool {
    files::list(folder)
        .unwrap_or_default()
        .iter()
        .any(|path| match path.is_dir() {
            true => {
                !path.is_symlink() && !GENERATED.iter().any(|name| path.ends_with(name)) && has_newer_file(path, than)
            }
            false => {
                path.extension().is_none_or(|ending| ending != "wasm") && modified(path).is_some_and(|time| time > than)
            }
        })
}
