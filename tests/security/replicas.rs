//! What replicas must agree on: the secret for tokens, and the count of wrong passwords.

use jsonwebtoken::{EncodingKey, Header};
use serde_json::json;

use super::{SECRET, app, ask, basic, doorman, serve_on, users, who};
use crate::support::{App, Postgres, Running, Server, assert_contains, copy_folder, eventually, output, seal};

crate::trials![
    replicas_on_postgres_accept_each_others_tokens,
    a_database_without_a_password_holds_nothing_that_can_sign,
    a_database_without_a_password_leaves_the_secret_to_redis,
    a_tenants_database_holds_only_a_fingerprint_of_its_secret,
    replicas_of_format_1_start_with_secrets_of_their_own,
    replicas_accept_each_others_tokens_after_redis_loses_its_data,
    replicas_on_redis_count_wrong_passwords_together
];

const ADA: &str = "users.ada.password = 'lovelace'";

fn token_from(server: &Running) -> String {
    let token = ask(server, "POST /tokens", &[&basic("ada:lovelace")]);
    format!("authorization: Bearer {}", token.text())
}

fn signed_with(secret: &str) -> String {
    let claims = json!({ "sub": "ada", "exp": jsonwebtoken::get_current_timestamp() + 600 });
    let key = EncodingKey::from_secret(secret.as_bytes()).unwrap();
    format!(
        "authorization: Bearer {}",
        jsonwebtoken::encode(&Header::default(), &claims, &key).unwrap()
    )
}

fn replicas_on_postgres_accept_each_others_tokens() -> Result<(), String> {
    let postgres = Postgres::new()?;
    let apps = [doorman(ADA), doorman(ADA)];
    for app in apps.iter() {
        postgres.configure(app);
    }
    apps[0].write("data/jwt-secret", SECRET);
    let [first, second] = apps.each_ref().map(|app| app.serve());
    assert_eq!(who(&second, "/", &token_from(&first)), "ada");
    assert_eq!(who(&first, "/", &token_from(&second)), "ada");
    assert_eq!(who(&first, "/", &signed_with(SECRET)), "ada");

    let row = ask(&first, "GET /?script=rows+select+seed+from+wasmboot_jwt_seeds", &[]).text();
    let seed = row.split('\'').nth(1).unwrap();
    let without_password = blake3::keyed_hash(
        &blake3::derive_key("wasmboot secret for tokens", format!("{seed}doorman").as_bytes()),
        b"",
    );
    for secret in [seed, &without_password.to_string()] {
        assert_eq!(who(&first, "/", &signed_with(secret)), "401");
    }
    let other = apps[1].serve_with(&["--app.name=other"]);
    assert_eq!(who(&other, "/", &token_from(&first)), "401");

    let manifest = std::fs::read_to_string(apps[1].path("app.toml")).unwrap();
    apps[1].write("app.toml", manifest.replace("beans.doorman", "beans.porter"));
    assert_eq!(who(&apps[1].serve(), "/", &token_from(&first)), "401");
    Ok(())
}

fn a_database_without_a_password_holds_nothing_that_can_sign() -> Result<(), String> {
    let postgres = Postgres::without_password()?;
    let url = format!("--app.datasource.url={}", postgres.url());
    let apps = [doorman(ADA), doorman(ADA)];

    let first = apps[0].serve_with(&[&url]);
    assert_eq!(who(&first, "/", &token_from(&first)), "ada");
    let stored = postgres.psql("select seed from wasmboot_jwt_seeds");
    let key = blake3::derive_key("wasmboot secret for tokens", format!("{stored}doorman").as_bytes());
    for secret in [&stored, &blake3::keyed_hash(&key, b"").to_string()] {
        assert_eq!(who(&first, "/", &signed_with(secret)), "401");
    }

    // A replica with another secret would reject the first one's tokens.
    let (code, _, log) = output(&mut apps[1].command(&["run", "--server.port=0", &url]));
    assert_eq!(code, 1);
    assert_contains(&log, "error[readable-secret]");
    assert_contains(&log, "set `app.security.jwt.secret`");

    let secret = std::fs::read_to_string(apps[0].path("data/jwt-secret")).unwrap();
    let with_the_setting = apps[1].serve_with(&[&url, &format!("--app.security.jwt.secret={secret}")]);
    assert_eq!(who(&with_the_setting, "/", &token_from(&first)), "ada");
    apps[1].write("data/jwt-secret", secret);
    assert_eq!(who(&apps[1].serve_with(&[&url]), "/", &token_from(&first)), "ada");
    Ok(())
}

fn a_database_without_a_password_leaves_the_secret_to_redis() -> Result<(), String> {
    let postgres = Postgres::without_password()?;
    let redis = Server::redis()?;
    let url = format!("--app.datasource.url={}", postgres.url());
    let apps = [doorman(ADA), doorman(ADA)];
    let [first, second] = apps.each_ref().map(|app| serve_on(&redis, app, &[&url]));
    assert_eq!(who(&second, "/", &token_from(&first)), "ada");
    assert_eq!(who(&first, "/", &token_from(&second)), "ada");

    assert_eq!(redis.redis_cli(&["exists", "application:jwt-seed"]).trim(), "1");
    assert_eq!(postgres.psql("select to_regclass('wasmboot_jwt_seeds') is null"), "t");
    assert!(apps.iter().all(|app| !app.path("data/jwt-secret").exists()));
    Ok(())
}

