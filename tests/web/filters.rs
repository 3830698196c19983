//! How the headers that a filter adds before it proceeds are merged with later ones.

use super::controller;
use crate::support::send;

crate::trials![an_added_header_is_merged_with_later_ones];

fn an_added_header_is_merged_with_later_ones() {
    let app = controller(
        "[beans.outer]\nsource = 'filter+filter.wasm'\nrole = 'infrastructure'\norder = 1\n\
         [beans.inner]\nsource = 'filter+filter.wasm'\nrole = 'infrastructure'\norder = 2",
    );
    let server = app.serve();
    let orders = ["x-outer: link </outer>", "x-inner: link </inner>"];
    for target in ["GET /hello/you", "GET /nowhere"] {
        let response = send(server.address, target, &orders, b"").unwrap();
        assert_eq!(response.header("link"), "</inner>, </outer>");
        // A header that was set, and not added, is replaced by the later one.
        assert_eq!(response.header("x-early"), "inner");
    }
}
