//! Builds or installs each peer, once for a run, below the target folder.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::support::{WASMBOOT, repository, tools};

pub fn folder() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("peers");
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("the benchmark needs {:?}: {error}", command.get_program()));
    let [text, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed:\n{text}{errors}");
    text.into_owned()
}

pub fn sources(application: &str) -> PathBuf {
    repository().join("tests/peers/wasmboot").join(application)
}

pub static PACKAGE: LazyLock<PathBuf> = LazyLock::new(|| {
    let package = folder().join("bench.wapp");
    run(Command::new(WASMBOOT)
        .arg("package")
        .arg(sources(""))
        .arg("-o")
        .arg(&package));
    package
});

/// Builds an application, and returns the path of one bean's component.
pub fn component(application: &str, bean: &str) -> PathBuf {
    let report = run(Command::new(WASMBOOT)
        .args(["check", "--format=json"])
        .arg(sources(application)));
    let report: serde_json::Value = report.parse().unwrap();
    let mut beans = report["beans"].as_array().unwrap().iter();
    let found = beans.find(|known| known["name"] == bean).unwrap();
    found["components"][0].as_str().unwrap().into()
}

/// Returns the `java` of `JAVA_HOME`, or else the one on the PATH.
pub fn java() -> Command {
    let home = std::env::var_os("JAVA_HOME").map(|home| Path::new(&home).join("bin/java"));
    let mut java = Command::new(home.unwrap_or("java".into()));
    java.arg("--enable-native-access=ALL-UNNAMED");
    java
}

/// The JVM's arguments. The jar is extracted and has an AOT cache, as Spring Boot's manual advises for production.
pub static SPRING: LazyLock<[String; 3]> = LazyLock::new(|| {
    let version = run(java().arg("--version"));
    let major = version
        .split([' ', '.', '-'])
        .nth(1)
        .and_then(|major| major.parse::<u32>().ok());
    assert!(
        major >= Some(25),
        "the AOT cache needs Java 25 or later in JAVA_HOME, and not {version}"
    );
    eprintln!(
        "Building Spring Boot's application, for {}",
        version.lines().next().unwrap()
    );

    let project = folder().join("spring");
    _ = fs::remove_dir_all(&project);
    run(Command::new("cp")
        .arg("-r")
        .arg(repository().join("tests/peers/spring"))
        .arg(&project));
    run(Command::new("mvn")
        .args(["--batch-mode", "--quiet", "package"])
        .current_dir(&project));
    let extract = ["-Djarmode=tools", "-jar", "target/bench.jar", "extract"];
    run(java().args(extract).current_dir(&project));
    let [jar, cache] = ["bench/bench.jar", "bench.aot"].map(|name| project.join(name).display().to_string());
    run(java()
        .args([
            &format!("-XX:AOTCacheOutput={cache}"),
            "-Dspring.context.exit=onRefresh",
            "-jar",
            &jar,
        ])
        .arg("--spring.datasource.url=jdbc:sqlite::memory:"));
    [format!("-XX:AOTCache={cache}"), "-jar".to_owned(), jar]
});

/// The program inside a package from PyPI, without the Python script that would start it.
pub fn from_pypi(package: &str, module: &str, name: &str) -> PathBuf {
    let python = tools::from_pypi(package).unwrap().join("python");
    let folder = run(Command::new(python).args(["-c", &format!("import {module}; print({module}.__path__[0])")]));
    let program = Path::new(folder.trim()).join(name);
    // wasmtime's package does not mark it as a program.
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    program
}
