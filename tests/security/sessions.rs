//! A session's login lasts as long as its user exists, and anonymous sessions cannot evict it.

use super::{add_user, ask, doorman, log_in, serve_on, session_of, sql, who};
use crate::support::{App, Running, Server, eventually};

crate::trials![
    a_session_follows_changes_to_the_configured_users,
    a_session_without_a_proof_still_opens,
    a_session_follows_an_authenticators_users,
    a_login_that_cannot_be_checked_again_has_a_lifetime,
    anonymous_sessions_do_not_evict_logins,
    anonymous_sessions_do_not_evict_custom_logins,
    anonymous_sessions_do_not_fill_redis,
    cached_results_do_not_fill_redis
];

fn with_users(users: &str) -> App {
    App::new(&format!(
        "[beans.front]\nsource = 'clerk.wasm'\nallow.datasources = []\nfunctions.perform.route = 'GET /'\n\
         [beans.web]\nsource = 'controller.wasm'\n[app.security]\nform = true\n{users}"
    ))
}

const BEFORE: &str = "users.ada = { password = 'a', roles = ['admin'] }\nusers.bob = { password = 'b', roles = ['admin'] }\n\
    users.cat = { password = 'c', roles = ['admin'] }\nusers.dan = { password = 'd', roles = ['admin'] }";
const AFTER: &str = "users.ada = { password = 'a', roles = ['admin'] }\nusers.bob = { password = 'b', roles = ['guest'] }\n\
    users.cat = { password = 'new', roles = ['admin'] }";

fn a_session_follows_changes_to_the_configured_users() -> Result<(), String> {
    let redis = Server::redis()?;
    let before = with_users(BEFORE);
    let after = with_users(AFTER);
    let earlier = serve_on(&redis, &before, &[]);
    let sessions = ["ada", "bob", "cat", "dan"].map(|name| log_in(&earlier, name, &name[..1]));
    let sessions = sessions.map(|session| session_of(&ask(&earlier, "GET /session/renew", &[&session])));
    let later = serve_on(&redis, &after, &[]);
    let users = |server: &Running| sessions.each_ref().map(|session| who(server, "/", session));
    assert_eq!(users(&later), ["ada admin", "bob guest", "nobody", "nobody"]);
    // Those sessions have ended, so putting the users back does not revive them.
    assert_eq!(users(&earlier), ["ada admin", "bob admin", "nobody", "nobody"]);
    Ok(())
}

/// The sessions here are in the form that release 0.1 stored.
fn a_session_without_a_proof_still_opens() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = with_users(AFTER);
    let store = |name: &str| {
        let key = format!("application:session:{}", blake3::hash(name.as_bytes()));
        let principal = format!(r#"{{"name":"{name}","roles":["admin"],"claims":"{{}}"}}"#);
        redis.redis_cli(&[
            "hset",
            &key,
            "version",
            "1",
            "key",
            "7",
            "value:text",
            "\"kept\"",
            "principal",
            &principal,
        ]);
        format!("cookie: SESSION={name}")
    };
    let sessions = ["ada", "bob", "dan"].map(store);
    let server = serve_on(&redis, &app, &[]);
    for _ in 0..2 {
        assert_eq!(
            sessions.each_ref().map(|session| who(&server, "/", session)),
            ["ada admin", "bob guest", "nobody"]
        );
    }
    assert_eq!(ask(&server, "GET /session/get", &[&sessions[0]]).text(), "kept");

    let with_a_bean = doorman("");
    assert_eq!(
        who(&serve_on(&redis, &with_a_bean, &[]), "/", &store("eve")),
        "eve admin"
    );
    Ok(())
}

fn a_session_follows_an_authenticators_users() {
    let app = doorman("");
    let server = app.serve();
    sql(&server, "create table roles (name text, role text)");
    let names = ["ada", "bob", "cat", "dan"];
    for name in names {
        add_user(&server, name, "right");
        sql(&server, &format!("insert into roles values ('{name}', 'admin')"));
    }
    let sessions = names.map(|name| log_in(&server, name, "right"));
    assert_eq!(who(&server, "/", &sessions[3]), "dan customer+admin");

    sql(&server, "delete from roles where name = 'bob'");
    sql(&server, "delete from users where name in ('cat', 'dan')");
    add_user(&server, "cat", "new");
    assert_eq!(
        sessions.map(|session| who(&server, "/", &session)),
        ["ada customer+admin", "bob customer", "nobody", "nobody"]
    );
}

