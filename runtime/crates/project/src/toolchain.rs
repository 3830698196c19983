//! Finds a compiler for `wasm32-wasip2`: the installed one, else through rustup, else from Debian's packages.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::environment::boolean;
use wasmboot_config::files::cache_folder;

pub(super) const TARGET: &str = "wasm32-wasip2";

const SWITCH: &str = "WASMBOOT_INSTALL_TOOLCHAIN";
const DEBIAN_SCRIPT: &str = include_str!("debian-toolchain.sh");

/// The compiler to use in place of Cargo's own, if that one cannot do it. `folder` is where Cargo
/// will run, since a `rust-toolchain.toml` there decides which one its own is.
pub(super) fn find_rustc(folder: &Path) -> Result<Option<PathBuf>, Problem> {
    if has_target(&usual_rustc(), folder) {
        return Ok(None);
    }
    let home = cache_folder().and_then(|cache| std::path::absolute(cache.join("toolchain")).ok());
    let assembled = |home: &PathBuf| {
        let (ready, rustc) = (home.join("ready"), home.join("bin/rustc"));
        // One that is damaged, or has been moved, is assembled again.
        if ready.exists() && !has_target(&rustc, folder) {
            _ = fs::remove_file(ready);
            return None;
        }
        ready.exists().then_some(rustc)
    };
    if let Some(rustc) = home.as_ref().and_then(assembled) {
        return Ok(Some(rustc));
    }
    let problem = Problem::error(
        "no-toolchain",
        format!("a bean must be built, and no compiler here has the target {TARGET}"),
    )
    .fix(format!(
        "install it, usually with `rustup target add {TARGET}`; or name a built .wasm in `source`"
    ));
    if std::env::var(SWITCH).is_ok_and(|value| boolean(&value) == Ok(false)) {
        return Err(problem.note(format!("{SWITCH} forbids installing it")));
    }
    tracing::info!("The Rust target {TARGET} is missing, so rustup is asked to add it ({SWITCH}=false forbids this)");
    let why_not_rustup = match add_with_rustup(folder) {
        Ok(()) => return Ok(None),
        Err(reason) => reason,
    };
    let assembling = home
        .ok_or("there is no cache folder; set WASMBOOT_CACHE_DIR".to_owned())
        .and_then(|home| {
            assemble_from_debian(&home)?;
            assembled(&home).ok_or("it left no compiler behind".to_owned())
        });
    assembling.map(Some).map_err(|why_not_debian| {
        problem
            .note(format!("rustup: {why_not_rustup}"))
            .note(format!("Debian's packages: {why_not_debian}"))
    })
}

fn usual_rustc() -> PathBuf {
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

fn add_with_rustup(folder: &Path) -> Result<(), String> {
    let output = Command::new("rustup")
        .current_dir(folder)
        .args(["target", "add", TARGET])
        .stdin(Stdio::null())
        .output();
    let output = output.map_err(|error| format!("it cannot be run: {}", io_reason(&error)))?;
    if has_target(&usual_rustc(), folder) {
        return Ok(());
    }
    let errors = String::from_utf8_lossy(&output.stderr);
    let first = errors.lines().find_map(|line| line.strip_prefix("error: "));
    Err(first
        .unwrap_or("it does not manage the compiler that Cargo uses")
        .to_owned())
}

fn assemble_from_debian(home: &Path) -> Result<(), String> {
    if !Path::new("/etc/debian_version").exists() {
        return Err("this is not Debian".to_owned());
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
        Ok(_) => Err("assembling a compiler failed, for the reason printed above".to_owned()),
        Err(error) => Err(format!("bash cannot be run: {}", io_reason(&error))),
    }
}
