//! Beans that are built from Cargo projects, and how their compiler is found.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::{App, assert_contains, guests, output};

crate::trials![
    a_project_is_built_only_when_it_is_stale,
    projects_of_one_name_can_share_a_target_folder,
    a_project_without_a_component_is_explained,
    a_missing_compiler_is_explained
];

fn project(program: &str) -> App {
    // This also waits until the compiler is installed.
    guests::guest("owner");
    let app = App::new("[beans.job]\nsource = 'my job'\n");
    app.write(
        "my job/Cargo.toml",
        "[package]\nname = 'job'\nedition = '2024'\n[workspace]\n",
    );
    app.write("my job/src/main.rs", program);
    app
}

fn run(app: &App) -> Command {
    let mut command = app.command(&["run"]);
    command.env("CARGO_TARGET_DIR", app.path("target"));
    command
}

fn a_project_is_built_only_when_it_is_stale() {
    let app = project("mod word; fn main() { println!(\"{}\", word::WORD) }");
    for word in ["first", "second"] {
        app.write(
            "my job/src/word.rs",
            format!("pub const WORD: &str = \"the {word} word\";"),
        );
        let (code, _, log) = output(&mut run(&app));
        assert!(
            code == 0 && log.contains("Building my job") && log.contains(&format!("the {word} word")),
            "{log}"
        );
        // With no PATH, no compiler could even be found.
        let (code, _, log) = output(run(&app).env("PATH", ""));
        assert!(
            code == 0 && !log.contains("Building") && log.contains(&format!("the {word} word")),
            "{log}"
        );
    }
    app.write("my job/src/word.rs", "pub const WORD: &str = 7;");
    let (code, _, log) = output(&mut run(&app));
    assert_eq!(code, 1);
    assert_contains(&log, "mismatched types");
    assert_contains(&log, "error[build-failed]: my job does not compile\n --> app.toml:2:10");
}

fn projects_of_one_name_can_share_a_target_folder() {
    let apps =
        ["first", "second"].map(|word| (word, project(&format!("fn main() {{ println!(\"the {word} word\") }}"))));
    for (word, app) in apps.iter().cycle().take(3) {
        let (code, _, log) = output(run(app).env("CARGO_TARGET_DIR", apps[0].1.path("target")));
        assert!(code == 0 && log.contains(&format!("the {word} word")), "{log}");
    }
}

fn a_project_without_a_component_is_explained() {
    let app = project("");
    std::fs::rename(app.path("my job/src/main.rs"), app.path("my job/src/lib.rs")).unwrap();
    assert_contains(&output(&mut run(&app)).2, "crate-type = [\"cdylib\"]");
    app.write("my job/Cargo.toml", "[package");
    assert_contains(&output(&mut run(&app)).2, "Cargo cannot read the project in my job");
    assert_contains(&output(run(&app).env("PATH", "")).2, "`cargo` cannot be run");
}

/// The machine has Cargo, a rustc without the target, a rustup that fails, and nothing else.
fn a_missing_compiler_is_explained() {
    let app = project("fn main() {}");
    for (tool, script) in [
        ("cargo", format!("exec '{}' \"$@\"", env!("CARGO"))),
        ("rustc", "echo nowhere".into()),
        ("rustup", "echo 'error: no network' >&2".into()),
    ] {
        app.write(&format!("bin/{tool}"), format!("#!/bin/sh\n{script}\n"));
        std::fs::set_permissions(app.path(&format!("bin/{tool}")), std::fs::Permissions::from_mode(0o755)).unwrap();
    }
    // This marks a toolchain as installed, though its files are gone.
    app.write("cache/toolchain/ready", "");
    let mut command = run(&app);
    command
        .env("PATH", app.path("bin"))
        .env("WASMBOOT_CACHE_DIR", "cache")
        .env_remove("RUSTC");
    let (code, _, log) = output(command.env("WASMBOOT_INSTALL_TOOLCHAIN", "true"));
    assert_eq!(code, 1);
    for part in [
        "rustup is asked to add it",
        "error[no-toolchain]",
        "rustup: no network",
        "Debian's packages: ",
    ] {
        assert_contains(&log, part);
    }
    let (_, _, log) = output(command.env("WASMBOOT_INSTALL_TOOLCHAIN", "no"));
    assert!(
        log.contains("WASMBOOT_INSTALL_TOOLCHAIN forbids") && !log.contains("rustup is asked"),
        "{log}"
    );
}
