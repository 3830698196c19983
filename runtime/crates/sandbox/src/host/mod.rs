//! The interfaces that the host offers to every guest.

mod allow_list;
mod config;
mod http_client;
mod incoming;
mod links;
mod logging;
mod messages;
mod movable;
mod network;
mod origin;
mod output;
mod sockets;
mod tls;

use wasmtime::component::Linker;
use wasmtime::{Engine, Result};

pub(super) use allow_list::{AllowList, Denial};
pub use http_client::{HttpClient, HttpStub};
pub(super) use incoming::abort_unfinished_bodies;
pub use incoming::{ResponseReceiver, incoming_request};
pub(super) use links::check_link_target;
pub use movable::can_move_between_beans;
pub(super) use movable::{Movable, take_movable};
pub(super) use network::Network;
pub(super) use origin::{Endpoint, Origin};
pub(super) use output::LogStream;
pub use tls::{install_tls_provider, tls_provider};

use super::Name;
use super::state::State;

/// The interfaces of WASI 0.2, by package. They always link, since tools import all of them. A missing grant causes an
/// error only when the guest uses the interface.
const WASI: [(&str, &str); 7] = [
    (
        "cli",
        "environment exit stdin stdout stderr terminal-input terminal-output terminal-stdin terminal-stdout terminal-stderr",
    ),
    ("clocks", "monotonic-clock wall-clock"),
    ("filesystem", "preopens types"),
    ("http", "outgoing-handler types"),
    ("io", "error poll streams"),
    ("random", "insecure insecure-seed random"),
    (
        "sockets",
        "instance-network ip-name-lookup network tcp tcp-create-socket udp udp-create-socket",
    ),
];

/// The interfaces of WASI 0.3. `wasi:http/handler` is not here, since beans provide it.
const WASI_0_3: [(&str, &str); 6] = [
    (
        "cli",
        "environment exit stdin stdout stderr terminal-input terminal-output terminal-stdin terminal-stdout terminal-stderr types",
    ),
    ("clocks", "monotonic-clock system-clock types"),
    ("filesystem", "preopens types"),
    ("http", "client types"),
    ("random", "insecure insecure-seed random"),
    ("sockets", "ip-name-lookup types"),
];

pub(super) fn linker(engine: &Engine, is_concurrent: bool) -> Result<Linker<State>> {
    let mut linker = Linker::new(engine);
    if is_concurrent {
        wasmtime_wasi::p3::add_to_linker(&mut linker)?;
        wasmtime_wasi_http::p3::add_to_linker(&mut linker)?;
    }
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
    logging::add_to_linker(&mut linker)?;
    config::add_to_linker(&mut linker)?;
    linker.allow_shadowing(true);
    sockets::add_to_linker(&mut linker)?;
    super::storage::add_to_linker(&mut linker)?;
    if is_concurrent {
        sockets::add_wasi_0_3_to_linker(&mut linker)?;
        links::add_wasi_0_3_to_linker(&mut linker)?;
    }
    Ok(linker)
}

/// Returns the host's own version of an interface, if it has one in any version.
pub fn host_version_of(import: &Name) -> Option<Name> {
    let (package, interface) = import.unversioned().strip_prefix("wasi:")?.split_once('/')?;
    let (packages, version) = if import.is_wasi_0_3() {
        (&WASI_0_3[..], "0.3.0")
    } else {
        (&WASI[..], "0.2.0")
    };
    let is_offered = packages
        .iter()
        .any(|(name, interfaces)| *name == package && interfaces.split(' ').any(|name| name == interface));
    if is_offered {
        return Some(Name::new(&format!("{}@{version}", import.unversioned())));
    }
    let drafts = config::NAMES.into_iter().chain([logging::NAME]).map(Name::new);
    let drafts = drafts.filter(|draft| draft.unversioned() == import.unversioned());
    drafts.min_by_key(|draft| !draft.is_compatible(import))
}

pub fn host_provides(import: &Name) -> bool {
    host_version_of(import).is_some_and(|offered| offered.is_compatible(import))
}
