//! From nothing to a running application, outside the checkout: `new`, `add`, `build`, `run`, `test` and `dev`.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use libtest_mimic::Trial;

use crate::support::{
    App, Running, assert_contains, connect, get, guests, output, read_response, repository, send, succeed, tools,
};

crate::trials![
    twenty_reloads_lose_no_request,
    dev_survives_a_missing_manifest,
    a_failed_build_or_start_leaves_the_last_good_one_serving,
    the_tutorial_works,
    damaged_tools_and_components_are_rebuilt,
];

pub fn all() -> Vec<Trial> {
    let languages = [
        ("rust", "cargo", "rust"),
        ("js", "npm", "ts"),
        ("python", "python3", "python"),
    ]
    .map(|(language, needs, added)| {
        tools::trial(
            &format!("developer_loop::a_new_application_works_in_{language}"),
            move || tools::on_path(needs).map(|_| a_new_application_works(language, added)),
        )
    });
    languages.into_iter().chain(trials()).collect()
}

/// Returns an empty folder, after making sure that a compiler for Rust beans is installed.
fn empty_folder() -> App {
    guests::guest("owner");
    let app = App::new("");
    std::fs::remove_file(app.path("app.toml")).unwrap();
    app
}

fn wasmboot(app: &App, arguments: &[&str]) -> Command {
    let mut command = app.command(arguments);
    command.env("CARGO_TARGET_DIR", tools::shared_target());
    command
}

/// Applications that share a target folder must not build beans of one name at the same time.
static HELLO_BUILD_LOCK: std::sync::Mutex<()> = std::sync::Mutex::new(());

