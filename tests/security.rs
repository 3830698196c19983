//! Who a request is from, and what they may ask for.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp};
use serde_json::{Value, json};

use crate::support::{App, Response, Running, assert_contains, send};

crate::trials![
    basic_knows_the_users_of_the_settings,
    path_rules_hold_for_every_spelling,
    roles_hold_wherever_a_function_is_called_from,
    the_form_logs_a_browser_in_and_out,
    a_rule_for_a_mounts_root_holds_for_both_its_spellings,
    a_denial_that_was_caught_hides_no_trap,
    a_cache_keeps_nothing_that_took_a_role,
    a_socket_needs_its_roles_and_ends_with_its_login,
    a_token_needs_the_right_signature_time_issuer_and_audience,
    keys_are_fetched_from_the_issuer_and_not_for_every_token,
    a_bean_authenticates_with_hashed_passwords_and_signs_tokens,
];

const SECRET: &str = "0123456789abcdef0123456789abcdef";
const FORM: &str = "content-type: application/x-www-form-urlencoded";

fn app(security: &str) -> App {
    App::new(&format!(
        r#"
        [beans.front]
        source = "clerk.wasm"
        scope = "pooled"
        functions.perform.route = "GET /{{*rest}}"
        functions.look-up = {{ route = "GET /items/{{id}}", roles = ["admin"] }}

        [beans.vault]
        source = "clerk.wasm"
        roles = ["*"]
        functions.change.roles = ["admin"]
        functions.hear.listen = {{ event = "news", queue = 5 }}

        [app.security]
        {security}
        "#
    ))
}

fn users() -> String {
    format!(
        "users.ada = {{ password = '{{bcrypt}}{}', roles = ['admin'] }}\nusers.bob = {{ name = 'bob@example.com', password = 'pä:ss' }}\n",
        bcrypt::hash("lovelace", 4).unwrap()
    )
}

fn basic(login: &str) -> String {
    format!("authorization: Basic {}", STANDARD.encode(login))
}

fn ask(server: &Running, target: &str, headers: &[&str]) -> Response {
    send(server.address, target, headers, b"").unwrap()
}

/// The principal, or else the status.
fn who(server: &Running, path: &str, header: &str) -> String {
    let response = ask(
        server,
        &format!("GET {path}?script=who"),
        &[if header.is_empty() { "accept: */*" } else { header }],
    );
    if response.status == 200 {
        response.text().trim_end().to_owned()
    } else {
        response.status.to_string()
    }
}

fn basic_knows_the_users_of_the_settings() {
    let (app, logins) = (
        app(&users()),
        [
            "ada:lovelace",
            "ada:lovelace",
            "bob@example.com:pä:ss",
            "ada:pä:ss",
            "bob@example.com:lovelace",
            "eve:lovelace",
            "ada",
            "ada:",
        ],
    );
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
    assert_eq!(
        ask(&server, "GET /items/1", &[]).header("www-authenticate"),
        r#"Basic realm="application", charset="UTF-8""#
    );

    assert!(!server.stop().contains("lovelace"));
}

fn path_rules_hold_for_every_spelling() {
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

fn roles_hold_wherever_a_function_is_called_from() {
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

    // A queued listener runs as whoever published, and never as the application.
    assert_eq!(each("/?script=publish+news+[who]"), [200, 200, 200]);
    for line in [
        "`hear` needs the role *, and the caller is not known",
        "bob@example.com",
        "ada admin",
    ] {
        server.wait_for(line);
    }
}

/// Keeps cookies, and asks as a browser does.
struct Browser<'a>(&'a Running, indexmap::IndexMap<String, String>);

impl Browser<'_> {
    fn ask(&mut self, target: &str, body: &str) -> Response {
        let cookies = Vec::from_iter(self.1.iter().map(|(name, value)| format!("{name}={value}"))).join("; ");
        let response = send(
            self.0.address,
            target,
            &["accept: text/html, */*;q=0.8", FORM, &format!("cookie: {cookies}")],
            body.as_bytes(),
        )
        .unwrap();
        let set = response.header("set-cookie");
        self.1.extend(
            set.split(", ")
                .filter_map(|cookie| cookie.split(';').next()?.split_once('='))
                .map(|(name, value)| (name.to_owned(), value.to_owned())),
        );
        response
    }

    /// Gives where that leads.
    fn post(&mut self, path: &str, fields: &str) -> String {
        let page = self.ask("GET /login", "").text();
        let token = page
            .split("name=\"_csrf\" value=\"")
            .nth(1)
            .unwrap()
            .split('"')
            .next()
            .unwrap();
        self.ask(&format!("POST {path}"), &format!("_csrf={token}&{fields}"))
            .header("location")
    }
}

