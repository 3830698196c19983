//! A stock Rust handler wired to a Python bean and a JavaScript bean, built with their own tools.

use std::path::{Path, PathBuf};
use std::process::Command;

use libtest_mimic::{Completion, Trial};

use crate::support::{App, Running, copy_folder, get, output, repository};

const COMPONENTIZE_PY: &str = "componentize-py==0.25.1";
const JCO: &str = "@bytecodealliance/jco@1.42.0";

const MANIFEST: &str = r#"
[beans.web]
source = "polyglot.wasm"

[beans.python]
source = "python.wasm"
build = "componentize-py -d polyglot.wit -w python componentize bean -o python.wasm"

[beans.javascript]
source = "javascript.wasm"
build = "jco componentize bean.js --wit polyglot.wit -n javascript -o javascript.wasm"
"#;

pub fn trials() -> Vec<Trial> {
    let test = || match tools() {
        Ok(path) => {
            three_languages_answer_one_request(&path);
            Ok(Completion::Completed)
        }
        Err(reason) if std::env::var("CI").is_ok_and(|value| value == "true") => Err(reason.into()),
        Err(reason) => Ok(Completion::ignored_with(reason)),
    };
    vec![Trial::ignorable_test(
        "polyglot::three_languages_answer_one_request",
        test,
    )]
}

/// Installs both tools below the target folder, once. Gives a PATH that has them.
fn tools() -> Result<String, String> {
    let python = install(
        COMPONENTIZE_PY,
        "Python 3 with venv",
        &format!("python3 -m venv . && bin/pip install {COMPONENTIZE_PY}"),
    )?;
    let node = install(
        JCO,
        "Node.js with npm",
        &format!("npm install --prefix . {JCO} && node_modules/.bin/jco --version"),
    )?;
    let (python, node) = (python.join("bin"), node.join("node_modules/.bin"));
    Ok(format!(
        "{}:{}:{}",
        python.display(),
        node.display(),
        std::env::var("PATH").unwrap()
    ))
}

fn install(package: &str, needs: &str, script: &str) -> Result<PathBuf, String> {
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

fn three_languages_answer_one_request(path: &str) {
    let (app, guests) = (App::new(MANIFEST), repository().join("tests/guests"));
    copy_folder(&guests.join("polyglot"), app.folder());
    std::fs::copy(guests.join("wit/polyglot.wit"), app.path("polyglot.wit")).unwrap();
    let mut command = app.command(&["run", "--server.port=0"]);
    // Neither tool makes the same bytes twice, so these would only fill the user's cache.
    command.env("PATH", path).env("WASMBOOT_CACHE_DIR", app.path(".cache"));
    let server = Running::serving(command);
    let answer = "Grüß dich, WORLDS (6 letters)! 3 words, 4 long";
    assert_eq!(get(server.address, "/one/two/worlds"), (200, answer.to_owned()));
    assert_eq!(get(server.address, "/"), (200, "Python got no words".to_owned()));
    server.stop();
}