fn a_new_application_works(language: &str, added: &str) {
    let app = empty_folder();
    let _guard = (language == "rust").then(|| HELLO_BUILD_LOCK.lock());
    let wasmboot = |arguments: &[&str]| {
        let mut command = wasmboot(&app, arguments);
        // These tools' output is not reproducible, so their components would only fill the user's cache.
        command.envs((language != "rust").then(|| ("WASMBOOT_CACHE_DIR", app.path("cache"))));
        command
    };
    succeed(&mut wasmboot(&["new", "my app", "--lang", language]));
    // A fresh checkout has no `.wasmboot` folder.
    _ = std::fs::remove_dir_all(app.path("my app/.wasmboot"));
    let server = Running::serving(wasmboot(&["run", "my app", "--server.port=0"]));
    assert_contains(
        &get(server.address, "/?name=%3CAda%3E").1,
        "<h1>Hello, &lt;Ada&gt;!</h1>",
    );
    assert_eq!(
        get(server.address, "/hello/Ada"),
        (200, r#"{"message":"Hello, Ada!"}"#.to_owned())
    );
    server.stop();
    assert_contains(
        &succeed(&mut wasmboot(&["test", "my app"])),
        "test result: ok. 2 passed",
    );

    // With no PATH, no compiler could even be found.
    let built = succeed(wasmboot(&["build", "my app"]).env("PATH", ""));
    if language == "rust" {
        let component = std::fs::read(built.trim().strip_prefix("hello ").unwrap()).unwrap();
        let names = |name: &str| component.windows(name.len()).any(|bytes| bytes == name.as_bytes());
        assert!(component.len() < 100_000, "{}", component.len());
        assert_eq!(
            ["wasi:cli/stderr", "wasmboot:", "wasi:logging", "wasi:config"].map(names),
            [true, false, false, false]
        );
    }

    succeed(&mut wasmboot(&["add", "my app", "order-store", "--lang", added]));
    let (source, text) = match added {
        "rust" => ("src/lib.rs", "fn main( {"),
        "ts" => ("bean.ts", "export const orderStore = {"),
        _ => ("bean.py", "class OrderStore("),
    };
    let source = format!("my app/beans/order-store/{source}");
    let good = std::fs::read(app.path(&source)).unwrap();
    app.write(&source, text);
    let (code, _, log) = output(&mut wasmboot(&["build", "my app"]));
    assert_eq!(code, 1);
    assert_contains(&log, "error[build-failed]: my app/beans/order-store does not compile");
    assert_contains(&log, source.rsplit('/').next().unwrap());
    app.write(&source, good);
    assert_contains(
        &succeed(&mut wasmboot(&["build", "my app"])),
        "order-store.wasm"
            .replace('-', if added == "rust" { "_" } else { "-" })
            .as_str(),
    );
}

fn damaged_tools_and_components_are_rebuilt() -> Result<(), String> {
    tools::on_path("python3")?;
    let app = App::new("");
    succeed(&mut app.command(&["new", "shop", "--lang=python"]));
    let built = succeed(&mut app.command(&["build", "shop"]));
    let component = built.trim().strip_prefix("hello ").unwrap();
    app.write(component, "spoilt");
    app.write(
        "shop/.wasmboot/tools/componentize-py/bin/componentize-py",
        "#!/gone/python",
    );
    let (code, again, log) = output(&mut app.command(&["build", "shop"]));
    assert_eq!((code, &again), (0, &built), "{log}");
    assert_contains(&log, "so it is installed again");
    assert!(std::fs::read(app.path(component)).unwrap().starts_with(b"\0asm"));

    app.write("shop/beans/hello/bean.py", "class Hello(");
    let log = output(&mut app.command(&["build", "shop"])).2;
    assert!(log.contains("does not compile") && !log.contains("Installing"), "{log}");
    Ok(())
}

/// The manifest disappears for a moment when another branch is checked out.
fn dev_survives_a_missing_manifest() {
    let app = App::new("[beans.web]\nsource = 'controller.wasm'");
    let mut server = Running::serving(app.command(&["dev", "--server.port=0"]));
    server.wait_for("Watching for changes");
    std::fs::rename(app.path("app.toml"), app.path("away")).unwrap();
    server.wait_for("The last good version goes on serving");
    assert_eq!(get(server.address, "/hello/a").0, 200);
    app.write("app.toml", std::fs::read(app.path("away")).unwrap());
    server.wait_for("Started ");
    server.stop();
}

fn twenty_reloads_lose_no_request() {
    let app =
        App::new("[beans.web]\nsource = 'controller.wasm'\n[beans.stock]\nsource = 'handler.wasm'\nmount = '/stock'");
    let mut server = Running::serving(app.command(&["dev", "--server.port=0"]));
    server.wait_for("Watching for changes");
    let address = server.address;
    let is_done = AtomicBool::new(false);
    let cookie = send(address, "GET /session/set?text=kept", &[], b"")
        .unwrap()
        .header("set-cookie");
    let load = |keeps_alive: bool, path: &str| {
        let mut connection = std::io::BufReader::new(connect(address).unwrap());
        let statuses = std::iter::repeat_with(|| {
            if keeps_alive {
                std::io::Write::write_all(
                    connection.get_mut(),
                    format!("GET {path} HTTP/1.1\r\nhost: test\r\n\r\n").as_bytes(),
                )
                .unwrap();
                read_response(&mut connection).unwrap().status
            } else {
                get(address, path).0
            }
        });
        statuses
            .take_while(|_| !is_done.load(Ordering::Relaxed))
            .inspect(|status| assert_eq!(*status, 200))
            .take(1_000_000)
            .count()
    };
    std::thread::scope(|scope| {
        let clients = [(true, "/hello/a"), (false, "/sleep?millis=30"), (false, "/stock/count")]
            .map(|(keeps_alive, path)| scope.spawn(move || load(keeps_alive, path)));
        let reloads = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for round in 0..20 {
                app.write("messages.properties", format!("greeting=round {round}"));
                server.wait_for("Reloading, since messages.properties has changed");
                server.wait_for("Watching for changes");
                assert_contains(&get(address, "/about").1, &format!("\"round {round}\""));
            }
        }));
        is_done.store(true, Ordering::Relaxed);
        assert!(reloads.is_ok() && clients.into_iter().all(|client| client.join().unwrap() > 20));
    });
    assert_eq!(
        send(address, "GET /session/get", &[&format!("cookie: {cookie}")], b"")
            .unwrap()
            .text(),
        "kept"
    );
    let log = server.stop();
    assert_eq!(
        (log.matches("Reloading").count(), log.matches("Listening on").count()),
        (20, 1),
        "{log}"
    );
}

