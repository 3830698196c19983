//! A tenant's grants, and the host's limits on them. The tests start every server here themselves, on loopback.

use super::lodgers::{assert_returns, lodger, perform};
use super::platform::{Platform, refusal};
use crate::support::{Loopback, assert_contains, get};

crate::trials![
    a_grant_beyond_the_hosts_limit_is_refused_with_a_fix,
    a_request_needs_the_tenants_and_the_hosts_grant,
    a_connection_needs_the_tenants_and_the_hosts_grant,
    a_redirect_is_not_followed,
];

fn a_grant_beyond_the_hosts_limit_is_refused_with_a_fix() {
    let allowed =
        "{ http = ['https://*.example.com', 'http://*:*'], sockets = ['tcp://db.example.com:*'], passwords = true }";
    let platform = Platform::new(&format!(
        "overrides.trusted.allow = {allowed}\noverrides.wider.allow = {allowed}"
    ));
    let within =
        "allow = { http = ['https://*.a.example.com'], sockets = ['tcp://db.example.com:1'], passwords = true }";
    let above =
        "allow = { http = ['https://*', 'http://127.0.0.1:1'], sockets = ['udp://db.example.com:1'], stdio = true }";
    platform
        .tenant("trusted", &lodger("a", within))
        .tenant("usual", &lodger("a", within))
        .tenant("wider", &lodger("a", above));
    let mut host = platform.serve();
    assert_returns(&host, "trusted/a", "give 1", "x");
    let report = refusal(&mut host, "usual");
    assert_contains(&report, "usual/app.toml:4");
    for line in [
        "http = [\"https://*.a.example.com\"]",
        "sockets = [\"tcp://db.example.com:1\"]",
        "passwords = true",
    ] {
        assert_contains(&report, &format!("the host's [tenants]: allow.{line}"));
    }
    let report = refusal(&mut host, "wider");
    for part in [
        "[\"https://*\"]",
        "[\"http://127.0.0.1:1\"]",
        "[\"udp://db.example.com:1\"]",
        "remove `allow.stdio`",
    ] {
        assert_contains(&report, part);
    }
}

/// The host allows the origin for `named`, which also grants it. The host allows only a wildcard for `open`. `modest`
/// has no grant.
fn three_tenants(key: &str, origin: &str, manifest: &str) -> Platform {
    let scheme = origin.split_once(':').unwrap().0;
    let platform = Platform::new(&format!(
        "overrides.named.allow.{key} = ['{origin}']\noverrides.modest.allow.{key} = ['{origin}']\n\
         overrides.open.allow.{key} = ['{scheme}://*:*']"
    ));
    let granted = format!("{manifest}\nallow.{key} = ['{origin}']");
    platform
        .tenant("named", &granted)
        .tenant("open", &granted)
        .tenant("modest", manifest);
    platform
}

fn a_request_needs_the_tenants_and_the_hosts_grant() {
    for guest in ["handler", "roamer"] {
        let server = Loopback::http("200 OK");
        let authority = format!("localhost:{}", server.address.port());
        let origin = format!("http://{authority}");
        let platform = three_tenants("http", &origin, &format!("[beans.web]\nsource = '{guest}.wasm'"));
        let mut host = platform.serve();
        let address = host.address;
        let target = if guest == "handler" {
            format!("{origin}/")
        } else {
            authority
        };
        let fetch = |tenant| get(address, &format!("/{tenant}/fetch?{target}")).1;
        assert_contains(&fetch("modest"), "HttpRequestDenied");
        host.wait_for(&format!("add to [beans.web]: allow.http = [\"{origin}\"]"));
        assert_contains(&fetch("open"), "DestinationIpProhibited");
        host.wait_for(&format!("add to the host's [tenants]: allow.http = [\"{origin}\"]"));
        assert_eq!(server.connections(), 0);
        assert_contains(&fetch("named"), "hello");
    }
}

fn a_connection_needs_the_tenants_and_the_hosts_grant() {
    for manifest in [lodger("a", ""), "[beans.a]\nsource = 'roamer.wasm'".to_owned()] {
        let server = Loopback::tcp();
        let authority = format!("localhost:{}", server.address.port());
        let platform = three_tenants("sockets", &format!("tcp://{authority}"), &manifest);
        let mut host = platform.serve();
        let address = host.address;
        let connect = |tenant| {
            if manifest.contains("lodger") {
                perform(address, &format!("{tenant}/a"), &format!("connect {authority}")).1
            } else {
                get(address, &format!("/{tenant}/connect?{authority}")).1
            }
        };
        assert_ne!(connect("modest"), "hello");
        host.wait_for("add to [beans.a]: allow.sockets = [\"tcp://localhost:PORT\"]");
        assert_ne!(connect("open"), "hello");
        host.wait_for(&format!(
            "add to the host's [tenants]: allow.sockets = [\"tcp://{authority}\"]"
        ));
        assert_eq!(server.connections(), 0);
        assert_eq!(connect("named"), "hello");
    }
}

fn a_redirect_is_not_followed() {
    let hidden = Loopback::http("200 OK");
    let front = Loopback::http(&format!("302 Found\r\nlocation: http://{}/", hidden.address));
    let origin = format!("http://{}", front.address);
    let platform = Platform::new(&format!("allow.http = ['{origin}']"));
    platform.tenant(
        "guest",
        &format!("[beans.web]\nsource = 'handler.wasm'\nallow.http = ['{origin}']"),
    );
    platform.tenant(
        "factory",
        &format!(
            "[beans.a]\nsource = 'actor.wasm'\nfunctions.perform.route = 'GET /'\nwire.second = 'api'\n\
             [beans.api]\nfactory = 'http'\nprovides = 'test:actor/second'\nclient.url = '{origin}'\n\
             functions.perform-too.request = 'GET /'\nallow.http = ['{origin}']"
        ),
    );
    let host = platform.serve();
    assert_eq!(get(host.address, &format!("/guest/fetch?{origin}/")).1, "302 hello");
    assert_contains(
        &get(host.address, &format!("/guest/fetch?http://{}/", hidden.address)).1,
        "HttpRequestDenied",
    );
    assert_contains(&get(host.address, "/factory/?script=try+second+x").1, "it answered 302");
    assert_eq!((front.connections(), hidden.connections()), (2, 0));
}
