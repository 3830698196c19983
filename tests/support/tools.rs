//! Tools from the registries, installed once below the target folder, and the tests that need them.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use libtest_mimic::{Completion, Trial};

use super::output;

/// Returns whether `QUICK` is set, which selects the quick tier.
pub fn is_quick_tier() -> bool {
    std::env::var_os("QUICK").is_some()
}

/// Fails in the quick tier. Whatever looks for a server or an extra tool calls this first.
pub fn require_full_tier() -> Result<(), String> {
    if is_quick_tier() {
        return Err("it is not in the quick tier".to_owned());
    }
    Ok(())
}

/// Makes a test whose error names a tool that the machine lacks. The test is then ignored, and in CI it fails.
pub fn trial(name: &str, test: impl FnOnce() -> Result<(), String> + Send + 'static) -> Trial {
    let is_ci = std::env::var("CI").is_ok_and(|value| value == "true");
    Trial::ignorable_test(name, move || match test() {
        Ok(()) => Ok(Completion::Completed),
        Err(reason) if is_ci && !is_quick_tier() => Err(reason.into()),
        Err(reason) => Ok(Completion::ignored_with(reason)),
    })
}

/// A Cargo target folder that the tests' own projects share, so that the SDK is built once.
pub fn shared_target() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("guests")
}

pub fn on_path(program: &str) -> Result<PathBuf, String> {
    require_full_tier()?;
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .map(|folder| folder.join(program))
        .find(|file| file.is_file())
        .ok_or(format!("it needs `{program}` on the PATH"))
}

/// Installs a package, and returns the folder of its programs.
pub fn from_pypi(package: &str) -> Result<PathBuf, String> {
    Ok(install(
        package,
        "Python 3 with venv",
        &format!("python3 -m venv . && bin/pip install {package}"),
    )?
    .join("bin"))
}

pub fn from_npm(package: &str) -> Result<PathBuf, String> {
    Ok(install(
        package,
        "Node.js with npm",
        &format!("npm install --prefix . {package}"),
    )?
    .join("node_modules/.bin"))
}

fn install(package: &str, needs: &str, script: &str) -> Result<PathBuf, String> {
    static INSTALL_LOCK: Mutex<()> = Mutex::new(());
    require_full_tier()?;
    let _guard = INSTALL_LOCK.lock();
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(package.replace(['/', '@', '='], "_"));
    if !folder.join("installed").exists() {
        std::fs::create_dir_all(&folder).unwrap();
        let (code, _, errors) = output(
            Command::new("sh")
                .args(["-c", &format!("{script} && : > installed")])
                .current_dir(&folder),
        );
        if code != 0 {
            return Err(format!(
                "installing {package} needs {needs} and its registry: {}",
                errors.lines().last().unwrap_or_default()
            ));
        }
    }
    Ok(folder)
}

/// Returns a shell in a mount namespace of its own.
pub fn with_own_mounts(script: &str) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", script]);
    command
}

pub fn can_mount() -> Result<(), String> {
    require_full_tier()?;
    let folder = tempfile::tempdir().unwrap();
    let mounted = with_own_mounts("mount -t tmpfs probe .").current_dir(&folder).output();
    if mounted.is_ok_and(|mounted| mounted.status.success()) {
        Ok(())
    } else {
        Err("it needs `unshare`, and the right to make user namespaces".to_owned())
    }
}
