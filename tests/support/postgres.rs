//! A PostgreSQL server of a test's own, and tests that run on both databases.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Arc;

use libtest_mimic::Trial;
use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use super::{App, Server, eventually, free_address, output, succeed, tools};

/// The server refuses to run as root.
const NOBODY: u32 = 65_534;

pub struct Postgres {
    programs: PathBuf,
    folder: TempDir,
    pub port: u16,
    server: Option<Child>,
    pooler: Option<Box<Server>>,
}

pub enum Database {
    Sqlite,
    Postgres(Postgres),
}

/// The test as `NAME_on_sqlite` and as `NAME_on_postgres`.
pub fn on_both(name: &str, test: impl Fn(&Database) + Send + Sync + 'static) -> [Trial; 2] {
    let (first, second) = (Arc::new(test), format!("{name}_on_postgres"));
    let test = first.clone();
    [
        Trial::test(format!("{name}_on_sqlite"), move || {
            first(&Database::Sqlite);
            Ok(())
        }),
        tools::trial(&second, move || {
            Postgres::new().map(|server| test(&Database::Postgres(server)))
        }),
    ]
}

/// The test as `NAME_behind_pgbouncer`.
pub fn behind_pgbouncer(name: &str, test: impl FnOnce(Postgres) + Send + 'static) -> Trial {
    tools::trial(&format!("{name}_behind_pgbouncer"), move || {
        Postgres::behind_pgbouncer("* = SERVER").map(test)
    })
}

impl Database {
    /// The environment variables that lead an application to it.
    pub fn variables(&self) -> Vec<(&'static str, String)> {
        let Self::Postgres(server) = self else {
            return Vec::new();
        };
        vec![
            ("APP_DATASOURCE_URL", server.url()),
            ("APP_DATASOURCE_PASSWORD", Postgres::PASSWORD.to_owned()),
        ]
    }

    /// An application that uses it.
    pub fn app(&self, manifest: &str) -> App {
        let app = App::new(manifest);
        if let Self::Postgres(server) = self {
            server.configure(&app);
        }
        app
    }
}

fn programs() -> Result<PathBuf, String> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let of_debian = versions
        .map(|version| version.path().join("bin/initdb"))
        .filter(|path| path.exists())
        .max();
    let initdb = of_debian
        .map_or_else(|| tools::on_path("initdb"), Ok)
        .map_err(|reason| format!("{reason}, from PostgreSQL's server"))?;
    Ok(initdb.canonicalize().unwrap().parent().unwrap().to_owned())
}

fn give_away(path: &Path) {
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

impl Postgres {
    pub const PASSWORD: &str = "p@ss:w/rd";

    pub fn new() -> Result<Self, String> {
        let mut postgres = Self {
            programs: programs()?,
            folder: tempfile::tempdir().unwrap(),
            port: free_address().port(),
            server: None,
            pooler: None,
        };
        give_away(postgres.folder.path());
        postgres.write("password", Self::PASSWORD);
        let arguments = "--pgdata=data --username=shop --pwfile=password --auth=scram-sha-256 --encoding=UTF8 --no-locale --no-sync";
        let (code, _, errors) = output(postgres.command("initdb").args(arguments.split(' ')));
        assert_eq!(code, 0, "{errors}");
        postgres.start(&[]);
        Ok(postgres)
    }

    /// Behind PgBouncer in transaction mode, which takes turns with its connections so that no transaction can count on
    /// the one before. `databases` is its line for them, in which `SERVER` is filled in.
    pub fn behind_pgbouncer(databases: &str) -> Result<Self, String> {
        let mut postgres = Self::new()?;
        let databases = databases.replace("SERVER", &format!("host=127.0.0.1 port={}", postgres.port));
        let users = postgres.write("users", &format!("\"shop\" \"{}\"", Self::PASSWORD));
        // It refuses to run as root, too.
        let user = if geteuid().is_root() { "user = nobody" } else { "" };
        let config = format!(
            "[databases]\n{databases}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = PORT\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = {users}\npool_mode = transaction\nserver_round_robin = 1\n\
             min_pool_size = 3\nignore_startup_parameters = options\n{user}"
        );
        postgres.pooler = Some(Server::new("pgbouncer", "config", &config)?.into());
        Ok(postgres)
    }

    /// One that follows this server, and takes no writes.
    pub fn standby(&self) -> Self {
        let mut standby = Self {
            programs: self.programs.clone(),
            folder: tempfile::tempdir().unwrap(),
            port: free_address().port(),
            server: None,
            pooler: None,
        };
        give_away(standby.folder.path());
        let arguments = format!("-h 127.0.0.1 -p {} -U shop -D data -R --no-sync -c fast", self.port);
        let mut backup = standby.command("pg_basebackup");
        succeed(backup.args(arguments.split(' ')).env("PGPASSWORD", Self::PASSWORD));
        standby.start(&[]);
        standby
    }

    /// The pooler's, if it has one.
    pub fn url(&self) -> String {
        let port = self.pooler.as_ref().map_or(self.port, |pooler| pooler.address.port());
        format!("postgres://shop@127.0.0.1:{port}/postgres")
    }

    /// Runs statements on the server itself, and gives the rows of the last.
    #[track_caller]
    pub fn psql(&self, statements: &str) -> String {
        let arguments = format!("-h 127.0.0.1 -p {} -U shop -d postgres -XqAt -c", self.port);
        let mut psql = self.command("psql");
        psql.args(arguments.split(' ')).arg(statements);
        succeed(psql.env("PGPASSWORD", Self::PASSWORD)).trim().to_owned()
    }

    pub fn configure(&self, app: &App) {
        app.write(
            "application.toml",
            format!(
                "[app.datasource]\nurl = '{}'\npassword = '{}'",
                self.url(),
                Self::PASSWORD
            ),
        );
    }

    /// A file that only the server can read. Gives its path.
    pub fn write(&self, name: &str, text: &str) -> String {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        give_away(&path);
        path.display().to_string()
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(self.folder.path());
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// On the same port after a stop. `settings` are such as `ssl=on`.
    pub fn start(&mut self, settings: &[&str]) {
        let log = self.folder.path().join("log");
        let mut command = self.command("postgres");
        command
            .args(["-D", "data", "-h", "127.0.0.1", "-k", "", "--shared-buffers=16MB"])
            .arg(format!("--port={}", self.port))
            .args(settings.iter().map(|setting| format!("--{setting}")))
            .stderr(File::create(&log).unwrap());
        let server = self.server.insert(command.spawn().unwrap());
        eventually("PostgreSQL is ready", || {
            let has_ended = server.try_wait().unwrap().is_some();
            let log = fs::read_to_string(&log).unwrap();
            assert!(!has_ended, "PostgreSQL does not start:\n{log}");
            log.contains("ready to accept")
        });
    }

    /// As a crash would.
    pub fn stop(&mut self) {
        if let Some(mut server) = self.server.take()
            && server.try_wait().unwrap().is_none()
        {
            _ = kill_process(Pid::from_child(&server), Signal::QUIT);
            _ = server.wait();
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