fn a_failed_build_or_start_leaves_the_last_good_one_serving() {
    let app = empty_folder();
    let _guard = HELLO_BUILD_LOCK.lock();
    succeed(&mut wasmboot(&app, &["new", "."]));
    let edit = |file: &str, from: &str, to: &str| {
        app.write(file, std::fs::read_to_string(app.path(file)).unwrap().replace(from, to))
    };
    let mut server = Running::serving(wasmboot(&app, &["dev", "--server.port=0"]));
    server.wait_for("Watching for changes");
    for (file, from, to, shown, greeting) in [
        (
            "beans/hello/src/lib.rs",
            "Hello, {name}",
            "Hi, {nmae}",
            "cannot find value `nmae`",
            "Hello",
        ),
        ("beans/hello/src/lib.rs", "{nmae}", "{name}", "Started", "Hi"),
        ("wit/hello.wit", "message: string", "message: strnig", "strnig", "Hi"),
        ("wit/hello.wit", "strnig", "string", "Started", "Hi"),
        ("app.toml", "scan", "scna", "did you mean `scan`?", "Hi"),
        ("app.toml", "scna", "scan", "Started", "Hi"),
        (
            "templates/home.html",
            "<h1>{{",
            "<h1>{{{",
            "this template is not valid",
            "Hi",
        ),
        ("templates/home.html", "<h1>{{{", "<h1>Oh. {{", "Started", "Oh. Hi"),
    ] {
        edit(file, from, to);
        server.wait_for(shown);
        assert_eq!(
            server.wait_for("Watching for changes").contains("last good version"),
            shown != "Started"
        );
        assert_contains(&get(server.address, "/").1, &format!("<h1>{greeting}, world!"));
    }
    server.stop();
}

/// A block that starts with a file's name in a comment is written there. In a `console` block, the
/// commands are run and must print what follows them, apart from the lines that end in `…`. Only one that is
/// followed by an error may fail.
fn the_tutorial_works() -> Result<(), String> {
    tools::on_path("curl")?;
    let app = empty_folder();
    let _guard = HELLO_BUILD_LOCK.lock();
    let tutorial = std::fs::read_to_string(repository().join("docs/tutorial.md")).unwrap();
    let mut folder = app.folder().to_owned();
    let mut server = None::<Running>;
    let mut commands = 0;
    for (kind, block) in tutorial
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block.split_once('\n').unwrap())
    {
        if kind != "console" {
            let (name, text) = block.split_once('\n').unwrap();
            std::fs::write(folder.join(name.split(' ').nth(1).unwrap()), text).unwrap();
            continue;
        }
        for (line, expected) in format!("\n{block}")
            .split("\n$ ")
            .skip(1)
            .map(|step| step.split_once('\n').unwrap_or((step, "")))
        {
            let line = line.replace(
                "localhost:8080",
                &server
                    .as_ref()
                    .map(|server| server.address.to_string())
                    .unwrap_or_default(),
            );
            assert!(!line.contains(":8080"), "{line} would not reach the test's own server");
            let mut shell = Command::new("sh");
            let path = format!(
                "{}:{}",
                std::path::Path::new(guests::WASMBOOT).parent().unwrap().display(),
                std::env::var("PATH").unwrap()
            );
            shell
                .args(["-c", &format!("exec {line}")])
                .current_dir(&folder)
                .env("PATH", path)
                .env("SERVER_PORT", "0")
                .env("CARGO_TARGET_DIR", tools::shared_target());
            commands += 1;
            match line.split_once(' ').unwrap() {
                ("cd", name) => folder.push(name),
                ("wasmboot", "run" | "dev") => server = Some(Running::serving(shell)),
                _ => {
                    let (code, text, log) = output(&mut shell);
                    assert_eq!(code, i32::from(expected.contains("error[")), "{line}\n{text}{log}");
                    for part in expected.lines() {
                        assert_contains(&format!("{text}{log}"), part.trim_end_matches('…'));
                    }
                }
            }
        }
    }
    assert!(commands > 10 && server.is_some());
    Ok(())
}