fn the_form_logs_a_browser_in_and_out() {
    let app = app(&(users() + "form = true\npaths = [{ path = '/**', roles = ['*'] }]"));
    let mut server = app.serve_with(&["--beans.front.functions.perform.route=GET /who"]);
    let mut browser = Browser(&server, Default::default());
    assert_eq!(browser.ask("GET /who?script=who", "").header("location"), "/login");
    assert_eq!(
        [who(&server, "/who", ""), who(&server, "/who", &basic("ada:lovelace"))],
        ["401", "401"]
    );
    assert_eq!(browser.post("/login", "username=ada&password=wrong"), "/login?error");
    assert_contains(&browser.ask("GET /login?error", "").text(), "is wrong");
    assert_eq!(browser.ask("POST /login", "username=ada&password=lovelace").status, 403);
    assert_eq!(
        send(
            server.address,
            "POST /login",
            &[FORM, "sec-fetch-site: cross-site"],
            b"username=ada&password=lovelace"
        )
        .unwrap()
        .status,
        403
    );
    assert!(!browser.1.contains_key("SESSION"));

    assert_eq!(
        browser.post("/login", "username=ada&password=lovelace"),
        "/who?script=who"
    );
    assert_eq!(browser.ask("GET /who?script=who", "").text(), "ada admin");
    let document: Value = browser.ask("GET /openapi.json", "").text().parse().unwrap();
    assert_eq!(
        document["paths"]["/who"]["get"]["responses"]["401"]["description"],
        "Unauthorized"
    );

    // Each login gives a new id, and no cookie can lead it to another site.
    let earlier = format!("cookie: SESSION={}", browser.1["SESSION"]);
    browser
        .1
        .insert("LOGIN_TARGET".to_owned(), "//evil.example/x".to_owned());
    assert_eq!(
        browser.post("/login", "username=bob@example.com&password=p%C3%A4:ss"),
        "/evil.example/x"
    );
    assert_eq!(
        [
            who(&server, "/who", &earlier),
            browser.ask("GET /items/1?script=", "").status.to_string()
        ],
        ["401", "403"]
    );
    let later = format!("cookie: SESSION={}", browser.1["SESSION"]);
    assert_eq!(browser.post("/logout", ""), "/login?logout");
    assert_eq!(who(&server, "/who", &later), "401");

    app.write(
        "templates/login.html",
        "Our own, for {{ principal.name if principal else 'you' }}: {{ csrf_field() }}",
    );
    server = app.serve_with(&["--beans.front.functions.perform.route=GET /who"]);
    let mut browser = Browser(&server, Default::default());
    assert_eq!(browser.post("/login", "username=ada&password=lovelace"), "/");
    assert_contains(&browser.ask("GET /login", "").text(), "Our own, for ada");
}

fn bearer(header: &Header, key: &EncodingKey, changes: Value) -> String {
    let mut claims = json!({ "sub": "ada", "exp": get_current_timestamp() + 600, "iss": "us", "aud": ["shop"], "realm": { "roles": ["admin"] } });
    claims
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    format!(
        "authorization: Bearer {}",
        jsonwebtoken::encode(header, &claims, key).unwrap()
    )
}

