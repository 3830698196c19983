//! The interfaces that the host offers to every guest.

mod config;
mod incoming;
mod logging;
mod movable;
mod origin;
mod outbound;
mod output;

use wasmtime::component::Linker;
use wasmtime::{Engine, Result};

pub(super) use incoming::abort_unfinished_bodies;
pub(crate) use incoming::incoming_request;
pub(crate) use movable::can_move_between_beans;
pub(super) use movable::{Movable, take_movable};
pub(super) use origin::Origin;
pub(super) use outbound::Outbound;
pub(super) use output::Output;

use super::Name;
use super::state::State;

/// WASI 0.2. It always links, since tools import all of it; a missing grant shows when it is used.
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

pub(super) fn linker(engine: &Engine) -> Result<Linker<State>> {
    let mut linker = Linker::new(engine);
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
    logging::add_to_linker(&mut linker)?;
    config::add_to_linker(&mut linker)?;
    Ok(linker)
}

/// The host's own version of an interface, if it has one in any version.
pub(crate) fn host_version_of(import: &Name) -> Option<Name> {
    let (package, interface) = import.unversioned().strip_prefix("wasi:")?.split_once('/')?;
    let (_, interfaces) = WASI.iter().find(|(known, _)| *known == package).unwrap_or(&("", ""));
    if interfaces.split(' ').any(|known| known == interface) {
        return Some(Name::new(&format!("{}@0.2.0", import.unversioned())));
    }
    let mut drafts = [logging::NAME, config::NAME].into_iter().map(Name::new);
    drafts.find(|draft| draft.unversioned() == import.unversioned())
}

pub(crate) fn host_provides(import: &Name) -> bool {
    host_version_of(import).is_some_and(|own| own.is_compatible(import))
}
