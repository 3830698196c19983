//! Finds a compiler for `wasm32-wasip2`: the installed one, else through rustup, else from Debian's packages.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, io};

use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::environment::boolean;
use wasmboot_config::files::cache_folder;

pub(super) const TARGET: &str = "wasm32-wasip2";

const INSTALL_VARIABLE: &str = "WASMBOOT_INSTALL_TOOLCHAIN";
const DEBIAN_SCRIPT: &str = include_str!("debian-toolchain.sh");

/// Why one way of installing the target has failed.
#[derive(Debug, thiserror::Error)]
enum InstallError {
    #[error("it cannot be run: {}", io_reason(.0))]
    NoRustup(io::Error),
    #[error("{0}")]
    RustupFailed(String),
    #[error("it does not manage the compiler that Cargo uses")]
    UnmanagedCompiler,
    #[error("there is no cache folder; set WASMBOOT_CACHE_DIR")]
    NoCacheFolder,
    #[error("this is not Debian")]
    NotDebian,
    #[error("bash cannot be run: {}", io_reason(.0))]
    NoBash(io::Error),
    #[error("assembling a compiler failed, for the reason printed above")]
    ScriptFailed,
    #[error("it left no compiler behind")]
    NoCompiler,
}

/// Returns the compiler to use in place of Cargo's default, if that one lacks the target. `folder` is where Cargo will
/// run, since a `rust-toolchain.toml` there chooses the default.
pub(super) fn find_rustc(folder: &Path) -> Result<Option<PathBuf>, Problem> {
    if has_target(&default_rustc(), folder) {
        return Ok(None);
    }
    let home = cache_folder().and_then(|cache| std::path::absolute(cache.join("toolchain")).ok());
    if let Some(rustc) = home.as_ref().and_then(|home| assembled_rustc(home, folder)) {
        return Ok(Some(rustc));
    }
    let problem = Problem::error(
        "no-toolchain",
        format!("a bean must be built, and no compiler here has the target {TARGET}"),
    )
    .fix(format!(
        "install it, usually with `rustup target add {TARGET}`; or name a built .wasm in `source`"
    ));
    if std::env::var(INSTALL_VARIABLE).is_ok_and(|value| boolean(&value) == Ok(false)) {
        return Err(problem.note(format!("{INSTALL_VARIABLE} forbids installing it")));
    }
    tracing::info!(
        "The Rust target {TARGET} is missing, so rustup is asked to add it ({INSTALL_VARIABLE}=false forbids this)"
    );
    let Err(rustup_error) = add_with_rustup(folder) else {
        return Ok(None);
    };
    let assemble = || {
        let home = home.ok_or(InstallError::NoCacheFolder)?;
        assemble_from_debian(&home)?;
        assembled_rustc(&home, folder).ok_or(InstallError::NoCompiler)
    };
    assemble().map(Some).map_err(|debian_error| {
        problem
            .note(format!("rustup: {rustup_error}"))
            .note(format!("Debian's packages: {debian_error}"))
    })
}

/// Returns the compiler that was assembled in `home`. One that is damaged or has been moved is marked for assembling again.
fn assembled_rustc(home: &Path, folder: &Path) -> Option<PathBuf> {
    let ready = home.join("ready");
    if !ready.exists() {
        return None;
    }
    let rustc = home.join("bin/rustc");
    if !has_target(&rustc, folder) {
        _ = fs::remove_file(ready);
        return None;
    }
    Some(rustc)
}

fn default_rustc() -> PathBuf {
    std::env::var_os("RUSTC").unwrap_or("rustc".into()).into()
}

fn has_target(rustc: &Path, folder: &Path) -> bool {
    let output = Command::new(rustc)
        .current_dir(folder)
        .args(["--print", "target-libdir", "--target", TARGET])
        .output();
    let libraries = output
        .ok()
        .and_then(|output| fs::read_dir(String::from_utf8(output.stdout).ok()?.trim()).ok());
    libraries
        .into_iter()
        .flatten()
        .flatten()
        .any(|entry| entry.file_name().as_encoded_bytes().starts_with(b"libstd-"))
}

fn add_with_rustup(folder: &Path) -> Result<(), InstallError> {
    let output = Command::new("rustup")
        .current_dir(folder)
        .args(["target", "add", TARGET])
        .stdin(Stdio::null())
        .output();
    let output = output.map_err(InstallError::NoRustup)?;
    if has_target(&default_rustc(), folder) {
        return Ok(());
    }
    let errors = String::from_utf8_lossy(&output.stderr);
    match errors.lines().find_map(|line| line.strip_prefix("error: ")) {
        Some(message) => Err(InstallError::RustupFailed(message.to_owned())),
        None => Err(InstallError::UnmanagedCompiler),
    }
}

fn assemble_from_debian(home: &Path) -> Result<(), InstallError> {
    if !Path::new("/etc/debian_version").exists() {
        return Err(InstallError::NotDebian);
    }
    tracing::info!(
        "rustup could not, so a compiler is assembled from Debian's packages in {}. This takes a minute or two, once",
        display_path(home)
    );
    let mut script = Command::new("bash");
    script
        .args(["-c", DEBIAN_SCRIPT, "debian-toolchain"])
        .arg(home)
        .stdin(Stdio::null())
        .stdout(super::to_stderr());
    match script.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(_) => Err(InstallError::ScriptFailed),
        Err(error) => Err(InstallError::NoBash(error)),
    }
}