fn a_token_needs_the_right_signature_time_issuer_and_audience() {
    let app = app(&format!(
        "jwt = {{ secret = '{SECRET}', issuer = 'us', audience = 'shop', roles-claim = 'realm.roles' }}"
    ));
    let (server, now) = (app.serve(), get_current_timestamp());
    let token = |secret: &str, changes| {
        bearer(
            &Header::default(),
            &EncodingKey::from_secret(secret.as_bytes()).unwrap(),
            changes,
        )
    };
    assert_eq!(who(&server, "/items/1", &token(SECRET, json!({}))), "ada admin");
    assert_eq!(
        who(
            &server,
            "/",
            &token(SECRET, json!({ "realm": { "roles": "read write" } }))
        ),
        "ada read+write"
    );

    let signed = token(SECRET, json!({}));
    let unsigned = format!(
        "authorization: Bearer {}.{}.",
        URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#),
        signed.split('.').nth(1).unwrap()
    );
    for (header, reason) in [
        (token(&SECRET.replace('0', "1"), json!({})), "signature"),
        (unsigned, "not a JWT"),
        (token(SECRET, json!({ "exp": now - 600 })), "expired"),
        (token(SECRET, json!({ "exp": null })), "no expiry"),
        (token(SECRET, json!({ "nbf": now + 600 })), "not valid yet"),
        (token(SECRET, json!({ "iss": "them" })), "another issuer"),
        (token(SECRET, json!({ "iss": null })), "no issuer"),
        (token(SECRET, json!({ "aud": "bank" })), "another audience"),
        (token(SECRET, json!({ "aud": null })), "no audience"),
        (token(SECRET, json!({ "sub": null })), "no subject"),
    ] {
        let response = ask(&server, "GET /?script=who", &[&header]);
        assert_eq!(
            (response.status, response.header("www-authenticate").as_str()),
            (401, r#"Bearer realm="application", error="invalid_token""#)
        );
        assert_contains(&response.text(), reason);
    }
}

fn keys_are_fetched_from_the_issuer_and_not_for_every_token() {
    // PKCS #8 for P-256, up to the 32 bytes of the key itself.
    let start = STANDARD
        .decode("MEECAQAwEwYHKoZIzj0CAQYIKoZIzj0DAQcEJzAlAgEBBCA=")
        .unwrap();
    let [first, second] = [1, 2].map(|byte| EncodingKey::from_ec_der(&[&start[..], &[byte; 32]].concat()));
    let set = |id: &str, key: &EncodingKey| {
        let mut jwk = json!(Jwk::from_encoding_key(key, Algorithm::ES256).unwrap());
        jwk["kid"] = json!(id);
        json!({ "keys": [{ "kty": "oct", "kid": "shared", "k": URL_SAFE_NO_PAD.encode(SECRET) }, { "kty": "unheard-of" }, jwk] }).to_string()
    };
    let token = |id: &str, key: &EncodingKey, algorithm| {
        bearer(
            &Header {
                kid: Some(id.to_owned()),
                ..Header::new(algorithm)
            },
            key,
            json!({}),
        )
    };

    // It answers twice, and then is gone.
    let (issuer, (fetched, fetches), sets) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        mpsc::channel(),
        [set("1", &first), set("2", &second)],
    );
    let app = app(&format!(
        "jwt = {{ jwks = 'http://{}/keys', audience = 'shop' }}",
        issuer.local_addr().unwrap()
    ));
    app.write("keys.json", &sets[0]);
    std::thread::spawn(move || {
        for (set, stream) in sets.iter().zip(issuer.incoming().flatten()) {
            BufReader::new(&stream)
                .lines()
                .find(|line| line.as_ref().unwrap().is_empty());
            fetched.send(()).unwrap();
            write!(&stream, "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{set}", set.len()).unwrap();
        }
    });

    let server = app.serve();
    assert_eq!(
        [(); 3].map(|()| who(&server, "/", &token("1", &first, Algorithm::ES256))),
        ["ada"; 3]
    );
    assert_eq!(who(&server, "/", &token("1", &second, Algorithm::ES256)), "401");
    assert_eq!(
        who(
            &server,
            "/",
            &token(
                "shared",
                &EncodingKey::from_secret(SECRET.as_bytes()).unwrap(),
                Algorithm::HS256
            )
        ),
        "401"
    );
    assert_eq!(fetches.try_iter().count(), 1);
    let pause = || std::thread::sleep(std::time::Duration::from_millis(100));
    assert!((0..600).any(|_| (pause(), who(&server, "/", &token("2", &second, Algorithm::ES256))).1 == "ada"));
    assert_eq!(
        (
            fetches.try_iter().count(),
            who(&server, "/", &token("1", &first, Algorithm::ES256)) == "ada"
        ),
        (1, false)
    );

    let from_file = app.serve_with(&["--app.security.jwt.jwks=keys.json"]);
    assert_eq!(who(&from_file, "/", &token("1", &first, Algorithm::ES256)), "ada");
    let broken = app.serve_with(&[&format!("--app.security.jwt.jwks=http://{}/items/1", from_file.address)]);
    assert_eq!(who(&broken, "/", &token("1", &first, Algorithm::ES256)), "503");
}

