//! A host with tenants in a temporary folder.

use std::net::SocketAddr;
use std::process::Command;

use crate::support::{App, Running, get, guests};

pub const WEB: &str = "[beans.web]\nsource = 'controller.wasm'\n";

/// The tests share the machine, so the times are longer than by default.
pub const PATIENT: [&str; 2] = ["--tenants.limits.start-time=10m", "--tenants.limits.compile-time=10m"];

pub struct Platform(pub App);

impl Platform {
    /// `more` follows `[tenants]` in the host's manifest. A tenant called `quiet` is there to be unharmed.
    pub fn new(more: &str) -> Self {
        Self::by_host_name(&format!("route = 'path'\n{more}"))
    }

    /// The same with the default way to find a tenant.
    pub fn by_host_name(more: &str) -> Self {
        let platform = Self(App::new(&format!("[tenants]\ndir = 'tenants'\n{more}")));
        platform.tenant("quiet", WEB);
        platform
    }

    /// Writes a tenant's manifest, and the guests that it names.
    pub fn tenant(&self, name: &str, manifest: &str) -> &Self {
        let folder = self.0.path(&format!("tenants/{name}"));
        std::fs::create_dir_all(&folder).unwrap();
        guests::lay_out(&folder, manifest);
        self.0.write(&format!("tenants/{name}/app.toml"), manifest);
        self
    }

    /// `wasmboot run` on a free port.
    pub fn run(&self, more: &[&str]) -> Command {
        self.0
            .command(&[&["run", "--server.port=0"], &PATIENT[..], more].concat())
    }

    pub fn serve(&self) -> Running {
        Running::serving(self.run(&[]))
    }
}

#[track_caller]
pub fn assert_unharmed(address: SocketAddr) {
    assert_eq!(get(address, "/quiet/hello/you"), (200, "Hello, you!".to_owned()));
}

/// The report of a tenant that does not start.
#[track_caller]
pub fn refusal(host: &mut Running, tenant: &str) -> String {
    assert_eq!(get(host.address, &format!("/{tenant}/")).0, 503);
    let before = host.log.len();
    host.wait_for(&format!("The tenant {tenant} cannot start"));
    host.log[before..].to_owned()
}
