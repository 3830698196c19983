//! Hosts whose tenants each have a chain of three small beans, and a client that keeps its connection.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::guests;
use crate::running::Running;

/// Every host has this tenant, which stays live.
pub const PROBE: &str = "probe";

const APPLICATION: &str = "
[beans.front]
source = 'front.wasm'
scope = 'pooled'
wire.chain = 'middle'
functions.pass.route = 'GET /pass/{text}/{hops}'
functions.work.route = 'GET /work/{rounds}'

[beans.middle]
source = 'middle.wasm'
default-candidate = false
wire.chain = 'back'

[beans.back]
source = 'back.wasm'
default-candidate = false
wire.chain = { qualifier = 'none', optional = true }
";

static LINK: LazyLock<Vec<u8>> = LazyLock::new(|| guests::guest("link").unwrap());

#[derive(Clone, Copy, PartialEq)]
pub enum Components {
    FromTemplate,
    /// Each tenant has its own files, with the same bytes as the others'.
    Copied,
    Distinct,
}

pub struct Host(TempDir, Components);

/// A custom section makes the three differ from each other, and from those with another `mark`.
fn write_application(folder: &Path, mark: &str) {
    std::fs::create_dir_all(folder).unwrap();
    std::fs::write(folder.join("app.toml"), APPLICATION).unwrap();
    for bean in ["front", "middle", "back"] {
        let name = format!("{bean} {mark}");
        let section = [&[0, name.len() as u8 + 1, name.len() as u8], name.as_bytes()].concat();
        std::fs::write(folder.join(format!("{bean}.wasm")), [&LINK[..], &section].concat()).unwrap();
    }
}

fn run(folder: &Path) -> Running {
    let mut wasmboot = Command::new(guests::WASMBOOT);
    wasmboot.args(["run", "--server.port=0"]).current_dir(folder);
    wasmboot.env(
        "WASMBOOT_CACHE_DIR",
        Path::new(env!("CARGO_TARGET_TMPDIR")).join("tenants-cache"),
    );
    Running::serving(wasmboot)
}

impl Host {
    /// `settings` are lines of `[tenants]`.
    pub fn new(settings: &str, components: Components) -> Self {
        let host = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), components);
        let mut manifest = format!(
            "management.endpoints.web.exposure.include = ['tenants']\n\
             [tenants]\ndir = 'tenants'\nroute = 'path'\noverrides.{PROBE}.idle = 0\n{settings}\n"
        );
        if components == Components::FromTemplate {
            write_application(&host.0.path().join("template"), "");
            manifest += "template = 'template/app.toml'\n";
        }
        std::fs::write(host.0.path().join("app.toml"), manifest).unwrap();
        host.add(PROBE);
        host
    }

    pub fn add(&self, name: &str) {
        let folder = self.0.path().join("tenants").join(name);
        match self.1 {
            Components::FromTemplate => {
                std::fs::create_dir_all(&folder).unwrap();
                std::fs::write(folder.join("app.toml"), format!("front.owner = '{name}'")).unwrap();
            }
            Components::Copied => write_application(&folder, ""),
            Components::Distinct => write_application(&folder, name),
        }
    }

    /// Starts twice, so that compiling the probe is no part of what is measured.
    pub fn serve(&self) -> Running {
        let start = || {
            let server = run(self.0.path());
            Client::new(server.address).call(PROBE);
            server
        };
        start().stop();
        start()
    }

    /// Runs a tenant's application as a process of its own.
    pub fn serve_alone(&self, name: &str) -> Running {
        run(&self.0.path().join("tenants").join(name))
    }
}

pub fn resident_kib(server: &Running) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmRSS")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// Returns each tenant's state by its name.
pub fn states(server: &Running) -> HashMap<String, String> {
    let (status, text) = Client::new(server.address).get("/actuator/tenants").unwrap();
    assert_eq!(status, 200, "{text}");
    let list: Value = text.parse().unwrap();
    let tenants = list["tenants"].as_object().unwrap().iter();
    tenants
        .map(|(name, tenant)| (name.clone(), tenant["state"].as_str().unwrap().to_owned()))
        .collect()
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(300))).unwrap();
        Self(BufReader::new(stream))
    }

    /// Returns the status and the body. The response must have a `content-length`.
    pub fn get(&mut self, path: &str) -> io::Result<(u16, String)> {
        self.0
            .get_mut()
            .write_all(format!("GET {path} HTTP/1.1\r\nhost: bench\r\n\r\n").as_bytes())?;
        let mut head = String::new();
        while self.0.read_line(&mut head)? > 2 {}
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let status = head.get(9..12).and_then(|status| status.parse().ok());
        let (status, length) = status.zip(length).ok_or(io::ErrorKind::InvalidData)?;
        let mut body = String::new();
        self.0.by_ref().take(length).read_to_string(&mut body)?;
        Ok((status, body))
    }

    /// Whether a request gets through all three of a tenant's beans.
    pub fn is_served(&mut self, tenant: &str) -> bool {
        self.get(&format!("/{tenant}/pass/a/2"))
            .is_ok_and(|answer| answer == (200, "a!!!".to_owned()))
    }

    pub fn call(&mut self, tenant: &str) {
        assert!(self.is_served(tenant), "the tenant {tenant} was not served");
    }
}
