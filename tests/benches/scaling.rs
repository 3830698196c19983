//! How the time to start grows with the number of keys and of beans: `cargo bench`.
//!
//! Each figure is the median ratio of the large case to the small one, over rounds in which the
//! two alternate. It exits with 1 if ten times the work takes more than twelve times the time.

#[path = "../support/guests.rs"]
mod guests;

use std::process::{Command, ExitCode};
use std::time::Instant;

use tempfile::TempDir;

const ROUNDS: usize = 9;
const MAX_RATIO: f64 = 12.0;

/// An application's files for a size.
type Files = fn(usize) -> Vec<(&'static str, String)>;

fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|number| line(number) + "\n").collect()
}

/// One bean reads every key, and each value has a placeholder.
fn keys(file: &'static str, text: String) -> Vec<(&'static str, String)> {
    vec![
        ("app.toml", "base = 'x'\n[beans.a]\nsource = 'actor.wasm'".to_owned()),
        (file, text),
    ]
}

fn beans(count: usize, more: impl Fn(usize) -> String) -> Vec<(&'static str, String)> {
    let bean = |number| format!("[beans.b{number}]\nsource = 'actor+lifecycle.wasm'\n{}", more(number));
    vec![("app.toml", lines(count, bean))]
}

const CASES: [(&str, usize, Files); 6] = [
    ("keys in .properties", 5_000, |count| {
        keys(
            "application.properties",
            lines(count, |n| format!("a.group{}.key{n}=${{base}}{n}", n % 10)),
        )
    }),
    ("keys in .yaml", 5_000, |count| {
        keys(
            "application.yaml",
            format!("a:\n{}", lines(count, |n| format!("  key{n}: ${{base}}ö{n}"))),
        )
    }),
    ("keys in .toml", 5_000, |count| {
        keys(
            "application.toml",
            format!("[a]\n{}", lines(count, |n| format!("key{n} = '${{base}}{n}'"))),
        )
    }),
    ("keys in .env", 5_000, |count| {
        keys(".env", lines(count, |n| format!("A_KEY{n}=${{base}}{n}")))
    }),
    ("independent beans", 100, |count| beans(count, |_| String::new())),
    ("beans in a chain", 100, |count| {
        beans(count, |number| {
            number
                .checked_sub(1)
                .map(|before| format!("wire.first = 'b{before}'"))
                .unwrap_or_default()
        })
    }),
];

fn application(files: Files, size: usize) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files(size) {
        std::fs::write(folder.path().join(name), &text).unwrap();
        guests::write_guests(folder.path(), &text);
    }
    folder
}

/// Milliseconds from the launch of `wasmboot run` to its exit.
fn time(application: &TempDir) -> f64 {
    let began = Instant::now();
    let mut command = Command::new(guests::WASMBOOT);
    let output = command
        .args(["run", "--logging.level.root=warn"])
        .current_dir(application)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    began.elapsed().as_secs_f64() * 1e3
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() -> ExitCode {
    let mut has_missed = false;
    println!("| work | small | ten times that | ratio |\n| --- | --- | --- | --- |");
    for (name, size, files) in CASES {
        let small = application(files, size);
        let large = application(files, size * 10);
        // This fills the compile cache.
        time(&small);
        let rounds: Vec<(f64, f64)> = (0..ROUNDS).map(|_| (time(&small), time(&large))).collect();
        let ratio = median(rounds.iter().map(|(small, large)| large / small).collect());
        let (small, large) = rounds.into_iter().unzip();
        println!(
            "| {size} {name} | {:.0} ms | {:.0} ms | {ratio:.1} |",
            median(small),
            median(large)
        );
        has_missed |= ratio > MAX_RATIO;
    }
    u8::from(has_missed).into()
}
