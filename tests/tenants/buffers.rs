//! The host's buffers and computations on behalf of a tenant count against its limits.

use std::io::{Read, Write};

use super::clerks::{CLERK, perform};
use super::platform::{Platform, WEB, assert_other_tenant_is_served, refusal};
use crate::support::{Mock, answer, assert_contains, connect, eventually, get, send};

crate::trials![
    bodies_count_against_the_tenants_memory,
    uploads_count_against_the_tenants_storage,
    open_sockets_count_against_the_tenants_memory,
    a_cache_leaves_its_tenant_room,
    pending_calls_count_against_the_tenants_memory,
    costly_hashes_and_patterns_are_refused,
    a_key_set_is_fetched_only_if_the_host_has_granted_it,
];

fn bodies_count_against_the_tenants_memory() {
    let platform = Platform::new("overrides.small.limits.memory = '8MiB'");
    platform.tenant("small", WEB);
    let host = platform.serve();
    let echo = |tenant: &str| {
        send(
            host.address,
            &format!("POST /{tenant}/echo"),
            &["content-type: text/plain"],
            &[b'x'; 500_000],
        )
        .map(|response| response.status)
        .ok()
    };
    assert_eq!(echo("small"), Some(200));
    let mut unfinished = Vec::new();
    while echo("small") == Some(200) {
        assert!(unfinished.len() < 100, "its memory never fills");
        let mut stream = connect(host.address).unwrap();
        let head = "POST /small/echo HTTP/1.1\r\nhost: localhost\r\ncontent-type: text/plain\r\ncontent-length: 200001\r\n\r\n";
        // The server may close the connection if the body does not fit.
        _ = stream.write_all(&[head.as_bytes(), &[b'x'; 200_000]].concat());
        unfinished.push(stream);
    }
    assert_eq!(echo("quiet"), Some(200));
    drop(unfinished);
    eventually("its memory is free", || echo("small") == Some(200));
}

fn uploads_count_against_the_tenants_storage() {
    let platform = Platform::new("overrides.small.limits.storage = '1MiB'");
    platform.tenant("small", WEB);
    let mut host = platform.serve();
    let address = host.address;
    let upload = |tenant: &str, size: usize| {
        let body = format!(
            "--b\r\ncontent-disposition: form-data; name=title\r\n\r\nt\r\n\
             --b\r\ncontent-disposition: form-data; name=files; filename=f\r\n\r\n{}\r\n--b--\r\n",
            "x".repeat(size)
        );
        let response = send(
            address,
            &format!("POST /{tenant}/uploads"),
            &["content-type: multipart/form-data; boundary=b"],
            body.as_bytes(),
        );
        response.map(|response| response.status).ok()
    };
    assert_ne!(upload("small", 2_000_000), Some(200));
    host.wait_for("`tenants.limits.storage`");
    assert_eq!(upload("quiet", 2_000_000), Some(200));
    for _ in 0..3 {
        eventually("an upload's room is free again", || {
            upload("small", 900_000) == Some(200)
        });
    }
}

fn open_sockets_count_against_the_tenants_memory() {
    let platform = Platform::new("overrides.small.limits.memory = '8MiB'");
    platform.tenant("small", WEB);
    let host = platform.serve();
    let open = |tenant: &str| {
        let mut stream = connect(host.address).unwrap();
        let upgrade = "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==";
        write!(
            stream,
            "GET /{tenant}/double HTTP/1.1\r\nhost: localhost\r\n{upgrade}\r\n\r\n"
        )
        .unwrap();
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        status.ends_with(b"101").then_some(stream)
    };
    let sockets = ["small", "quiet"].map(|tenant| Vec::from_iter((0..40).map_while(|_| open(tenant))));
    assert!((10..32).contains(&sockets[0].len()), "{}", sockets[0].len());
    assert_eq!(sockets[1].len(), 40);
    drop(sockets);
    eventually("its memory is free", || open("small").is_some());
}

