//! Routing a request to its tenant, and isolating tenants' links, cookies and load.

use std::io::{BufReader, Write};

use super::platform::{Platform, WEB, assert_other_tenant_is_served};
use super::speaker::{TOKEN, ask, describe, speaker};
use crate::support::{PendingRequest, Running, assert_contains, connect, eventually, get, output, read_response, send};

crate::trials![
    a_tenant_is_served_below_its_name,
    a_tenant_is_served_at_its_host_name,
    no_name_takes_another_tenants_requests,
    sessions_are_each_tenants_own,
    too_many_requests_are_refused,
    too_many_calls_at_a_time_are_refused,
    a_drain_lets_tenants_requests_finish,
];

fn a_tenant_is_served_below_its_name() {
    let platform = Platform::new(&format!("[server]\ncontext-path = '/apps'\n{WEB}"));
    platform
        .tenant("acme", WEB)
        .tenant("stock", "[beans.web]\nsource = 'handler.wasm'");
    platform.0.write("tenants/acme/static/a.txt", "of acme");
    platform
        .0
        .write("tenants/acme/templates/link.html", "{{ url('/a.txt') }}");
    let host = platform.serve();
    let fetch = |path: &str| send(host.address, &format!("GET /apps{path}"), &[], b"").unwrap();
    assert_eq!(fetch("/acme/a.txt").text(), "of acme");
    assert_eq!([fetch("/quiet/a.txt").status, fetch("/acmes/a.txt").status], [404, 404]);
    assert_eq!(fetch("/hello/host").text(), "Hello, host!");
    assert_eq!(fetch("/stock/a/b").text(), "/a/b below \"/apps/stock\"");
    assert_eq!(
        fetch("/acme/page?view=link").text().replace("&#x2f;", "/"),
        "/apps/acme/a.txt"
    );
    assert_eq!(
        fetch("/acme/respond/redirect?text=/../cart").header("location"),
        "/apps/acme/cart"
    );
    assert_contains(
        &fetch("/acme/respond/cookie?text=1").header("set-cookie"),
        "Path=/apps/acme;",
    );
}

fn word_at(host: &Running, name: &str) -> Option<String> {
    let mut stream = connect(host.address).unwrap();
    write!(
        stream,
        "GET /do?script=config+word HTTP/1.1\r\nhost: {name}\r\nconnection: close\r\n\r\n"
    )
    .unwrap();
    let response = read_response(BufReader::new(stream)).unwrap();
    (response.status == 200).then(|| response.text())
}

fn no_name_takes_another_tenants_requests() {
    for domain in ["domain = 'apps.test'", ""] {
        let platform = Platform::by_host_name(&format!("{domain}\n{TOKEN}"));
        for name in ["acme", "corner.apps.test", "127"] {
            platform.tenant(name, &speaker(name, ""));
        }
        let host = platform.serve();
        let owners =
            || ["acme.apps.test", "corner.apps.test", "127.0.0.1"].map(|name| word_at(&host, name).unwrap_or_default());
        assert_eq!(owners(), ["acme", "corner.apps.test", ""]);

        platform.tenant("../late", &speaker("late", ""));
        let url = format!("--url=http://{}/actuator", host.address);
        for name in ["acme.apps.test", "corner", "127.0.0.1"] {
            let (code, _, log) = output(
                platform
                    .0
                    .command(&["tenant", &url, "deploy", name, "late"])
                    .env("MANAGEMENT_TOKEN", "open-sesame"),
            );
            assert_ne!(code, 0, "{log}");
            assert_contains(&log, "name-taken");
        }
        assert_eq!(owners(), ["acme", "corner.apps.test", ""]);
    }
}