/// A seed would be mixed with the host's password, which the tenant could then guess from its own tokens.
fn a_tenants_database_holds_only_a_fingerprint_of_its_secret() -> Result<(), String> {
    let postgres = Postgres::new()?;
    let manifest = format!(
        "[tenants]\ndir = 'tenants'\nroute = 'path'\nallow.passwords = true\n\
         limits = {{ start-time = '10m', compile-time = '10m' }}\n\
         datasources.default = {{ url = '{}', password = '{}' }}",
        postgres.url(),
        Postgres::PASSWORD
    );
    let hosts = [App::new(&manifest), App::new(&manifest)];
    for host in &hosts {
        copy_folder(doorman(ADA).folder(), &host.path("tenants/acme"));
    }
    let first = hosts[0].serve();
    let token = ask(&first, "POST /acme/tokens", &[&basic("ada:lovelace")]).text();
    let token = format!("authorization: Bearer {token}");
    assert_eq!(who(&first, "/acme/", &token), "ada");

    let file = "data/tenants/acme/databases/jwt-secret";
    let secret = std::fs::read_to_string(hosts[0].path(file)).unwrap();
    assert_eq!(who(&first, "/acme/", &signed_with(&secret)), "ada");
    assert_contains(
        &postgres.psql("select application from wasmboot_jwt_seeds"),
        " fingerprint",
    );
    let stored = postgres.psql("select seed from wasmboot_jwt_seeds");
    assert_eq!(who(&first, "/acme/", &signed_with(&stored)), "401");

    let mut second = hosts[1].serve();
    assert_eq!(who(&second, "/acme/", &token), "503");
    second.wait_for("with another file `jwt-secret`");
    second.stop();
    hosts[1].write(file, secret);
    assert_eq!(who(&hosts[1].serve(), "/acme/", &token), "ada");
    Ok(())
}

fn replicas_of_format_1_start_with_secrets_of_their_own() -> Result<(), String> {
    let postgres = Postgres::without_password()?;
    let url = format!("--app.datasource.url={}", postgres.url());
    let app = doorman(ADA);
    let files = [
        "app.toml",
        "doorman+authenticator.wasm",
        "clerk.wasm",
        "controller.wasm",
        "migrations/V1__users.sql",
    ];
    let files = files.map(|file| (format!("files/{file}"), std::fs::read(app.path(file)).unwrap()));
    let mut entries = vec![(
        "package.json",
        &br#"{"name":"a","manifest":"files/app.toml","sources":{}}"#[..],
    )];
    entries.extend(files.iter().map(|(name, bytes)| (name.as_str(), bytes.as_slice())));

    let sites = [App::new(""), App::new("")];
    let [first, second] = sites.each_ref().map(|site| {
        site.write("old.wapp", seal(1, &entries));
        site.serve_with(&["old.wapp", &url])
    });
    assert!(!first.log.contains("readable-secret"), "{}", first.log);
    assert_contains(&second.log, "warning[readable-secret]");
    assert_eq!(who(&second, "/", &token_from(&second)), "ada");
    assert_eq!(who(&first, "/", &token_from(&second)), "401");
    Ok(())
}

fn replicas_accept_each_others_tokens_after_redis_loses_its_data() -> Result<(), String> {
    let redis = Server::redis()?;
    let apps = [doorman(ADA), doorman(ADA)];
    let [first, second] = apps.each_ref().map(|app| serve_on(&redis, app, &[]));
    assert_eq!(who(&second, "/", &token_from(&first)), "ada");

    redis.redis_cli(&["flushall"]);
    let third = serve_on(&redis, &apps[0], &[]);
    assert_eq!(who(&third, "/", &token_from(&first)), "ada");
    eventually("the second has the new secret", || {
        who(&second, "/", &token_from(&third)) == "ada"
    });
    Ok(())
}

fn replicas_on_redis_count_wrong_passwords_together() -> Result<(), String> {
    let mut redis = Server::redis()?;
    let app = app(&(users() + "wrong-logins.period = '10d'"));
    let replicas = [(); 2].map(|()| serve_on(&redis, &app, &[]));
    let statuses = (0..12).map(|at| who(&replicas[at % 2], "/", &basic("ada:wrong")));
    assert_eq!(Vec::from_iter(statuses), [["401"; 10].as_slice(), &["429"; 2]].concat());

    redis.stop();
    assert_eq!(who(&replicas[0], "/", &basic("ada:lovelace")), "429");
    assert_eq!(
        who(&replicas[0], "/", &basic("bob@example.com:pä:ss")),
        "bob@example.com"
    );
    Ok(())
}