fn a_cache_leaves_its_tenant_room() {
    let manifest = format!(
        "{WEB}functions.text.cache = {{ max-size = '1GiB', ttl = '9999999d' }}\nfunctions.text.logged = true\nfunctions.bytes.cache.max-size = '1GiB'"
    );
    let platform = Platform::new("limits.memory = '16MiB'");
    platform.tenant("small", &manifest);
    let host = platform.serve();
    for round in 0..60 {
        for media in ["text/plain", "application/octet-stream"] {
            let body = format!("{round:03}").repeat(100_000);
            let response = send(
                host.address,
                "POST /small/echo",
                &[&format!("content-type: {media}")],
                body.as_bytes(),
            )
            .unwrap();
            assert!(
                response.status == 200 && response.text() == body,
                "{round}: {}",
                response.status
            );
        }
    }
    assert_other_tenant_is_served(host.address);
}

fn pending_calls_count_against_the_tenants_memory() {
    let slow = |at| {
        format!("[beans.slow{at}]\nsource = 'clerk.wasm'\nfunctions.post.asynchronous = true\nlimits.queue = 100000\n")
    };
    let platform = Platform::new("limits = { memory = '16MiB', timeout = '10m' }");
    platform.tenant(
        "rogue",
        &format!(
            "{CLERK}functions.perform.params.script.from = 'body'\n{}{}",
            slow(0),
            slow(1)
        )
        .replace("GET /do", "POST /do"),
    );
    let host = platform.serve();
    let post = |at: usize| {
        let script = format!(
            "try [call slow{} post [sleep 600000 | say {}]]",
            at % 2,
            "x".repeat(100_000)
        );
        let response = send(
            host.address,
            "POST /rogue/do",
            &["content-type: text/plain"],
            script.as_bytes(),
        );
        response.is_ok_and(|response| response.status == 200 && response.text().is_empty())
    };
    // Each bean's own limit would allow 167 pending calls.
    let accepted = (0..300).take_while(|at| post(*at)).count();
    assert!((20..167).contains(&accepted), "{accepted}");
    assert_other_tenant_is_served(host.address);
}

fn costly_hashes_and_patterns_are_refused() {
    let user = |cost: &str| {
        format!(
            "{CLERK}[app.security.users.ann]\npassword = '$argon2id$v=19${cost},p=1$c29tZXNhbHQ$RdescudvJCsgt3ub+b+dWRWJTmaaJObG'"
        )
    };
    let rule =
        |pattern: &str| format!("{CLERK}functions.perform.validate = [{{ field = 'script', pattern = '{pattern}' }}]");
    let platform = Platform::new("");
    platform
        .tenant("costly", &user("m=262144,t=16"))
        .tenant("usual", &user("m=19456,t=2"))
        .tenant("vast", &rule("(?:.{0,300}){0,300}"))
        .tenant("plain", &rule("reversed .{1,255}"));
    let mut host = platform.serve();
    assert_contains(&refusal(&mut host, "costly"), "more than 64 MiB, 4 passes");
    let wrong = send(
        host.address,
        "GET /usual/do?script=",
        &["authorization: Basic YW5uOndyb25n"],
        b"",
    );
    assert_eq!(wrong.unwrap().status, 401);
    assert_contains(&refusal(&mut host, "vast"), "has a wrong `pattern`");
    assert_eq!(perform(host.address, "plain", "say it"), "it");
    assert_eq!(get(host.address, "/plain/do?script=say").0, 400);
}

fn a_key_set_is_fetched_only_if_the_host_has_granted_it() {
    let issuer = Mock::new(|_, _| answer("500 Internal Server Error", ""));
    let url = |path: &str| format!("http://{}/{path}", issuer.address);
    let manifest = |path| format!("{CLERK}[app.security.jwt]\njwks = '{}'", url(path));
    let platform = Platform::new(&format!("allow.key-sets = ['{}']", url("keys")));
    platform
        .tenant("granted", &manifest("keys"))
        .tenant("denied", &manifest("other"));
    let mut host = platform.serve();
    let report = refusal(&mut host, "denied");
    assert_contains(&report, &format!("key-sets = [\"{}\"]", url("other")));
    assert_contains(&report, "app.toml:5");

    // Its header is {"alg":"RS256"}.
    let token = "authorization: Bearer eyJhbGciOiJSUzI1NiJ9.e30.AAAA";
    let response = send(host.address, "GET /granted/do?script=", &[token], b"").unwrap();
    let heads = issuer.heads();
    assert_eq!(response.status, 503);
    assert!(
        !heads.is_empty() && heads.iter().all(|head| head.starts_with("GET /keys ")),
        "{heads:?}"
    );
}
