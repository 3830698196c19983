//! Runs each folder in `cases/*/` as a test. CONTRIBUTING.md says what a folder may hold.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use libtest_mimic::Trial;
use regex_lite::Regex;
use wit_component::{ComponentEncoder, StringEncoding};
use wit_parser::{LiftLowerAbi, ManglingAndAbi, Resolve};

use crate::support::{Database, WASMBOOT, behind_pgbouncer, copy_folder, guests, on_both, output, repository};

const TRANSCRIPT: &str = "transcript.txt";

/// The output that differs from run to run, and its replacement.
static REDACTIONS: LazyLock<Vec<(Regex, &str)>> = LazyLock::new(|| {
    let redactions = [
        (r"(?m)^\d{4}-\S+Z ", ""),
        (r#""timestamp":"[^"]+""#, r#""timestamp":"…""#),
        (r"(?m)^.*Compiled .* in [\d.]+ s.*\n", ""),
        (r"PID \d+", "PID …"),
        (r"(in|took) \d+\.\d+ ?(m?s)", "$1 … $2"),
        // A backtrace and the location of a panic depend on the compiler.
        (r"(?m)^ *(= )?at \S.*\n|^ERROR \S+ +at \S.*\n", ""),
        (r"(?m)^.*(thread '.*panicked at|RUST_BACKTRACE).*\n", ""),
        (concat!("wasmboot ", env!("CARGO_PKG_VERSION")), "wasmboot VERSION"),
        (r"(?m) +$", ""),
    ];
    Vec::from(redactions.map(|(pattern, replacement)| (Regex::new(pattern).unwrap(), replacement)))
});

pub fn trials() -> Vec<Trial> {
    let topics = entries(&repository().join("tests/cases"));
    let cases = topics.iter().flat_map(|topic| entries(topic));
    cases.flat_map(trials_of).collect()
}

/// Returns one test for each database that the case's name asks for.
fn trials_of(case: PathBuf) -> Vec<Trial> {
    let path = case.strip_prefix(repository().join("tests")).unwrap();
    let name = path.to_str().unwrap().replace('/', "::").replace('-', "_");
    let Some((name, databases @ ("both" | "postgres"))) = name.rsplit_once("_on_") else {
        return vec![Trial::test(name, move || {
            run(&case, &Database::Sqlite, true).map_err(Into::into)
        })];
    };
    let runs_on_sqlite = databases == "both";
    let pooled_case = case.clone();
    let [on_sqlite, on_postgres] = on_both(name, move |database| {
        let may_update = !runs_on_sqlite || matches!(database, Database::Sqlite);
        run(&case, database, may_update).unwrap_or_else(|reason| panic!("{reason}"))
    });
    let on_pgbouncer = behind_pgbouncer(name, move |postgres| {
        run(&pooled_case, &Database::Postgres(postgres), false).unwrap_or_else(|reason| panic!("{reason}"))
    });
    if runs_on_sqlite {
        vec![on_sqlite, on_postgres, on_pgbouncer]
    } else {
        vec![on_postgres, on_pgbouncer]
    }
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.sort();
    paths
}

/// Only the run on a case's first database may update the transcript, so that the others must agree with it.
fn run(case: &Path, database: &Database, may_update: bool) -> Result<(), String> {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(case, folder.path());
    make_components(folder.path());

    let expected = fs::read_to_string(case.join(TRANSCRIPT)).unwrap();
    let commands: Vec<&str> = expected.lines().filter_map(|line| line.strip_prefix("$ ")).collect();
    assert!(!commands.is_empty(), "the transcript has no command");
    // The cases in `stored` are never changed, and they record only the exit code of a pipeline's last command.
    let is_frozen = case.parent().unwrap().ends_with("stored");
    let options = if is_frozen { "" } else { "set -o pipefail; " };

    let mut sections = Vec::new();
    for command in commands {
        let output = run_script(&format!("{options}exec 2>&1; {command}"), folder.path(), database);
        sections.push(format!("$ {command}\n{output}"));
    }
    let actual = sections.join("\n");

    if std::env::var_os("UPDATE").is_some() && may_update {
        fs::write(case.join(TRANSCRIPT), &actual).unwrap();
    } else if actual != expected {
        let equal_lines = actual
            .lines()
            .zip(expected.lines())
            .take_while(|(actual, expected)| actual == expected)
            .count();
        return Err(format!(
            "line {} of {TRANSCRIPT} differs; UPDATE=1 accepts this:\n{actual}",
            equal_lines + 1
        ));
    }
    Ok(())
}

/// Returns the script's output, followed by its exit code unless that is zero.
fn run_script(script: &str, folder: &Path, database: &Database) -> String {
    // With a time-out, a command that hangs fails its case and does not block the others.
    let mut shell = Command::new("timeout");
    shell.args(["300", "bash", "--norc", "-c", script]);
    shell.current_dir(folder).env_clear();
    for name in ["HOME", "XDG_CACHE_HOME", "WASMBOOT_CACHE_DIR"] {
        if let Some(value) = std::env::var_os(name) {
            shell.env(name, value);
        }
    }
    let wasmboot_folder = Path::new(WASMBOOT).parent().unwrap();
    shell.env("PATH", format!("{}:/usr/bin:/bin", wasmboot_folder.display()));
    shell.envs(database.variables());

    let (code, mut text, _) = output(&mut shell);
    for (pattern, replacement) in REDACTIONS.iter() {
        text = pattern.replace_all(&text, *replacement).into_owned();
    }
    if code == 0 {
        text
    } else {
        format!("{text}[exit {code}]\n")
    }
}

fn make_components(folder: &Path) {
    for path in entries(folder) {
        if path.is_dir() {
            make_components(&path);
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let component = path.with_extension("wasm");
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("wat") => fs::write(component, wat::parse_str(&text).unwrap()).unwrap(),
            Some("metadata") => {
                let actor = guests::guest("actor+lifecycle").unwrap();
                fs::write(component, with_metadata(actor, &text)).unwrap();
            }
            Some("wit") => make_dummies(&path),
            _ => guests::write_guests(folder, &text),
        }
    }
}

/// Writes a component for each world in a WIT file. All of its functions trap.
pub fn make_dummies(wit: &Path) {
    let mut resolve = Resolve::new();
    resolve.push_file(wit).unwrap();
    for (world, definition) in resolve.worlds.iter() {
        let mut module = wit_component::dummy_module(&resolve, world, ManglingAndAbi::Legacy(LiftLowerAbi::Sync));
        wit_component::embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8).unwrap();
        let component = ComponentEncoder::default().module(&module).unwrap().encode().unwrap();
        fs::write(wit.with_file_name(format!("{}.wasm", definition.name)), component).unwrap();
    }
}

/// Appends a custom section, whose size is two bytes of LEB128.
fn with_metadata(mut component: Vec<u8>, text: &str) -> Vec<u8> {
    let contents = format!("\x08wasmboot{text}");
    component.extend([
        0,
        contents.len() as u8 | 0x80,
        u8::try_from(contents.len() >> 7).unwrap(),
    ]);
    component.extend(contents.bytes());
    component
}
