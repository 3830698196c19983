//! Tokens, their issuers' keys, and beans that authenticate.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp};
use serde_json::{Value, json};

use super::{SECRET, app, ask, basic, who};
use crate::support::{App, assert_contains, eventually, output, send};

crate::trials![
    a_token_needs_the_right_signature_time_issuer_and_audience,
    keys_are_fetched_from_the_issuer_and_not_for_every_token,
    a_key_that_is_withdrawn_or_for_another_purpose_is_not_used,
    an_rsa_key_needs_2048_bits,
    a_key_set_needs_https_unless_it_is_on_loopback,
    a_redirect_to_a_key_set_is_not_followed,
    a_segment_of_the_roles_claim_may_have_dots,
    a_bean_authenticates_with_hashed_passwords_and_signs_tokens
];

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
    let server = app.serve();
    let now = get_current_timestamp();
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

    let lacking = ask(&server, "GET /items/1", &[&token(SECRET, json!({ "realm": null }))]);
    assert_eq!(
        (lacking.status, lacking.header("www-authenticate").as_str()),
        (403, r#"Bearer realm="application", error="insufficient_scope""#)
    );
    assert_contains(
        &output(&mut app.command(&["check", "--app.security.jwt.scheme=Token:"])).2,
        "\"Token:\" cannot be the scheme of a token",
    );

    let signed = token(SECRET, json!({}));
    let twice = ask(&server, "GET /?script=who", &[&signed, "authorization: Bearer other"]);
    assert_eq!(
        (twice.status, twice.header("www-authenticate").as_str()),
        (400, r#"Bearer realm="application", error="invalid_request""#)
    );
    let of_kind = |kind: &str, algorithm| {
        let header = Header {
            typ: Some(kind.to_owned()),
            ..Header::new(algorithm)
        };
        bearer(
            &header,
            &EncodingKey::from_secret(SECRET.as_bytes()).unwrap(),
            json!({}),
        )
    };
    assert_eq!(
        who(&server, "/", &of_kind("application/AT+JWT", Algorithm::HS256)),
        "ada admin"
    );
    let unsigned = format!(
        "authorization: Bearer {}.{}.",
        URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#),
        signed.split('.').nth(1).unwrap()
    );
    for (header, reason) in [
        (token(&SECRET.replace('0', "1"), json!({})), "signature"),
        (unsigned, "not a JWT"),
        ("authorization: Bearer é".to_owned(), "not a JWT"),
        (of_kind("logout+jwt", Algorithm::HS256), "not an access token"),
        (of_kind("JWT", Algorithm::HS384), "longer secret"),
        (token(SECRET, json!({ "exp": now - 600 })), "expired"),
        (token(SECRET, json!({ "exp": null })), "no expiry"),
        (token(SECRET, json!({ "nbf": now + 600 })), "not valid yet"),
        (token(SECRET, json!({ "iss": "them" })), "another issuer"),
        (token(SECRET, json!({ "iss": null })), "no issuer"),
        (token(SECRET, json!({ "aud": "bank" })), "another audience"),
        (token(SECRET, json!({ "aud": null })), "no audience"),
        (token(SECRET, json!({ "sub": null })), "no subject"),
        (token(SECRET, json!({ "nbf": "soon" })), "not understood"),
    ] {
        let response = ask(&server, "GET /?script=who", &[&header]);
        assert_eq!(
            (response.status, response.header("www-authenticate").as_str()),
            (401, r#"Bearer realm="application", error="invalid_token""#)
        );
        assert_contains(&response.text(), reason);
    }
}

fn p256_key(byte: u8) -> EncodingKey {
    // PKCS #8, up to the 32 bytes of the key itself.
    let start = STANDARD
        .decode("MEECAQAwEwYHKoZIzj0CAQYIKoZIzj0DAQcEJzAlAgEBBCA=")
        .unwrap();
    EncodingKey::from_ec_der(&[&start[..], &[byte; 32]].concat())
}

/// Starts an issuer that serves each key set once and then stops. Returns its URL, and a channel that reports each
/// fetch.
fn issuer(sets: [String; 2]) -> (String, mpsc::Receiver<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (fetched, fetches) = mpsc::channel();
    let url = format!("http://{}/keys", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for (set, stream) in sets.iter().zip(listener.incoming().flatten()) {
            BufReader::new(&stream)
                .lines()
                .find(|line| line.as_ref().unwrap().is_empty());
            fetched.send(()).unwrap();
            write!(&stream, "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{set}", set.len()).unwrap();
        }
    });
    (url, fetches)
}

fn keys_are_fetched_from_the_issuer_and_not_for_every_token() {
    let [first, second] = [1, 2].map(p256_key);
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

    let (url, fetches) = issuer([set("1", &first), set("2", &second)]);
    let app = app(&format!("jwt = {{ jwks = '{url}', audience = 'shop' }}"));
    app.write("keys.json", set("1", &first));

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
    eventually("the new key is accepted", || {
        who(&server, "/", &token("2", &second, Algorithm::ES256)) == "ada"
    });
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

fn a_key_that_is_withdrawn_or_for_another_purpose_is_not_used() {
    let all = [("signing", "verify", 1), ("wrapping", "wrapKey", 2)];
    let keys = all.map(|(id, purpose, byte)| {
        let mut jwk = json!(Jwk::from_encoding_key(&p256_key(byte), Algorithm::ES256).unwrap());
        jwk["kid"] = json!(id);
        jwk["key_ops"] = json!([purpose]);
        jwk
    });
    let [signing, wrapping] = all.map(|(id, _, byte)| {
        let header = Header {
            kid: Some(id.to_owned()),
            ..Header::new(Algorithm::ES256)
        };
        bearer(&header, &p256_key(byte), json!({}))
    });
    let (url, fetches) = issuer([json!({ "keys": keys }), json!({ "keys": [] })].map(|set| set.to_string()));
    let app = app(&format!("jwt = {{ jwks = '{url}', audience = 'shop' }}"));
    let mut server = app.serve();
    assert_eq!(who(&server, "/", &signing), "ada");
    fetches.recv().unwrap();
    eventually("the unknown key has the set fetched again", || {
        assert_eq!(who(&server, "/", &wrapping), "401");
        fetches.try_recv().is_ok()
    });
    assert_ne!(who(&server, "/", &signing), "ada");
    server.wait_for("are refused, since it has no public key");
}

/// `check` fetches nothing.
fn a_key_set_needs_https_unless_it_is_on_loopback() {
    let app = app("jwt.jwks = '${keys.url:}'");
    let is_refused = |arguments: &[&str]| {
        let (code, _, log) = output(app.command(&["check"]).args(arguments));
        assert_eq!(code != 0, log.contains("error[insecure-key-set]"), "{log}");
        code != 0
    };
    for origin in [
        "http://id.example",
        "http://localhost.example",
        "http://127.0.0.1.example",
        "http://192.0.2.1",
    ] {
        assert!(is_refused(&[&format!("--keys.url={origin}/keys")]), "{origin}");
    }
    for origin in [
        "https://id.example",
        "http://localhost:1",
        "http://127.0.0.2:1",
        "http://[::1]:1",
    ] {
        assert!(!is_refused(&[&format!("--keys.url={origin}/keys")]), "{origin}");
    }
    assert!(!is_refused(&[]));
    assert!(!is_refused(&[
        "--keys.url=http://id.example/keys",
        "--app.security.jwt.allow-insecure-jwks=true"
    ]));
}

fn a_redirect_to_a_key_set_is_not_followed() {
    let key = p256_key(1);
    let set = json!({ "keys": [Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap()] }).to_string();
    let (target, fetches) = issuer([set.clone(), set]);
    let redirector = App::new("[beans.web]\nsource = 'controller.wasm'");
    let redirector = redirector.serve();
    let url = format!("http://{}/respond/redirect?text={target}", redirector.address);
    let app = app(&format!("jwt = {{ jwks = '{url}', audience = 'shop' }}"));
    let mut server = app.serve();
    assert_eq!(
        who(&server, "/", &bearer(&Header::new(Algorithm::ES256), &key, json!({}))),
        "503"
    );
    server.wait_for("it answered 303");
    assert_eq!(fetches.try_iter().count(), 0);
}

fn a_segment_of_the_roles_claim_may_have_dots() {
    let app = app(&format!(
        "jwt = {{ secret = '{SECRET}', audience = 'shop', roles-claim = 'clients.shop.api.roles' }}"
    ));
    let key = EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
    let claims = json!({ "clients": { "shop": { "roles": ["other"] }, "shop.api": { "roles": ["admin"] } } });
    assert_eq!(
        who(&app.serve(), "/", &bearer(&Header::default(), &key, claims)),
        "ada admin"
    );
}

fn an_rsa_key_needs_2048_bits() {
    let app = app("jwt.jwks = 'keys.json'");
    for (zeros, bytes, is_accepted) in [(0, 256, true), (0, 128, false), (1, 255, false)] {
        let modulus = URL_SAFE_NO_PAD.encode([vec![0; zeros], vec![0xff; bytes]].concat());
        app.write(
            "keys.json",
            json!({ "keys": [{ "kty": "RSA", "e": "AQAB", "n": modulus }] }).to_string(),
        );
        let (code, _, log) = output(&mut app.command(&["check"]));
        assert_eq!(
            (code == 0, log.contains("2048 bits")),
            (is_accepted, !is_accepted),
            "{log}"
        );
    }
}

fn a_bean_authenticates_with_hashed_passwords_and_signs_tokens() {
    let app = App::new(&format!(
        "[app.security]\nbasic = true\njwt = {{ secret = '{SECRET}', clock-skew = 0, issuer = 'us' }}\n\
         [beans.doorman]\nsource = 'doorman+authenticator.wasm'\nrole = 'infrastructure'\nallow = {{ passwords = true, tokens = true, datasources = ['default'] }}\n\
         [beans.front]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nfunctions.perform.route = 'GET /'"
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
    let odd = json!({ "name": "a\tb", "password": "c" }).to_string();
    let signed_up = send(
        server.address,
        "POST /users",
        &["content-type: application/json"],
        odd.as_bytes(),
    );
    assert_eq!(
        (signed_up.unwrap().status, who(&server, "/", &basic("a\tb:c")).as_str()),
        (204, "401")
    );
    let ended = ask(&server, "POST /tokens?seconds=0", &[headers[0]]).text();
    assert_eq!(who(&server, "/", &format!("authorization: Bearer {ended}")), "401");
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
