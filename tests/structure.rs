//! What the crates may depend on, and what their packages must contain.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::support::{repository, succeed};

crate::trials![
    the_lower_crates_use_no_database_server_or_command_line_library,
    web_and_data_do_not_depend_on_each_other,
    each_published_crate_contains_the_licences,
    the_project_crate_contains_the_sdk,
];

/// Libraries that belong to one feature or to the command. hyper is not one, because `wasi:http` needs its client.
const FEATURE_LIBRARIES: [&str; 19] = [
    // Databases
    "libsqlite3-sys",
    "postgres-protocol",
    "redis",
    "rusqlite",
    "sqlx",
    "tokio-postgres",
    // Servers
    "actix-web",
    "axum",
    "multer",
    "prometheus",
    "tower-http",
    "tungstenite",
    "warp",
    // The command line
    "clap",
    "clap_builder",
    "console",
    "indicatif",
    "libtest-mimic",
    "oci-client",
];

fn cargo(arguments: &[&str]) -> String {
    succeed(Command::new(env!("CARGO")).args(arguments).current_dir(repository()))
}

/// Returns the names of a crate's direct and indirect dependencies, without those of its tests.
fn dependencies(package: &str) -> BTreeSet<String> {
    let tree = cargo(&[
        "tree",
        "--locked",
        "--all-features",
        "--edges=normal,build",
        "--prefix=none",
        "--package",
        package,
    ]);
    let names = tree.lines().filter_map(|line| line.split(' ').next());
    let names: BTreeSet<String> = names.map(str::to_owned).collect();
    // Every crate that is checked uses serde, so this fails if the output was not understood.
    assert!(names.contains("serde"), "{tree}");
    names
}

fn the_lower_crates_use_no_database_server_or_command_line_library() {
    for package in ["wasmboot-config", "wasmboot-sandbox", "wasmboot-core"] {
        let dependencies = dependencies(package);
        for library in FEATURE_LIBRARIES {
            assert!(
                !dependencies.contains(library),
                "{package} depends on {library}; `cargo tree --package {package} --invert {library}` shows how"
            );
        }
    }
}

fn web_and_data_do_not_depend_on_each_other() {
    for (package, other) in [("wasmboot-web", "wasmboot-data"), ("wasmboot-data", "wasmboot-web")] {
        assert!(!dependencies(package).contains(other), "{package} depends on {other}");
    }
}

#[track_caller]
fn assert_packaged<'a>(package: &str, files: impl IntoIterator<Item = &'a str>) {
    let list = cargo(&["package", "--list", "--allow-dirty", "--package", package]);
    for file in files {
        assert!(
            list.lines().any(|line| line == file),
            "{file} is not in the package of {package}:\n{list}"
        );
    }
}

/// `cargo package` takes only the files in a crate's folder, so each crate has links to the licences.
fn each_published_crate_contains_the_licences() {
    let metadata: Value = cargo(&["metadata", "--no-deps", "--format-version=1"]).parse().unwrap();
    let packages = metadata["packages"].as_array().unwrap().iter();
    // Cargo shows `publish = false` as an empty list of registries.
    let published: Vec<&str> = packages
        .filter(|package| package["publish"].is_null())
        .map(|package| package["name"].as_str().unwrap())
        .collect();
    assert!(published.contains(&"wasmboot-core"), "{published:?}");
    for package in published {
        assert_packaged(package, ["LICENSE-APACHE", "LICENSE-MIT"]);
    }
    assert_packaged("wasmboot", ["README.md"]);
}

fn files_below(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_below(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The command embeds the SDK's source, which the crate reaches through links.
fn the_project_crate_contains_the_sdk() {
    let sources = ["guest-sdk/src", "guest-sdk/macros/src"]
        .map(|folder| files_below(&repository().join(folder)))
        .concat();
    let sources = sources
        .iter()
        .map(|path| path.strip_prefix(repository()).unwrap().to_str().unwrap());
    let manifests = ["guest-sdk/Cargo.toml.in", "guest-sdk/macros/Cargo.toml.in"];
    assert_packaged("wasmboot-project", sources.chain(manifests));
}
