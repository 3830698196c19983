//! Test fixtures: a folder with an application, the command, servers, and an HTTP client.

mod browser;
pub mod guests;
mod http;
mod loopback;
mod mock;
mod package;
mod pending;
mod postgres;
mod running;
mod servers;
pub mod tools;
mod trace;
mod waiting;

use std::path::{Path, PathBuf};
use std::process::Command;

pub use browser::Browser;
pub use guests::{WASMBOOT, repository};
pub use http::{Cookies, Response, connect, get, read_response, request, send};
pub use loopback::Loopback;
pub use mock::{Mock, answer};
pub use package::seal;
pub use pending::PendingRequest;
pub use postgres::{Database, Postgres, behind_pgbouncer, on_both};
pub use running::Running;
pub use servers::{Server, free_address};
use tempfile::TempDir;
pub use trace::Trace;
pub use waiting::{eventually, eventually_async};
use wasmboot::{Application, Builder};

/// An application in a temporary folder.
pub struct App(TempDir);

impl App {
    pub fn new(manifest: &str) -> Self {
        let app = Self(tempfile::tempdir().unwrap());
        app.write("app.toml", manifest);
        guests::write_guests(app.folder(), manifest);
        app
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder().join(file)
    }

    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        std::fs::write(self.path(file), contents).unwrap();
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(WASMBOOT);
        command.args(arguments).current_dir(self.folder());
        command
    }

    /// Starts `wasmboot run` on a free port, and waits until it is ready.
    pub fn serve(&self) -> Running {
        Running::serving(self.command(&["run", "--server.port=0"]))
    }

    /// Like [`Self::serve`], with more arguments.
    pub fn serve_with(&self, arguments: &[&str]) -> Running {
        Running::serving(self.command(&[&["run", "--server.port=0"], arguments].concat()))
    }

    /// Returns a builder with logging off, because the library would log into the test program's output.
    pub fn builder(&self) -> Builder {
        let builder = Application::builder(self.folder()).property("server.port", 0);
        builder
            .property("logging.level.root", "off")
            .property("app.banner-mode", "off")
    }
}

/// Runs a command, and returns its exit code, standard output and standard error.
#[track_caller]
pub fn output(command: &mut Command) -> (i32, String, String) {
    let output = match command.output() {
        Ok(output) => output,
        Err(error) => panic!("{command:?} cannot be run: {error}"),
    };
    let [text, log] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    let Some(code) = output.status.code() else {
        panic!("{command:?} ended with {}, after:\n{text}{log}", output.status)
    };
    (code, text, log)
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let (code, text, log) = output(command);
    assert_eq!(code, 0, "{text}{log}");
    text
}

#[track_caller]
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let with_timeout = async { tokio::time::timeout(running::HANG_TIMEOUT, Box::pin(future)).await };
    let outcome = tokio::runtime::Runtime::new().unwrap().block_on(with_timeout);
    outcome.expect("the test hangs")
}

/// Runs a script in an `actor` guest. The error is the script's, or the call's.
pub async fn perform(application: &Application, bean: &str, script: &str) -> Result<String, String> {
    let result = application
        .call(bean, "perform", &[script.into()])
        .await
        .map_err(|error| error.to_string())?;
    let text = |side| result[side].as_str().map(str::to_owned);
    text("ok").ok_or_else(|| text("err").unwrap())
}

/// Runs a script in a `clerk` guest. The error is the script's as JSON, or the call's.
pub async fn clerk(application: &Application, bean: &str, script: &str) -> Result<String, String> {
    let result = application
        .call(bean, "perform", &[script.into()])
        .await
        .map_err(|error| error.to_string())?;
    result["ok"]
        .as_str()
        .map(str::to_owned)
        .ok_or_else(|| result["err"].to_string())
}

/// Returns the rows of a table in `tests/spring`, without its heading.
pub fn table(name: &str) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(repository().join("tests/spring").join(name)).unwrap();
    text.lines()
        .filter(|line| !line.starts_with('#'))
        .skip(1)
        .map(|line| line.split('\t').map(str::to_owned).collect())
        .collect()
}

/// Copies a folder, without its `target` folders.
pub fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from)
        .unwrap()
        .map(Result::unwrap)
        .filter(|entry| entry.file_name() != "target")
    {
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()))
        } else {
            std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
