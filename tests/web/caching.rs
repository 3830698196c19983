//! What `cache` does with results that depend on the caller, and between replicas without Redis.

use std::thread;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::{App, Cookies, Postgres, Response, Running, Server, assert_contains, output, send};

crate::trials![
    a_result_is_keyed_by_what_the_call_read,
    a_result_is_keyed_by_what_the_call_read_in_redis,
    reads_count_through_other_beans_and_their_hits,
    callers_with_the_same_role_share_a_result,
    an_eviction_removes_the_results_of_all_users,
    an_eviction_removes_the_results_of_all_spellings_of_a_uuid,
    an_eviction_removes_the_results_of_all_spellings_of_a_text,
    a_key_in_one_spelling_takes_one_entry,
    an_eviction_that_misses_its_cache_stops_the_start,
    a_parameter_from_the_principal_counts_outside_the_key,
    concurrent_misses_of_two_users_load_separately,
    a_hit_changes_the_response_as_the_load_did,
    a_call_with_effects_that_cannot_be_replayed_is_not_cached,
    results_from_scoped_instances_are_not_served_to_other_callers,
    new_code_or_configuration_finds_no_old_result_in_redis,
    evictions_reach_other_replicas_through_postgres,
];

const MANIFEST: &str = r#"
    [beans.plain]
    source = "mirror.wasm"
    scope = "pooled"
    functions.show.route = "GET /plain"

    [beans.cached]
    source = "mirror.wasm"
    functions.show = { route = "GET /cached", cache.name = "scripts" }
    functions.look-up = { route = "GET /items/{id}", cache.key = "id" }
    functions.look-up-for = { route = "GET /own/{id}", cache.key = "id", params.user.from = "principal" }
    functions.change = { route = "GET /change/{id}", evict = [{ name = "cached", key = "id" }] }

    [beans.inner]
    source = "mirror.wasm"
    functions.show.cache = true

    [beans.vault]
    source = "mirror.wasm"
    roles = ["admin"]

    [beans.of-session]
    source = "mirror.wasm"
    scope = "session"

    [beans.of-request]
    source = "mirror.wasm"
    scope = "request"

    [beans.prototype]
    source = "mirror.wasm"
    scope = "prototype"
    functions.show.cache = true
"#;

const PASSWORD: &str = "analytical-engine";

fn app() -> App {
    let hash = bcrypt::hash(PASSWORD, 4).unwrap();
    let users = [("ada", "admin"), ("bob", "admin"), ("cy", "guest"), ("di", "guest")]
        .map(|(name, role)| format!("users.{name} = {{ password = '{{bcrypt}}{hash}', roles = ['{role}'] }}\n"));
    let app = App::new(&format!(
        "app.name = 'mirrors'\n{MANIFEST}\n[app.security]\n{}",
        users.concat()
    ));
    app.write("messages.properties", "greeting=Hello");
    app.write("messages_de.properties", "greeting=Hallo");
    app
}

fn serve_on(app: &App, variables: &[(&str, String)], arguments: &[&str]) -> Running {
    let mut command = app.command(&["run", "--server.port=0"]);
    command.args(arguments).envs(variables.iter().cloned());
    Running::serving(command)
}

fn user(name: &str) -> String {
    format!("authorization: Basic {}", STANDARD.encode(format!("{name}:{PASSWORD}")))
}

const ANONYMOUS: &str = "accept: */*";

fn respond(server: &Running, path: &str, script: &str, header: &str) -> Response {
    let target = format!("GET {path}?script={}", script.replace(' ', "+"));
    send(server.address, &target, &[header], b"").unwrap()
}

fn show(server: &Running, path: &str, script: &str, header: &str) -> String {
    respond(server, path, script, header).text()
}

fn session_with(server: &Running, text: &str) -> String {
    let mut cookies = Cookies::default();
    cookies.update(&respond(server, "/plain", &format!("set-session {text}"), ANONYMOUS));
    cookies.header()
}

