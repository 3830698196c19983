//! Servers from the system's packages, each a test's own and on loopback.

use std::fs::{self, File};
use std::mem::ManuallyDrop;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{output, tools};

pub const REDIS_PASSWORD: &str = "r3d:is/p@ss";

/// An address that refuses connections until a server of the test's listens there, and that nothing else can take.
///
/// A socket stays bound to it without listening. Linux then hands the port to nobody, and still lets a server with
/// SO_REUSEADDR have it.
pub fn free_address() -> SocketAddr {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    ManuallyDrop::new(socket).local_addr().unwrap()
}

/// The limit only ends a test that hangs.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(120), "it never came that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub struct Server {
    program: PathBuf,
    arguments: Vec<String>,
    folder: TempDir,
    pub address: SocketAddr,
    child: Option<Child>,
}

impl Server {
    /// It runs in a folder of its own, with a file `config` in which `ADDRESS` and `PORT` are filled in.
    pub fn new(program: &str, arguments: &str, config: &str) -> Result<Self, String> {
        let of_root = Path::new("/usr/sbin").join(program);
        let mut server = Self {
            program: tools::on_path(program).or_else(|reason| of_root.exists().then_some(of_root).ok_or(reason))?,
            arguments: arguments.split(' ').map(str::to_owned).collect(),
            folder: tempfile::tempdir().unwrap(),
            address: free_address(),
            child: None,
        };
        server.configure(config);
        server.start();
        Ok(server)
    }

    /// It writes each change to its disk, and so comes back with its data.
    pub fn redis() -> Result<Self, String> {
        Self::new(
            "redis-server",
            "config",
            &format!("bind 127.0.0.1\nport PORT\nrequirepass {REDIS_PASSWORD}\nappendonly yes\nsave ''"),
        )
    }

    /// The variables that lead an application to it, if it is Redis.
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
        // The id of one that has ended may be another process's by now.
        if let Some(mut child) = self.child.take()
            && child.try_wait().unwrap().is_none()
        {
            _ = [Signal::CONT, Signal::TERM].map(|signal| kill_process(Pid::from_child(&child), signal));
            _ = child.wait();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
