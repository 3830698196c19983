//! A stock Rust handler wired to a Python bean and a JavaScript bean, built with their own tools.

use crate::support::{App, Running, copy_folder, get, repository, tools};

crate::trials![three_languages_answer_one_request];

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

fn three_languages_answer_one_request() -> Result<(), String> {
    let folders =
        [tools::from_pypi(COMPONENTIZE_PY)?, tools::from_npm(JCO)?].map(|folder| folder.display().to_string());
    let path = format!("{}:{}", folders.join(":"), std::env::var("PATH").unwrap());
    let app = App::new(MANIFEST);
    let guests = repository().join("tests/guests");
    copy_folder(&guests.join("polyglot"), app.folder());
    std::fs::copy(guests.join("wit/polyglot.wit"), app.path("polyglot.wit")).unwrap();
    let mut command = app.command(&["run", "--server.port=0"]);
    // Neither tool's output is reproducible, so these components would only fill the user's cache.
    command.env("PATH", path).env("WASMBOOT_CACHE_DIR", app.path(".cache"));
    let server = Running::serving(command);
    let answer = "Grüß dich, WORLDS (6 letters)! 3 words, 4 long";
    assert_eq!(get(server.address, "/one/two/worlds"), (200, answer.to_owned()));
    assert_eq!(get(server.address, "/"), (200, "Python got no words".to_owned()));
    server.stop();
    Ok(())
}