/// Asserts that each caller gets their own result, from `first` as a load and from `second` as a hit.
fn assert_keyed(first: &Running, second: &Running) {
    let [tea, rum] = ["tea", "rum"].map(|text| session_with(first, text));
    let ada = user("ada");
    let bob = user("bob");
    let mut loads = 0;
    for (step, callers) in [
        ("who", [(&*ada, "ada"), (&*bob, "bob"), (ANONYMOUS, "none")]),
        ("session", [(&*tea, "tea"), (&*rum, "rum"), (ANONYMOUS, "none")]),
        (
            "header x-account",
            [("x-account: 1", "1"), ("x-account: 2", "2"), (ANONYMOUS, "none")],
        ),
        (
            "cookie theme",
            [
                ("cookie: theme=dark", "dark"),
                ("cookie: theme=red", "red"),
                (ANONYMOUS, "none"),
            ],
        ),
    ] {
        let expected = callers.map(|(_, value)| {
            loads += 1;
            format!("{loads} {value}")
        });
        for server in [first, second] {
            let results = callers.map(|(header, _)| show(server, "/cached", &format!("count,{step}"), header));
            assert_eq!(results, expected);
        }
    }
    for server in [first, second] {
        let greet = |language| {
            show(
                server,
                "/cached",
                "count,greet",
                &format!("accept-language: {language}"),
            )
        };
        assert_eq!(["de", "en"].map(greet), ["13 Hallo", "14 Hello"]);
        // A call that reads nothing about its caller still has one result for all callers.
        assert_eq!(
            [&ada, &bob].map(|user| show(server, "/cached", "count", user)),
            ["15"; 2]
        );
    }
}

fn a_result_is_keyed_by_what_the_call_read() {
    let app = app();
    let server = app.serve();
    assert_keyed(&server, &server);
    assert!(!server.stop().contains("is not cached"));
}

fn a_result_is_keyed_by_what_the_call_read_in_redis() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = app();
    let [a, b] = [(); 2].map(|()| serve_on(&app, &redis.variables(), &[]));
    assert_keyed(&a, &b);
    assert_evicts_for_all(&a, &b);
    assert_replays_response_changes(&a, &b);
    Ok(())
}

fn reads_count_through_other_beans_and_their_hits() {
    let app = app();
    let server = app.serve();
    let through = |path, name| {
        show(
            &server,
            path,
            "count,ask inner,count,who,add-header x-said hi",
            &user(name),
        )
    };
    assert_eq!(through("/plain", "ada"), "1 1 ada");
    // The inner call is a hit, which reads nothing of its own.
    assert_eq!(through("/cached", "ada"), "1 1 ada");
    assert_eq!(through("/cached", "bob"), "2 2 bob");
    let hit = respond(
        &server,
        "/cached",
        "count,ask inner,count,who,add-header x-said hi",
        &user("ada"),
    );
    assert_eq!([hit.text(), hit.header("x-said")], ["1 1 ada", "hi"]);
}

fn callers_with_the_same_role_share_a_result() {
    let app = app();
    let server = app.serve();
    let ask = |name| respond(&server, "/cached", "ask vault,count", &user(name));
    assert_eq!([ask("ada").text(), ask("bob").text()], ["1", "1"]);
    assert_eq!(ask("cy").status, 403);
    // A refusal that is caught names the user.
    for name in ["cy", "di"] {
        assert_contains(
            &show(&server, "/cached", "try vault,count", &user(name)),
            &format!("{name:?} lacks"),
        );
    }
    assert_eq!(show(&server, "/cached", "try vault,count", &user("ada")), "2");
}

fn assert_evicts_for_all(first: &Running, second: &Running) {
    let look = |id: u32| ["ada", "bob"].map(|name| show(first, &format!("/items/{id}"), "count,who", &user(name)));
    let before = [1, 2].map(look);
    assert_eq!([1, 2].map(look), before);
    assert_eq!(show(second, "/change/1", "", ANONYMOUS), "changed");
    let after = look(1);
    assert!(after[0] != before[0][0] && after[1] != before[0][1], "{after:?}");
    assert!(after[0].ends_with("ada") && after[1].ends_with("bob"), "{after:?}");
    assert_eq!([1, 2].map(look), [after, before[1].clone()]);
}