fn a_bean_authenticates_with_hashed_passwords_and_signs_tokens() {
    let app = App::new(&format!(
        "[app.security]\nbasic = true\njwt = {{ secret = '{SECRET}', clock-skew = 0, issuer = 'us' }}\n\
         [beans.doorman]\nsource = 'doorman+authenticator.wasm'\nrole = 'infrastructure'\nallow = {{ passwords = true, tokens = true }}\n\
         [beans.front]\nsource = 'clerk.wasm'\nfunctions.perform.route = 'GET /'"
    ));
    app.write(
        "migrations/V1__users.sql",
        "create table users (name text primary key, hash text not null)",
    );
    let server = app.serve();
    let login = json!({ "name": "ada", "password": "lovelace" }).to_string();
    assert_eq!(
        send(
            server.address,
            "POST /users",
            &["content-type: application/json"],
            login.as_bytes()
        )
        .unwrap()
        .status,
        204
    );
    assert_contains(
        &ask(&server, "GET /?script=rows+select+hash+from+users", &[]).text(),
        "$argon2id$v=19$m=19456,t=2,p=1$",
    );

    let headers = [
        &basic("ada:lovelace"),
        &basic("ada:wrong"),
        &basic("eve:lovelace"),
        "authorization: bearer opaque",
        "authorization: Bearer other",
        "x-api-key: k7",
        "",
    ];
    assert_eq!(
        headers.map(|header| who(&server, "/", header)),
        [
            "ada customer",
            "401",
            "401",
            "robot machine",
            "401",
            "k7 machine",
            "nobody"
        ]
    );
    assert_eq!(ask(&server, "POST /tokens", &[]).status, 401);
    let token = ask(&server, "POST /tokens?seconds=600", &[headers[0]]).text();
    let claim = |name: &str| {
        ask(
            &server,
            &format!("GET /claims/{name}"),
            &[&format!("authorization: Bearer {token}")],
        )
        .text()
    };
    assert_eq!(
        ["team", "sub", "roles", "iss"].map(claim),
        ["\"blue\"", "\"ada\"", "[\"customer\"]", "\"us\""]
    );
    assert_eq!(
        claim("exp").parse::<u64>().unwrap() - claim("iat").parse::<u64>().unwrap(),
        600
    );

    let log = server.stop();
    assert_contains(&log, r#"sign-up(login: {name: "ada", password: ******}) returned ok"#);
    assert_contains(&log, "make-token(seconds: some(600)) returned ******");
}

fn a_rule_for_a_mounts_root_holds_for_both_its_spellings() {
    let app = App::new(
        "[beans.web]\nsource = 'handler.wasm'\nmount = '/console'\n[[app.security.paths]]\nroles = ['admin']\npath = '${guarded.path}'",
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

fn a_cache_keeps_nothing_that_took_a_role() {
    let app = app(&users());
    for (key, second) in [("script", "2"), ("script,@principal", "1")] {
        let server = app.serve_with(&[&format!("--beans.front.functions.perform.cache.key={key}")]);
        let count = |header: &str| ask(&server, "GET /?script=call+vault+[count]", &[header]);
        assert_eq!([(); 2].map(|()| count(&basic("ada:lovelace")).text()), ["1", second]);
        assert_eq!(count("accept: */*").status, 401);
        assert_eq!(server.stop().contains("are not kept"), second == "2");
    }
}

fn a_socket_needs_its_roles_and_ends_with_its_login() {
    use crate::web::sockets::{ask, next, open};
    let app = App::new(&format!(
        "[beans.web]\nsource = 'controller.wasm'\nfunctions.double.roles = ['admin']\nfunctions.say.roles = ['admin']\n[app.security]\nform = true\n{}",
        users()
    ));
    let server = app.serve();
    assert_eq!(open(&server, "/double", None).err(), Some(401));
    let mut listener = open(&server, "/rooms/a", None).unwrap();
    next(&mut listener);
    assert_eq!(ask(&mut listener, "session"), "1008 you lack the role for this");

    let mut browser = Browser(&server, Default::default());
    browser.post("/login", "username=ada&password=lovelace");
    let mut socket = open(
        &server,
        "/rooms/a",
        Some(("cookie", &format!("SESSION={}", browser.1["SESSION"]))),
    )
    .unwrap();
    next(&mut socket);
    assert_eq!(ask(&mut socket, "hello"), "hello");
    browser.post("/logout", "");
    assert_eq!(ask(&mut socket, "hello"), "1008 the login has ended");
}
