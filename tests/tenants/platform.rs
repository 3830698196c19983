//! A host with tenants in a temporary folder.

use std::net::SocketAddr;
use std::process::Command;

use crate::support::{App, Running, get, guests};

pub const WEB: &str = "[beans.web]\nsource = 'controller.wasm'\n";

/// The tests share the machine, so the times are longer than by default.
pub const GENEROUS_TIMEOUTS: [&str; 2] = ["--tenants.limits.start-time=10m", "--tenants.limits.compile-time=10m"];

pub struct Platform(pub App);

impl Platform {
    /// `more` follows `[tenants]` in the host's manifest. There is always a tenant `quiet`, which other tenants must
    /// not affect.
    pub fn new(more: &str) -> Self {
        Self::by_host_name(&format!("route = 'path'\n{more}"))
    }

    /// Like [`Self::new`], but routes by host name, which is the default.
    pub fn by_host_name(more: &str) -> Self {
        let platform = Self(App::new(&format!("[tenants]\ndir = 'tenants'\n{more}")));
        platform.tenant("quiet", WEB);
        platform
    }

    /// Writes a tenant's manifest, and the guests that it names.
    pub fn tenant(&self, name: &str, manifest: &str) -> &Self {
        let folder = self.0.path(&format!("tenants/{name}"));
        std::fs::create_dir_all(&folder).unwrap();
        guests::write_guests(&folder, manifest);
        self.0.write(&format!("tenants/{name}/app.toml"), manifest);
        self
    }

    /// Returns the command `wasmboot run` on a free port.
    pub fn run(&self, more: &[&str]) -> Command {
        self.0
            .command(&[&["run", "--server.port=0"], &GENEROUS_TIMEOUTS[..], more].concat())
    }

    pub fn serve(&self) -> Running {
        Running::serving(self.run(&[]))
    }
}

#[track_caller]
pub fn assert_other_tenant_is_served(address: SocketAddr) {
    assert_eq!(get(address, "/quiet/hello/you"), (200, "Hello, you!".to_owned()));
}

/// Returns the logged problems of a tenant that must fail to start.
#[track_caller]
pub fn refusal(host: &mut Running, tenant: &str) -> String {
    assert_eq!(get(host.address, &format!("/{tenant}/")).0, 503);
    let before = host.log.len();
    host.wait_for(&format!("The tenant {tenant} cannot start"));
    host.log[before..].to_owned()
}