fn an_eviction_removes_the_results_of_all_users() {
    let app = app();
    let server = app.serve();
    assert_evicts_for_all(&server, &server);
}

fn by_user() -> App {
    App::new(
        "app.name = 'mirrors'\n[beans.cached]\nsource = 'mirror.wasm'\n\
         functions.look-up-for = { route = 'GET /{id}/{user}', cache.key = 'user' }\n\
         [beans.evictor]\nsource = 'mirror.wasm'\n\
         functions.look-up-for = { route = 'DELETE /{id}/{user}', evict = [{ name = 'cached', key = 'user' }] }",
    )
}

fn an_eviction_removes_the_results_of_all_spellings_of_a_text() -> Result<(), String> {
    let app = by_user();
    let redis = Server::redis()?;
    let postgres = Postgres::new()?;
    let on_postgres = vec![
        ("APP_DATASOURCE_URL", postgres.url()),
        ("APP_DATASOURCE_PASSWORD", Postgres::PASSWORD.to_owned()),
    ];
    let spellings = [
        "zo%C3%AB@example.com",
        "Zo%C3%AB@Example.com",
        "ZO%C3%8B@EXAMPLE.COM%20",
    ];
    for variables in [Vec::new(), Vec::from(redis.variables()), on_postgres] {
        let server = serve_on(&app, &variables, &[]);
        let get = |spelling: &str| show(&server, &format!("/1/{spelling}"), "", ANONYMOUS);
        let evict = |spelling: &str| send(server.address, &format!("DELETE /1/{spelling}"), &[], b"").unwrap();
        let expected = |loads: usize| {
            let names = ["zoë@example.com", "Zoë@Example.com", "ZOË@EXAMPLE.COM "];
            std::array::from_fn::<_, 3, _>(|index| format!("{} {}", loads + index + 1, names[index]))
        };
        for (round, evicted) in spellings.into_iter().chain(["Zoe@example.com"]).enumerate() {
            assert_eq!(spellings.map(get), expected(3 * round));
            evict("bob@example.com");
            assert_eq!(spellings.map(get), expected(3 * round));
            evict(evicted);
        }
        assert_eq!(spellings.map(get), expected(12));
    }
    Ok(())
}

fn a_key_in_one_spelling_takes_one_entry() {
    let app = by_user();
    let server = app.serve_with(&["--beans.cached.functions.look-up-for.cache.max-entries=2"]);
    let get = |name: &str| show(&server, &format!("/1/{name}"), "", ANONYMOUS);
    assert_eq!(
        ["Ada", "Bob", "Ada", "Bob"].map(get),
        ["1 Ada", "2 Bob", "1 Ada", "2 Bob"]
    );
}

fn an_eviction_that_misses_its_cache_stops_the_start() {
    let app = by_user();
    let check = |name: &str, more: &str| {
        let settings =
            format!("beans.evictor.functions.look-up-for.evict = '{name}'\n[beans.cached.functions]\n{more}");
        app.write("application.toml", settings);
        let (code, _, problems) = output(&mut app.command(&["check"]));
        assert_contains(&problems, "[no-such-cache]");
        (code, problems)
    };
    assert_contains(&check("cachd", "").1, "did you mean `cached`?");
    assert_contains(
        &check("users", "").1,
        "nothing evicts the results of `look-up-for` of `cached`",
    );
    assert_eq!([check("cachd", "").0, check("users", "").0], [1, 1]);
    // The first is turned off, and the second may belong to another profile.
    assert_eq!(check("cached", "look-up-for.cache.enabled = false").0, 0);
    assert_eq!(check("users", "look-up-for.cache.ttl = '1m'").0, 0);
}

