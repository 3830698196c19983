//! A separate PostgreSQL server for each test, and tests that run on both databases.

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

/// The user that runs the server if the tests run as root, which PostgreSQL refuses.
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

/// Registers the test as `NAME_on_sqlite` and as `NAME_on_postgres`.
pub fn on_both(name: &str, test: impl Fn(&Database) + Send + Sync + 'static) -> [Trial; 2] {
    let sqlite_test = Arc::new(test);
    let postgres_name = format!("{name}_on_postgres");
    let test = sqlite_test.clone();
    [
        Trial::test(format!("{name}_on_sqlite"), move || {
            sqlite_test(&Database::Sqlite);
            Ok(())
        }),
        tools::trial(&postgres_name, move || {
            Postgres::new().map(|server| test(&Database::Postgres(server)))
        }),
    ]
}

/// Registers the test as `NAME_behind_pgbouncer`.
pub fn behind_pgbouncer(name: &str, test: impl FnOnce(Postgres) + Send + 'static) -> Trial {
    tools::trial(&format!("{name}_behind_pgbouncer"), move || {
        Postgres::behind_pgbouncer("* = SERVER").map(test)
    })
}

impl Database {
    /// Returns the environment variables that point an application at this database.
    pub fn variables(&self) -> Vec<(&'static str, String)> {
        let Self::Postgres(server) = self else {
            return Vec::new();
        };
        vec![
            ("APP_DATASOURCE_URL", server.url()),
            ("APP_DATASOURCE_PASSWORD", Postgres::PASSWORD.to_owned()),
        ]
    }

    /// Returns an application that uses this database.
    pub fn app(&self, manifest: &str) -> App {
        let app = App::new(manifest);
        if let Self::Postgres(server) = self {
            server.configure(&app);
        }
        app
    }
}

fn programs() -> Result<PathBuf, String> {
    tools::require_full_tier()?;
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let from_debian = versions
        .map(|version| version.path().join("bin/initdb"))
        .filter(|path| path.exists())
        .max();
    let initdb = from_debian
        .map_or_else(|| tools::on_path("initdb"), Ok)
        .map_err(|reason| format!("{reason}, from PostgreSQL's server"))?;
    Ok(initdb.canonicalize().unwrap().parent().unwrap().to_owned())
}

fn chown_to_nobody(path: &Path) {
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
        chown_to_nobody(postgres.folder.path());
        postgres.write("password", Self::PASSWORD);
        let arguments = "--pgdata=data --username=shop --pwfile=password --auth=scram-sha-256 --encoding=UTF8 --no-locale --no-sync";
        let (code, _, errors) = output(postgres.command("initdb").args(arguments.split(' ')));
        assert_eq!(code, 0, "{errors}");
        postgres.start(&[]);
        Ok(postgres)
    }

    /// Starts a server that lets its user log in without a password.
    pub fn without_password() -> Result<Self, String> {
        let mut postgres = Self::new()?;
        postgres.stop();
        let rules = postgres.write("trust.conf", "host all all 127.0.0.1/32 trust");
        postgres.start(&[&format!("hba_file={rules}")]);
        Ok(postgres)
    }

    /// Starts a server behind PgBouncer in transaction mode. That rotates its connections, so no transaction can rely
    /// on the one before. `databases` is the content of PgBouncer's `[databases]`, in which `SERVER` is filled in.
    pub fn behind_pgbouncer(databases: &str) -> Result<Self, String> {
        let mut postgres = Self::new()?;
        let databases = databases.replace("SERVER", &format!("host=127.0.0.1 port={}", postgres.port));
        let users = postgres.write("users", &format!("\"shop\" \"{}\"", Self::PASSWORD));
        // PgBouncer also refuses to run as root.
        let user = if geteuid().is_root() { "user = nobody" } else { "" };
        let config = format!(
            "[databases]\n{databases}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = PORT\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = {users}\npool_mode = transaction\nserver_round_robin = 1\n\
             min_pool_size = 3\nignore_startup_parameters = options\n{user}"
        );
        postgres.pooler = Some(Server::new("pgbouncer", "config", &config)?.into());
        Ok(postgres)
    }

    /// Starts a read-only standby of this server.
    pub fn standby(&self) -> Self {
        let mut standby = Self {
            programs: self.programs.clone(),
            folder: tempfile::tempdir().unwrap(),
            port: free_address().port(),
            server: None,
            pooler: None,
        };
        chown_to_nobody(standby.folder.path());
        let arguments = format!("-h 127.0.0.1 -p {} -U shop -D data -R --no-sync -c fast", self.port);
        let mut backup = standby.command("pg_basebackup");
        succeed(backup.args(arguments.split(' ')).env("PGPASSWORD", Self::PASSWORD));
        standby.start(&[]);
        standby
    }

    /// Returns the URL of the pooler if there is one, and otherwise that of the server.
    pub fn url(&self) -> String {
        let port = self.pooler.as_ref().map_or(self.port, |pooler| pooler.address.port());
        format!("postgres://shop@127.0.0.1:{port}/postgres")
    }

    /// Runs statements directly on the server, and returns the rows of the last.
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

    /// Writes a file that only the server can read, and returns its path.
    pub fn write(&self, name: &str, text: &str) -> String {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        chown_to_nobody(&path);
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

    /// Starts the server, always on the same port. `settings` have the form `ssl=on`.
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

    /// Stops the server without a shutdown, as a crash would.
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