fn a_tenant_is_served_at_its_host_name() {
    let platform = Platform::by_host_name("domain = 'example.com'");
    platform
        .tenant("acme", &speaker("anvils", ""))
        .tenant("shop.example.org", &speaker("own domain", ""));
    let host = platform.serve();
    let word_at = |name: &str| word_at(&host, name);
    assert_eq!(get(host.address, "/acme/do?script=").0, 404);
    assert_eq!(word_at("ACME.example.com.:8080").as_deref(), Some("anvils"));
    assert_eq!(word_at("shop.example.org").as_deref(), Some("own domain"));
    assert_eq!(
        ["acme.example.net", "acme", "a.acme.example.com"].map(word_at),
        [None, None, None]
    );
}

fn sessions_are_each_tenants_own() {
    let platform = Platform::new(WEB);
    platform.tenant("acme", WEB);
    let host = platform.serve();
    let fetch = |path: &str, cookie: &str| {
        send(
            host.address,
            &format!("GET {path}"),
            &[&format!("cookie: {cookie}")],
            b"",
        )
        .unwrap()
    };
    let begin = |base: &str| {
        fetch(&format!("{base}/session/set?text=mine"), "")
            .header("set-cookie")
            .split(';')
            .next()
            .unwrap()
            .to_owned()
    };
    let acme_cookie = begin("/acme");
    let host_cookie = begin("");
    assert_eq!(
        fetch("/acme/session/get", &format!("{host_cookie}; {acme_cookie}")).text(),
        "mine"
    );
    assert_eq!(fetch("/quiet/session/get", &acme_cookie).text(), "");
    assert_eq!(fetch("/session/get", &acme_cookie.replace("TENANT_", "")).text(), "");

    // A browser sends the host's cookie to every path, and no tenant may see it.
    platform.tenant("nosy", &format!("{WEB}functions.sources.params.theme.name = 'SESSION'"));
    eventually("nosy is there", || fetch("/nosy/sources", "").status == 200);
    assert_eq!(fetch("/nosy/sources", &host_cookie).text(), r#"[null,"light",[]]"#);
}

fn too_many_requests_are_refused() {
    let platform = Platform::new(&format!("overrides.acme.limits.rate = 2\n{TOKEN}"));
    platform.tenant("acme", &speaker("", ""));
    let host = platform.serve();
    assert_eq!(ask(host.address, "acme", "say first"), "first");
    let mut responses = (0..1000).map(|_| send(host.address, "GET /acme/do?script=", &[], b"").unwrap());
    let refused = responses.find(|response| response.status != 200).unwrap();
    assert_eq!((refused.status, refused.header("retry-after")), (429, "1".to_owned()));
    for _ in 0..20 {
        assert_other_tenant_is_served(host.address);
    }
    assert_eq!(describe(&host, "acme")["refused"], 1);
    eventually("it is served again", || get(host.address, "/acme/do?script=").0 == 200);
}

fn too_many_calls_at_a_time_are_refused() {
    let platform = Platform::new("limits = { calls = 2, timeout = '10m' }");
    platform.tenant("acme", WEB);
    let mut host = platform.serve();
    let _held = [(); 2].map(|()| {
        let mut stream = connect(host.address).unwrap();
        write!(stream, "GET /acme/sleep?millis=500000 HTTP/1.1\r\nhost: test\r\n\r\n").unwrap();
        host.wait_for("sleeping");
        stream
    });
    assert_eq!(get(host.address, "/acme/hello/you").0, 503);
    assert_other_tenant_is_served(host.address);
}

fn a_drain_lets_tenants_requests_finish() {
    let platform = Platform::new("");
    platform.tenant("acme", &format!("{WEB}[beans.last]\nsource = 'actor+lifecycle.wasm'"));
    let host = platform.serve();
    let address = host.address;
    let pending = PendingRequest::start(address, "PUT /acme/digest");
    host.signal(rustix::process::Signal::TERM);
    eventually("the port is closed", || connect(address).is_err());
    let response = pending.finish();
    let (code, log) = host.finish();
    assert_eq!((code, response.status, response.text()), (0, 200, "1/1".to_owned()));
    assert_contains(log.split_once("acme/last").unwrap().1, "destroy");
}
