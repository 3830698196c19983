//! Servers from the system's packages. Each test starts its own, on loopback.

use std::fs::{self, File};
use std::mem::ManuallyDrop;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{eventually, output, tools};

pub const REDIS_PASSWORD: &str = "r3d:is/p@ss";

/// Reserves an address, which refuses connections until the test's server listens on it.
///
/// A socket stays bound to it without listening. Linux then assigns the port to no other process, but still lets a
/// server with SO_REUSEADDR bind it.
pub fn free_address() -> SocketAddr {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    ManuallyDrop::new(socket).local_addr().unwrap()
}

pub struct Server {
    program: PathBuf,
    arguments: Vec<String>,
    folder: TempDir,
    pub address: SocketAddr,
    child: Option<Child>,
}

impl Server {
    /// Starts a server in a temporary folder, with a file `config` in which `ADDRESS` and `PORT` are filled in.
    pub fn new(program: &str, arguments: &str, config: &str) -> Result<Self, String> {
        tools::require_full_tier()?;
        let in_sbin = Path::new("/usr/sbin").join(program);
        let program = match tools::on_path(program) {
            Err(_) if in_sbin.exists() => in_sbin,
            found => found?,
        };
        let mut server = Self {
            program,
            arguments: arguments.split(' ').map(str::to_owned).collect(),
            folder: tempfile::tempdir().unwrap(),
            address: free_address(),
            child: None,
        };
        server.configure(config);
        server.start();
        Ok(server)
    }

    /// Starts Redis with an append-only file, so that it keeps its data across a restart.
    pub fn redis() -> Result<Self, String> {
        Self::new(
            "redis-server",
            "config",
            &format!("bind 127.0.0.1\nport PORT\nrequirepass {REDIS_PASSWORD}\nappendonly yes\nsave ''"),
        )
    }

    /// Returns the environment variables that point an application at this server, which must be Redis.
    pub fn variables(&self) -> [(&'static str, String); 3] {
        [
            ("APP_REDIS_URL", format!("redis://{}", self.address)),
            ("APP_REDIS_PASSWORD", REDIS_PASSWORD.to_owned()),
            ("APP_NAME", "application".to_owned()),
        ]
    }

    pub fn redis_cli(&self, words: &[&str]) -> String {
        let mut client = Command::new("redis-cli");
        output(
            client
                .args(["-p", &self.address.port().to_string()])
                .args(words)
                .env("REDISCLI_AUTH", REDIS_PASSWORD),
        )
        .1
    }

    pub fn configure(&self, config: &str) {
        let config = config
            .replace("ADDRESS", &self.address.to_string())
            .replace("PORT", &self.address.port().to_string());
        fs::write(self.folder.path().join("config"), config).unwrap();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn start(&mut self) {
        let log = File::create(self.folder.path().join("log")).unwrap();
        let mut command = Command::new(&self.program);
        command
            .args(&self.arguments)
            .current_dir(self.folder.path())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let child = self.child.insert(command.spawn().unwrap());
        eventually("the server listens", || {
            TcpStream::connect(self.address).is_ok() || child.try_wait().unwrap().is_some()
        });
        assert!(child.try_wait().unwrap().is_none(), "{}", self.log());
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    pub fn stop(&mut self) {
        // Signal only a running process, because the id of one that has exited may have been reused.
        if let Some(mut child) = self.child.take()
            && child.try_wait().unwrap().is_none()
        {
            for signal in [Signal::CONT, Signal::TERM] {
                _ = kill_process(Pid::from_child(&child), signal);
            }
            _ = child.wait();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
