//! The HTTP server, tested over sockets. The tests that need only a request and its response are in `cases/web`.

mod bodies;
mod caching;
mod client;
mod embedding;
mod files;
mod filters;
mod late_calls;
mod limits;
mod overload;
mod protocols;
mod reactive;
mod sessions;
pub mod sockets;
mod standards;
mod stock_handlers;
mod stored_sessions;

use crate::support::App;

const JSON: &str = "content-type: application/json";

/// Returns an application with the `controller` guest. `more` continues its manifest.
fn controller(more: &str) -> App {
    App::new(&format!("[beans.web]\nsource = 'controller.wasm'\n{more}"))
}

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let modules = [
        bodies::trials,
        caching::trials,
        client::trials,
        embedding::trials,
        files::trials,
        filters::trials,
        late_calls::trials,
        limits::trials,
        overload::trials,
        protocols::trials,
        reactive::trials,
        sessions::trials,
        sockets::trials,
        standards::trials,
        stock_handlers::trials,
        stored_sessions::trials,
    ];
    modules.iter().flat_map(|trials| trials()).collect()
}
