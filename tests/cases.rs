//! Each folder in `cases/*/` is a test. CONTRIBUTING.md says what it may hold.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use libtest_mimic::Trial;
use regex_lite::Regex;
use wit_component::{ComponentEncoder, StringEncoding};
use wit_parser::{LiftLowerAbi, ManglingAndAbi, Resolve};

use crate::support::{Database, WASMBOOT, behind_pgbouncer, copy_folder, guests, on_both, output, repository};

const TRANSCRIPT: &str = "transcript.txt";

pub fn trials() -> Vec<Trial> {
    let root = repository().join("tests");
    let cases = entries(&root.join("cases"))
        .into_iter()
        .flat_map(|topic| entries(&topic));
    let trial = |case: PathBuf| {
        let name = case
            .strip_prefix(&root)
            .unwrap()
            .to_str()
            .unwrap()
            .replace('/', "::")
            .replace('-', "_");
        let Some((start, databases @ ("both" | "postgres"))) = name.rsplit_once("_on_") else {
            return vec![Trial::test(name, move || {
                run(&case, &Database::Sqlite, true).map_err(Into::into)
            })];
        };
        let is_for_both = databases == "both";
        let pooled = case.clone();
        let [on_sqlite, on_postgres] = on_both(start, move |database| {
            let is_first = !is_for_both || matches!(database, Database::Sqlite);
            run(&case, database, is_first).unwrap_or_else(|reason| panic!("{reason}"))
        });
        let on_pooler = behind_pgbouncer(start, move |postgres| {
            run(&pooled, &Database::Postgres(postgres), false).unwrap_or_else(|reason| panic!("{reason}"))
        });
        let trials = [on_sqlite, on_postgres, on_pooler];
        trials.into_iter().skip(usize::from(!is_for_both)).collect()
    };
    cases.flat_map(trial).collect()
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.sort();
    paths
}

/// What the first database has written, the others must agree with.
fn run(case: &Path, database: &Database, is_first: bool) -> Result<(), String> {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(case, folder.path());
    make_components(folder.path());

    let expected = fs::read_to_string(case.join(TRANSCRIPT)).unwrap();
    let commands: Vec<&str> = expected.lines().filter_map(|line| line.strip_prefix("$ ")).collect();
    assert!(!commands.is_empty(), "the transcript has no command");
    let parts: Vec<String> = commands
        .iter()
        .map(|command| format!("$ {command}\n{}", perform(command, folder.path(), database)))
        .collect();
    let actual = parts.join("\n");
    if std::env::var_os("UPDATE").is_some() && is_first {
        fs::write(case.join(TRANSCRIPT), &actual).unwrap();
    } else if actual != expected {
        let same = actual
            .lines()
            .zip(expected.lines())
            .take_while(|(actual, expected)| actual == expected)
            .count();
        return Err(format!(
            "line {} of {TRANSCRIPT} differs; UPDATE=1 accepts this:\n{actual}",
            same + 1
        ));
    }
    Ok(())
}

fn perform(command: &str, folder: &Path, database: &Database) -> String {
    // A command that hangs fails its case, and does not hold up the others.
    let mut shell = Command::new("timeout");
    shell
        .args(["300", "sh", "-c", &format!("exec 2>&1; {command}")])
        .current_dir(folder)
        .env_clear();
    shell.envs(std::env::vars_os().filter(|(name, _)| {
        ["HOME", "XDG_CACHE_HOME", "WASMBOOT_CACHE_DIR"]
            .map(Some)
            .contains(&name.to_str())
    }));
    shell.env(
        "PATH",
        format!("{}:/usr/bin:/bin", Path::new(WASMBOOT).parent().unwrap().display()),
    );
    shell.envs(database.variables());
    let (code, mut text, _) = output(&mut shell);
    for (pattern, replacement) in [
        (r"(?m)^\d{4}-\S+Z ", ""),
        (r#""timestamp":"[^"]+""#, r#""timestamp":"…""#),
        (r"(?m)^.*Compiled .* in [\d.]+ s.*\n", ""),
        (r"PID \d+", "PID …"),
        (r"(in|took) \d+\.\d+ ?(m?s)", "$1 … $2"),
        // What a backtrace holds, and where a panic was, depend on the compiler.
        (r"(?m)^ *(= )?at \S.*\n|^ERROR \S+ +at \S.*\n", ""),
        (r"(?m)^.*(thread '.*panicked at|RUST_BACKTRACE).*\n", ""),
        (concat!("wasmboot ", env!("CARGO_PKG_VERSION")), "wasmboot VERSION"),
        (r"(?m) +$", ""),
    ] {
        text = Regex::new(pattern)
            .unwrap()
            .replace_all(&text, replacement)
            .into_owned();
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
        match path.extension().and_then(|ending| ending.to_str()) {
            Some("wat") => fs::write(component, wat::parse_str(&text).unwrap()).unwrap(),
            Some("metadata") => fs::write(
                component,
                with_metadata(guests::guest("actor+lifecycle").unwrap(), &text),
            )
            .unwrap(),
            Some("wit") => make_dummies(&path),
            _ => guests::lay_out(folder, &text),
        }
    }
}

/// A component for each world, whose functions all trap.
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