fn an_eviction_removes_the_results_of_all_spellings_of_a_uuid() -> Result<(), String> {
    const CANONICAL: &str = "aaaaaaaa-0000-4000-8000-00000000000f";
    let spellings = [
        CANONICAL.to_owned(),
        CANONICAL.to_uppercase(),
        CANONICAL.replace('-', ""),
    ];
    let app = by_user();
    let redis = Server::redis()?;
    for variables in [Vec::new(), Vec::from(redis.variables())] {
        let server = serve_on(&app, &variables, &[]);
        let get = |spelling: &str| show(&server, &format!("/1/{spelling}"), "", ANONYMOUS);
        for cached in &spellings {
            for evicted in &spellings {
                let before = get(cached);
                assert!(before.ends_with(&format!(" {cached}")), "{before}");
                assert_eq!(get(cached), before);
                send(server.address, &format!("DELETE /1/{evicted}"), &[], b"").unwrap();
                assert_ne!(get(cached), before, "{evicted}");
            }
        }
    }
    Ok(())
}

fn a_parameter_from_the_principal_counts_outside_the_key() {
    let app = app();
    let server = app.serve();
    let own = |name| show(&server, "/own/1", "", &user(name));
    assert_eq!(["ada", "bob", "ada"].map(own), ["1 ada", "2 bob", "1 ada"]);
    show(&server, "/change/1", "", ANONYMOUS);
    assert_eq!(["bob", "ada"].map(own), ["3 bob", "4 ada"]);
}

fn concurrent_misses_of_two_users_load_separately() {
    let app = app();
    let server = app.serve();
    let address = server.address;
    // The load takes time, so that the other calls miss while it runs.
    let callers = ["ada", "bob"].repeat(6).into_iter().map(|name| {
        let ask = move || send(address, "GET /cached?script=sleep+300,who,count", &[&user(name)], b"");
        (name, thread::spawn(ask))
    });
    for (name, caller) in Vec::from_iter(callers) {
        let result = caller.join().unwrap().unwrap().text();
        // There are two loads, one for each.
        assert!(
            [format!("{name} 1"), format!("{name} 2")].contains(&result),
            "{name}: {result}"
        );
    }
}

fn assert_replays_response_changes(first: &Running, second: &Running) {
    let script = "count,set-status 202,add-header cache-control no-store,add-header x-said a,add-header x-said b";
    let [load, hit] = [first, second].map(|server| respond(server, "/cached", script, ANONYMOUS));
    assert_eq!(hit.text(), load.text());
    for response in [load, hit] {
        assert_eq!(response.status, 202);
        assert_eq!(
            ["cache-control", "x-said"].map(|name| response.header(name)),
            ["no-store", "a, b"]
        );
    }
    for server in [first, second] {
        let response = respond(server, "/cached", "redirect /elsewhere", ANONYMOUS);
        assert_eq!((response.status, &*response.header("location")), (303, "/elsewhere"));
    }
}

fn a_hit_changes_the_response_as_the_load_did() {
    let app = app();
    let server = app.serve();
    assert_replays_response_changes(&server, &server);
}

fn a_call_with_effects_that_cannot_be_replayed_is_not_cached() {
    let app = app();
    let server = app.serve();
    let twice = |script| [(); 2].map(|()| respond(&server, "/cached", script, ANONYMOUS));
    let [first, second] = twice("set-cookie").map(|response| response.header("set-cookie"));
    assert_contains(&first, "visitor=1");
    assert_contains(&second, "visitor=2");
    for script in [
        "count,request-id",
        "count,set-session tea",
        "count,add-header Set-Cookie a",
    ] {
        let [first, second] = twice(script).map(|response| response.text());
        assert_ne!(first.split(' ').next(), second.split(' ').next(), "{script}");
    }
    assert_eq!(twice("set-body").map(|response| response.text()), ["a body"; 2]);
    assert_contains(
        &server.stop(),
        "A call of `show` of `cached` is not cached, since it calls `set-cookie` of wasmboot:web/response",
    );
}

fn results_from_scoped_instances_are_not_served_to_other_callers() {
    let app = app();
    let server = app.serve();
    let [tea, rum] = ["tea", "rum"].map(|text| session_with(&server, text));
    show(&server, "/plain", "ask of-session,count,count", &tea);
    let of_session = |cookie: &String| show(&server, "/cached", "ask of-session,count", cookie);
    assert_eq!([&tea, &rum].map(of_session), ["3", "1"]);

    let plain = |script| show(&server, "/plain", script, ANONYMOUS);
    assert_eq!(
        [(); 2].map(|()| plain("ask cached,count,ask of-request,count")),
        ["1 1"; 2]
    );
    assert_eq!(plain("touch of-request,ask cached,count,ask of-request,count"), "1 2 2");
    assert_eq!(plain("ask cached,count,ask of-request,count"), "1 1");

    // Each look-up creates a new instance, so its result is not taken from the cache.
    for _ in 0..2 {
        plain("ask prototype,log asked");
    }
    assert_eq!(server.stop().matches("asked").count(), 2);
}