fn a_login_that_cannot_be_checked_again_has_a_lifetime() {
    let app = doorman("");
    let server = app.serve();
    assert_eq!(
        who(&server, "/", &log_in(&server, "remote", "secret")),
        "remote customer"
    );

    let server = app.serve_with(&["--app.security.logins.unchecked-lifetime=500ms"]);
    add_user(&server, "ada", "right");
    let checked = log_in(&server, "ada", "right");
    let unchecked = log_in(&server, "remote", "secret");
    eventually("the login ends", || who(&server, "/", &unchecked) == "nobody");
    assert_eq!(who(&server, "/", &checked), "ada customer");
}

/// Makes each client fill a new session and then use it again.
fn flood(server: &Running, clients: usize, text: &str) {
    for _ in 0..clients {
        let session = session_of(&ask(server, &format!("GET /session/set?text={text}"), &[]));
        assert_eq!(ask(server, "GET /session/get", &[&session]).text(), text);
    }
}

fn anonymous_sessions_do_not_evict_logins() {
    let app = with_users(BEFORE);
    let server = app.serve_with(&["--server.session.max=3"]);
    let sessions = ["ada", "bob", "cat"].map(|name| log_in(&server, name, &name[..1]));
    flood(&server, 10, "tea");
    let users = || sessions.each_ref().map(|session| who(&server, "/", session));
    assert_eq!(users(), ["ada admin", "bob admin", "cat admin"]);

    for _ in 0..5 {
        log_in(&server, "cat", "c");
    }
    assert_eq!(users(), ["ada admin", "bob admin", "nobody"]);
}

fn anonymous_sessions_do_not_evict_custom_logins() {
    let app = App::new("[beans.web]\nsource = 'controller.wasm'\n[server.session]\nmax = 3");
    let server = app.serve();
    let session = session_of(&ask(&server, "GET /session/set?text=ada", &[]));
    let session = session_of(&ask(&server, "GET /session/renew", &[&session]));
    flood(&server, 10, "tea");
    assert_eq!(ask(&server, "GET /session/get", &[&session]).text(), "ada");
}

fn anonymous_sessions_do_not_fill_redis() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = with_users(BEFORE);
    redis.redis_cli(&["config", "set", "maxmemory", "3mb"]);
    let server = serve_on(&redis, &app, &[]);
    for policy in ["volatile-lru", "noeviction"] {
        redis.redis_cli(&["config", "set", "maxmemory-policy", policy]);
        let session = log_in(&server, "ada", "a");
        flood(&server, 300, &"x".repeat(12_000));
        assert_eq!(who(&server, "/", &session), "ada admin");
    }
    assert!(redis.redis_cli(&["info", "stats"]).contains("evicted_keys:0\r"));
    Ok(())
}

fn cached_results_do_not_fill_redis() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = with_users(&format!(
        "{BEFORE}\n[beans.cached]\nsource = 'clerk.wasm'\nallow.datasources = []\n\
         functions.look-up = {{ route = 'GET /cached/{{id}}', cache.key = 'id' }}"
    ));
    redis.redis_cli(&["config", "set", "maxmemory", "4mb"]);
    redis.redis_cli(&["config", "set", "maxmemory-policy", "volatile-lru"]);
    let server = serve_on(&redis, &app, &[]);
    let session = log_in(&server, "ada", "a");
    let look_up = |id: u32, text: &str| ask(&server, &format!("GET /cached/{id}?script=say+{text}"), &[]).text();
    let large = "x".repeat(12_000);
    for id in 0..400 {
        assert_eq!(look_up(id, &large), large);
    }
    // The oldest results have been evicted for the newest.
    assert_eq!(look_up(399, "new"), large);
    assert_eq!(look_up(0, "new"), "new");

    flood(&server, 200, &large);
    assert_eq!(who(&server, "/", &session), "ada admin");
    assert!(redis.redis_cli(&["info", "stats"]).contains("evicted_keys:0\r"));
    Ok(())
}
