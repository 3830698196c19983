//! Which paths and functions a caller may reach.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{app, ask, basic, users, who};
use crate::support::{App, assert_contains};

crate::trials![
    basic_authentication_accepts_the_configured_users,
    path_rules_apply_to_every_spelling,
    roles_are_checked_wherever_a_function_is_called_from,
    a_rule_for_a_mounts_root_applies_with_and_without_a_slash,
    a_denial_that_was_caught_hides_no_trap,
    a_cache_hit_needs_the_role_that_the_load_needed
];

fn basic_authentication_accepts_the_configured_users() {
    let app = app(&users());
    let logins = [
        "ada:lovelace",
        "ada:lovelace",
        "bob@example.com:pä:ss",
        "ada:pä:ss",
        "bob@example.com:lovelace",
        "eve:lovelace",
        "ada",
        "ada:",
    ];
    let server = app.serve();
    assert_eq!(
        logins.map(|login| who(&server, "/", &basic(login))),
        [
            "ada admin",
            "ada admin",
            "bob@example.com",
            "401",
            "401",
            "401",
            "401",
            "401"
        ]
    );
    assert_eq!(
        ["", "authorization: Basic !", "authorization: Digest x"].map(|header| who(&server, "/", header)),
        ["nobody", "401", "nobody"]
    );
    let in_latin_1 = format!("authorization: Basic {}", STANDARD.encode(b"bob@example.com:p\xe4:ss"));
    assert_eq!(who(&server, "/", &in_latin_1), "bob@example.com");
    assert_eq!(
        ask(&server, "GET /items/1", &[]).header("www-authenticate"),
        r#"Basic realm="application", charset="UTF-8""#
    );

    assert!(!server.stop().contains("lovelace"));
}

fn path_rules_apply_to_every_spelling() {
    let rules = "paths = [{ path = '/admin/open', roles = [] }, { path = '/admin/**', roles = ['admin'] }, { path = '/mine', methods = ['GET'], roles = ['*'] }]";
    let app = app(&(users() + rules));
    let server = app.serve_with(&["--server.context-path=/shop"]);
    let callers = [String::new(), basic("bob@example.com:pä:ss"), basic("ada:lovelace")];
    let each = |path: &str| {
        callers
            .each_ref()
            .map(|caller| who(&server, &format!("/shop{path}"), caller))
    };
    for path in [
        "/admin",
        "/admin/",
        "/admin/x",
        "//admin/x",
        "/%61dmin/x",
        "/admin%2Fx",
        "/admin//open",
    ] {
        assert_eq!(each(path), ["401", "403", "ada admin"], "{path}");
    }
    assert_eq!(each("/admin/open"), ["nobody", "bob@example.com", "ada admin"]);
    assert_eq!(each("/mine"), ["401", "bob@example.com", "ada admin"]);
    assert_eq!(
        ["HEAD", "POST"].map(|method| ask(&server, &format!("{method} /shop/mine"), &[]).status),
        [401, 405]
    );
}

fn roles_are_checked_wherever_a_function_is_called_from() {
    let app = app(&(users() + "system-roles = ['admin']"));
    let mut server = app.serve();
    let callers = [
        "accept: */*".to_owned(),
        basic("bob@example.com:pä:ss"),
        basic("ada:lovelace"),
    ];
    let each = |target: &str| {
        callers
            .each_ref()
            .map(|caller| ask(&server, &format!("GET {target}"), &[caller]).status)
    };
    assert_eq!(each("/items/1?script="), [401, 403, 200]);
    assert_eq!(each("/items/not-a-number"), [401, 403, 400]);
    assert_eq!(each("/?script=call+vault+[]"), [401, 200, 200]);
    assert_eq!(each("/?script=call+vault+change+1+[]"), [401, 403, 200]);
    assert_eq!(each("/?script=try+[call+vault+change+1+[]]"), [200, 200, 200]);
    assert!(!server.log.contains("ERROR"));

    // A queued listener runs as the event's publisher, and never as the application.
    assert_eq!(each("/?script=publish+news+[who]"), [200, 200, 200]);
    for line in [
        "`hear` needs the role *, and the caller is not known",
        "bob@example.com",
        "ada admin",
    ] {
        server.wait_for(line);
    }
}

fn a_rule_for_a_mounts_root_applies_with_and_without_a_slash() {
    let app = App::new(
        "[beans.web]\nsource = 'handler.wasm'\nmount = '/console'\n[[app.security.paths]]\nroles = ['admin']\npath = '${guarded.path}'\n\
         [[app.security.paths]]\nroles = []\npath = '/console/**'",
    );
    for rule in ["/console", "/console/", "/console/*"] {
        let server = app.serve_with(&[&format!("--guarded.path={rule}")]);
        assert_eq!(
            ["/console", "/console/", "/console/a/b"].map(|path| ask(&server, &format!("GET {path}"), &[]).status),
            [401, 401, 200],
            "{rule}"
        );
    }
}

fn a_denial_that_was_caught_hides_no_trap() {
    let app = app(&users());
    let server = app.serve();
    assert_eq!(ask(&server, "GET /?script=try+[call+vault+[]]|trap", &[]).status, 500);
    assert_contains(&server.stop(), "`front` trapped");
}

fn a_cache_hit_needs_the_role_that_the_load_needed() {
    let app = app(&users());
    for key in ["script", "script,@principal"] {
        let server = app.serve_with(&[&format!("--beans.front.functions.perform.cache.key={key}")]);
        let count = |header: &str| ask(&server, "GET /?script=call+vault+[count]", &[header]);
        assert_eq!([(); 2].map(|()| count(&basic("ada:lovelace")).text()), ["1"; 2]);
        assert_eq!(count("accept: */*").status, 401);
    }
}