fn new_code_or_configuration_finds_no_old_result_in_redis() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = app();
    let item = |arguments: &[&str], script| {
        show(
            &serve_on(&app, &redis.variables(), arguments),
            "/items/1",
            script,
            ANONYMOUS,
        )
    };
    assert_eq!(item(&[], "count"), "1");
    assert_eq!(item(&[], "count,count"), "1");
    assert_eq!(item(&["--beans.inner.config.currency=CHF"], "count,count"), "1 2");
    app.write("other.wasm", crate::support::guests::guest("tally").unwrap());
    assert_eq!(item(&["--beans.other.source=other.wasm"], "count,count,count"), "1 2 3");
    app.write("messages_de.properties", "greeting=Servus");
    assert_eq!(item(&[], "count,count"), "1 2");
    Ok(())
}

const PRICES: &str = r#"
    [beans.web]
    source = "clerk.wasm"
    allow.datasources = ["default"]
    scope = "pooled"
    functions.perform.route = "GET /"

    [beans.prices]
    source = "clerk.wasm"
    allow.datasources = ["default"]
    scope = "pooled"
    functions.look-up.cache.key = "id"
    functions.change.evict = [{ name = "prices", key = "id" }]
    functions.post.evict = "prices"
"#;

fn evictions_reach_other_replicas_through_postgres() -> Result<(), String> {
    let postgres = Postgres::new()?;
    let app = App::new(PRICES);
    postgres.configure(&app);
    // A transaction that evicts must not need a second connection.
    let a = app.serve_with(&["--app.datasource.pool.max=1"]);
    let mut b = app.serve();
    let alone = app.serve_with(&["--beans.prices.functions.look-up.cache.each-replica=true"]);
    let perform = |server: &Running, script: &str| show(server, "/", script, ANONYMOUS);
    let look =
        |server: &Running, id: u32, text: &str| perform(server, &format!("call prices look-up {id} [say {text}]"));
    assert_eq!(
        [look(&b, 1, "old"), look(&b, 2, "other"), look(&alone, 1, "old")],
        ["old", "other", "old"]
    );

    for (round, eviction) in [
        "call prices change 1 []",
        "begin [call prices change 1 []]",
        "begin read-only [call prices change 1 []]",
    ]
    .into_iter()
    .enumerate()
    {
        let price = format!("price-{round}");
        assert_eq!(perform(&a, &format!("{eviction} | say done")), "done");
        assert_eq!([look(&b, 1, &price), look(&b, 1, "unused")], [&*price; 2], "{eviction}");
        assert_eq!(look(&b, 2, "unused"), "other");
    }
    assert_eq!(perform(&b, "begin [call prices look-up 2 [say unused]]"), "other");
    assert_eq!(look(&alone, 1, "unused"), "old");
    perform(&a, "call prices post []");
    assert_eq!([1, 2].map(|id| look(&b, id, "new")), ["new"; 2]);
    // One row remains for each bucket's evictions.
    assert_eq!(
        perform(&a, "rows select count(*) as n from wasmboot_evictions"),
        "(n=2)"
    );

    // A result is not reused if another replica evicts its key while it loads.
    let address = b.address;
    let script = "GET /?script=call+prices+look-up+9+[log+[say+loading]|until+[rows+select+n+from+released]|say+stale]";
    let slow = thread::spawn(move || send(address, script, &[], b"").unwrap().text());
    b.wait_for("loading");
    perform(&a, "call prices change 9 [] | sql create table released (n integer)");
    assert_eq!([slow.join().unwrap(), look(&b, 9, "fresh")], ["stale", "fresh"]);
    Ok(())
}
