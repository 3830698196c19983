//! What two processes share through Redis and PostgreSQL.

use std::net::SocketAddr;

use super::succeed;
use crate::support::{App, Database, Postgres, Running, Server, assert_contains, eventually, get, send};

crate::trials![
    a_session_is_shared_between_replicas,
    login_and_logout_apply_to_all_replicas,
    a_write_reaches_a_session_whose_id_was_renewed,
    cached_results_are_shared_evicted_and_bounded,
    the_cache_stays_correct_whichever_key_redis_evicts,
    a_full_redis_takes_no_sessions_and_still_evicts,
    buckets_are_shared,
    a_schedule_runs_on_one_replica_with_redis,
    a_schedule_runs_on_one_replica_with_postgres,
    check_lists_the_state_that_replicas_do_not_share,
];

pub fn replica(app: &App, variables: &[(&str, String)], arguments: &[&str]) -> Running {
    let mut command = app.command(&["run", "--server.port=0"]);
    command.args(arguments).envs(variables.iter().cloned());
    Running::serving(command)
}

fn replicas(app: &App, redis: &Server, arguments: &[&str]) -> [Running; 2] {
    [(); 2].map(|()| replica(app, &redis.variables(), arguments))
}

/// Returns the body, or the status unless that is 200. It stores the session's cookie as a browser would.
pub fn visit(server: SocketAddr, target: &str, cookie: &mut String) -> String {
    let response = send(server, target, &[&format!("cookie: {cookie}")], b"").unwrap();
    if let Some(set) = response
        .header("set-cookie")
        .split([';', ' '])
        .find(|part| part.starts_with("SESSION="))
    {
        *cookie = set.to_owned();
    }
    if response.status == 200 {
        response.text()
    } else {
        response.status.to_string()
    }
}

pub fn perform(server: &Running, script: &str) -> String {
    visit(
        server.address,
        &format!("GET /do?script={}", script.replace(' ', "+")),
        &mut String::new(),
    )
}

fn a_session_is_shared_between_replicas() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(
        "[beans.web]\nsource = 'controller.wasm'\n[beans.tally]\nsource = 'tally+lifecycle.wasm'\nscope = 'session'",
    );
    let [mut a, b] = replicas(&app, &redis, &[]);
    let at = [a.address, b.address];
    let mut cookie = "SESSION=chosen".to_owned();
    visit(at[0], "GET /session/set?text=kept", &mut cookie);
    let mut first = cookie.clone();
    assert_eq!(visit(at[1], "GET /session/renew", &mut cookie), "kept");
    assert_eq!(
        [
            visit(at[0], "GET /session/get", &mut cookie),
            visit(at[0], "GET /session/get", &mut first)
        ],
        ["kept", ""]
    );
    // Each replica has its own instances of the session's beans.
    assert_eq!(
        [0, 0, 1].map(|replica| visit(at[replica], "GET /count", &mut cookie)),
        ["2", "4", "2"]
    );
    let sessions = || redis.redis_cli(&["keys", &format!("application:session:{}", "?".repeat(64))]);
    let key = sessions();
    assert!(
        key.lines().count() == 1 && !key.contains(&cookie["SESSION=".len()..]),
        "{key}"
    );
    assert!((1..=1800).contains(&redis.redis_cli(&["ttl", key.trim()]).trim().parse::<i64>().unwrap()));

    redis.redis_cli(&["hset", key.trim(), "version", "2"]);
    assert_eq!(visit(at[1], "GET /session/get", &mut cookie), "503");
    redis.redis_cli(&["hset", key.trim(), "version", "1"]);
    visit(at[0], "GET /session/invalidate", &mut cookie.clone());
    a.wait_for("ended at 4");
    assert_eq!(
        (visit(at[1], "GET /session/get", &mut cookie), sessions()),
        (String::new(), "\n".to_owned())
    );

    let mut brief = replica(&app, &redis.variables(), &["--server.session.timeout=300ms"]);
    visit(brief.address, "GET /count", &mut cookie);
    brief.wait_for("ended at 2");
    eventually("the session expires", || sessions().trim().is_empty());
    Ok(())
}

fn login_and_logout_apply_to_all_replicas() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(
        "[beans.web]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nroles = ['admin']\nfunctions.perform.route = 'GET /do'\n[app.security]\nform = true\nusers.ada = { password = 'lovelace', roles = ['admin'] }",
    );
    let [a, b] = replicas(&app, &redis, &[]);
    let page = send(a.address, "GET /login", &[], b"").unwrap();
    let secret = page.header("set-cookie");
    let text = page.text();
    let secret = secret.split(';').next().unwrap();
    let token = text.split("value=\"").nth(1).unwrap().split('"').next().unwrap();
    let post = |server: &Running, path: &str, session: &str| {
        let headers = [
            "content-type: application/x-www-form-urlencoded",
            &format!("cookie: {secret}; {session}"),
        ];
        send(
            server.address,
            &format!("POST {path}"),
            &headers,
            format!("username=ada&password=lovelace&_csrf={token}").as_bytes(),
        )
        .unwrap()
    };
    let set = post(&b, "/login", "").header("set-cookie");
    let mut cookie = set
        .split([';', ' '])
        .find(|part| part.starts_with("SESSION="))
        .unwrap()
        .to_owned();
    assert_eq!(visit(a.address, "GET /do?script=who", &mut cookie), "ada admin");
    assert_eq!(post(&a, "/logout", &cookie).status, 303);
    assert_eq!(visit(b.address, "GET /do?script=who", &mut cookie), "401");
    Ok(())
}

pub const CACHED: &str = "[beans.web]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nscope = 'pooled'\nfunctions.perform.route = 'GET /do'\n\
    [beans.a]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nscope = 'pooled'\nfunctions.look-up.cache = { key = 'id', max-entries = 3 }\n\
    functions.change.evict = [{ name = 'a', key = 'id' }]\nfunctions.post.evict = 'a'";

fn cached_results_are_shared_evicted_and_bounded() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(CACHED);
    let [mut a, b] = replicas(&app, &redis, &[]);
    let look = |server: &Running, id: u32, text: &str| perform(server, &format!("call a look-up {id} [say {text}]"));
    assert_eq!(
        [look(&a, 1, "first"), look(&b, 1, "second"), look(&b, 2, "other")],
        ["first", "first", "other"]
    );
    perform(&b, "begin [call a change 1 []]");
    assert_eq!(
        [look(&a, 1, "third"), look(&b, 1, "fourth"), look(&a, 2, "new")],
        ["third", "third", "other"]
    );
    perform(&a, "call a post []");
    perform(&a, "try [begin [call a look-up 2 [say undone] | fail no]]");
    assert_eq!([1, 2, 3, 4].map(|id| look(&b, id, "newer")), ["newer"; 4]);
    assert_eq!(
        [4, 3, 2, 1].map(|id| look(&a, id, "newest")),
        ["newer", "newer", "newer", "newest"]
    );

    // A result is not cached if another replica evicts its key while it loads.
    let address = a.address;
    let slow = std::thread::spawn(move || {
        get(
            address,
            "/do?script=call+a+look-up+9+[log+[say+loading]|until+[rows+select+n+from+released]|say+stale]",
        )
        .1
    });
    a.wait_for("loading");
    perform(&b, "call a change 9 [] | sql create table released (n integer)");
    assert_eq!([slow.join().unwrap(), look(&b, 9, "fresh")], ["stale", "fresh"]);

    let brief = replica(
        &app,
        &redis.variables(),
        &[
            "--beans.a.functions.look-up.cache.ttl=200ms",
            "--app.redis.prefix=other:",
        ],
    );
    assert_eq!(look(&brief, 9, "apart"), "apart");
    eventually("the result expires", || look(&brief, 9, "later") == "later");
    Ok(())
}

fn the_cache_stays_correct_whichever_key_redis_evicts() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(CACHED);
    let server = replica(&app, &redis.variables(), &[]);
    let look = |id: u32, text: &str| perform(&server, &format!("call a look-up {id} [say {text}]"));
    let find = |ending: &str| redis.redis_cli(&["keys", &format!("*:{ending}")]).trim().to_owned();
    for ending in ["functions", "order", "results", "evicted"] {
        perform(&server, "call a post []");
        assert_eq!([look(1, "old"), look(1, "not kept")], ["old"; 2]);
        look(3, "old");
        assert_eq!(redis.redis_cli(&["del", &find(ending)]), "1\n");
        perform(&server, "call a change 1 []");
        assert_eq!([look(2, "other"), look(1, "new")], ["other", "new"], "{ending}");
        // Every result has an entry in the eviction order. The hash's extra field holds the size.
        let count = |command, ending| {
            redis
                .redis_cli(&[command, &find(ending)])
                .trim()
                .parse::<u32>()
                .unwrap()
        };
        assert_eq!(count("hlen", "results"), count("zcard", "order") + 1, "{ending}");
    }
    Ok(())
}

fn a_full_redis_takes_no_sessions_and_still_evicts() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(&format!("{CACHED}\n[beans.pages]\nsource = 'controller.wasm'"));
    let server = replica(&app, &redis.variables(), &[]);
    let mut cookie = String::new();
    let look = |text: &str| perform(&server, &format!("call a look-up 1 [say {text}]"));
    let session = |action: &str, cookie: &mut String| visit(server.address, &format!("GET /session/{action}"), cookie);
    session("set?text=kept", &mut cookie);
    assert_eq!([look("old"), look("not kept")], ["old"; 2]);

    redis.redis_cli(&["config", "set", "maxmemory", "1"]);
    assert_eq!(perform(&server, "call a change 1 [say changed]"), "changed");
    assert_eq!([look("new"), look("newer")], ["new", "newer"]);
    assert_eq!(session("set?text=new", &mut String::new()), "503");
    assert_eq!(
        ["set?text=more", "renew", "get"].map(|action| session(action, &mut cookie.clone())),
        ["503", "503", "kept"]
    );
    session("invalidate", &mut cookie);
    assert_eq!(redis.redis_cli(&["keys", "application:session:*"]), "\n");
    Ok(())
}

fn buckets_are_shared() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new(
        "app.keyvalue.store = 'redis'\n[beans.keeper]\nsource = 'keeper.wasm'\nallow.keyvalue = ['default']\nfunctions.first.route = 'GET /do'",
    );
    let call = |function: &str, words: &str| {
        succeed(
            app.command(&["call", "keeper", &format!("{function}(\"\", \"{words}\")")])
                .envs(redis.variables()),
        )
    };
    assert_contains(
        &call(
            "first",
            "get a | set a 1 | add a 41 | exists a | get-many a b | add b 9007199254740993 | delete a | exists a",
        ),
        "none; set; 42; true; a=42 none; 9007199254740993; deleted; false",
    );
    assert_contains(
        &call("second", "add c -5 | swap c 7 8 | get c | swap d 1 2 | swap d 2 3"),
        "-5; -5, then 7: true; 8; none, then 1: true; 2, at once",
    );
    for words in [
        "set w word | add w 1",
        "set w -2 | add w 1",
        "add b 18446744073709551615",
    ] {
        assert_contains(&call("first", words), "not a whole number");
    }
    for verb in ["get", "get-many a"] {
        assert_contains(
            &call("first", &format!("{verb} {}", "k".repeat(2049))),
            "at most 2048 bytes",
        );
    }
    redis.redis_cli(&["hset", "application:keyvalue:default", "empty", ""]);
    assert_contains(&call("second", "exists empty | get-many empty"), "true; empty=\"");
    // A full server reports that, and still lets a bean delete keys.
    redis.redis_cli(&["config", "set", "maxmemory", "1"]);
    assert_contains(&call("second", "add c 1"), "OOM");
    assert_contains(&call("second", "get c | delete c"), "8; deleted");
    redis.redis_cli(&["config", "set", "maxmemory", "0"]);
    assert_contains(&call("second", "fill 2500 | get k2499 | drain"), "filled; 2499");
    assert_eq!(redis.redis_cli(&["keys", "*keyvalue*"]), "\n");

    let servers = replicas(&app, &redis, &[]);
    std::thread::scope(|scope| {
        for address in [0, 1, 0, 1].map(|at| servers[at].address) {
            scope.spawn(move || {
                for _ in 0..25 {
                    assert_eq!(get(address, "/do?bucket=default&words=add+n+1").0, 200);
                }
            });
        }
    });
    assert_eq!(redis.redis_cli(&["hget", "application:keyvalue:default", "n"]), "100\n");
    Ok(())
}

fn a_schedule_runs_on_one_replica_with_redis() -> Result<(), String> {
    let redis = Server::redis()?;
    assert_schedules_run_once(&redis.variables());
    Ok(())
}

fn a_schedule_runs_on_one_replica_with_postgres() -> Result<(), String> {
    let database = Database::Postgres(Postgres::new()?);
    assert_schedules_run_once(&database.variables());
    Ok(())
}

fn assert_schedules_run_once(variables: &[(&str, String)]) {
    let bean = |name: &str, schedule: &str, script: &str| {
        format!(
            "[beans.{name}]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nconfig.tick = '{script}'\nfunctions.tick.schedule = {schedule}\n"
        )
    };
    let app = App::new(
        &[
            "app.name = 'application'\napp.web = 'blocking'\n".to_owned(),
            bean("hourly", "{ fixed-rate = '1h' }", "say tick"),
            bean("paused", "{ fixed-delay = '1h' }", "say tick"),
            bean("local", "{ fixed-rate = '1h', each-replica = true }", "say tick"),
            bean("clock", "'* * * * * *'", "say tick"),
            bean("long", "{ fixed-rate = '20ms' }", "log [say in] | sleep 100 | say out"),
        ]
        .concat(),
    );
    let [mut a, mut b] = [(); 2].map(|()| replica(&app, variables, &[]));
    let both_from = jiff::Timestamp::now();
    // The test counts how often the cron schedule fires while both replicas run for this long.
    std::thread::sleep(std::time::Duration::from_secs(3));
    let both_until = jiff::Timestamp::now();
    a.signal(rustix::process::Signal::TERM);
    a.wait_for("Closed application");
    // The other replica keeps running the schedules.
    let gone = jiff::Timestamp::now();
    let time = |line: &str| line.split(' ').next().unwrap().parse::<jiff::Timestamp>().unwrap();
    for bean in [" clock ", " long "] {
        while time(&b.wait_for(bean)) < gone {}
    }
    let log = a.finish().1 + &b.stop();
    let lines = |bean: &str| {
        let mut lines: Vec<&str> = log
            .lines()
            .filter(|line| line.split_whitespace().nth(2) == Some(bean))
            .collect();
        lines.sort_by_key(|line| (time(line), line.ends_with(" in")));
        lines
    };
    assert_eq!(
        ["hourly", "paused", "local"].map(|bean| lines(bean).len()),
        [1, 1, 2],
        "{log}"
    );
    let ticks = lines("clock")
        .into_iter()
        .filter(|line| (both_from..both_until).contains(&time(line)))
        .count();
    assert!(
        ticks as i64 <= both_until.as_second() - both_from.as_second() + 1,
        "{log}"
    );
    assert!(
        lines("long")
            .chunks(2)
            .all(|call| call[0].ends_with(" in") && call[1].ends_with(" out")),
        "{log}"
    );
}

fn check_lists_the_state_that_replicas_do_not_share() -> Result<(), String> {
    let app = App::new(&format!(
        "{CACHED}\nfunctions.hear.listen = 'news'\n[beans.pages]\nsource = 'controller.wasm'\nscope = 'singleton'\nallow.files = {{ '/up' = 'uploads' }}\n[beans.tally]\nsource = 'tally.wasm'\nscope = 'session'"
    ));
    let local = |arguments: &[&str]| {
        succeed(app.command(&["check"]).args(arguments))
            .split_once("Each replica has its own:\n")
            .map(|(_, rest)| rest.replace("\nNo errors.\n", ""))
    };
    let always = "  memory in the singletons `pages`\n  events for the listeners of `a`\n  instance for a session of `tally`\n  \
        WebSockets for the broadcasts of `pages`\n  files in uploads, which `pages` writes\n";
    assert_eq!(local(&[]), None);
    assert_eq!(
        local(&["--app.name=shop", "--app.redis.url=redis://127.0.0.1:1"]).unwrap(),
        format!("{always}  SQLite database for the data source `default`\n")
    );
    assert_eq!(
        local(&["--app.datasource.url=postgres://127.0.0.1:1/x"]).unwrap(),
        format!("{always}  sessions, until `app.redis.url` is set\n")
    );
    Ok(())
}

fn a_write_reaches_a_session_whose_id_was_renewed() -> Result<(), String> {
    use std::io::{BufReader, Read, Write};
    let redis = Server::redis()?;
    let app =
        App::new("[beans.web]\nsource = 'controller.wasm'\nfunctions.use-session.route = 'GET,POST /session/{action}'");
    let [a, b] = replicas(&app, &redis, &[]);
    let mut cookie = String::new();
    visit(a.address, "GET /session/set?text=old", &mut cookie);
    // The server asks for the body only after it has read the session.
    let mut slow = crate::support::connect(a.address).unwrap();
    let body = r#"{"text":"new"}"#;
    let headers = format!(
        "host: test\r\ncookie: {cookie}\r\nexpect: 100-continue\r\ncontent-type: application/json\r\ncontent-length: {}",
        body.len()
    );
    write!(slow, "POST /session/set HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    slow.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()])
        .unwrap();
    visit(b.address, "GET /session/renew", &mut cookie);
    slow.write_all(body.as_bytes()).unwrap();
    assert_eq!(crate::support::read_response(BufReader::new(slow)).unwrap().status, 200);
    assert_eq!(visit(b.address, "GET /session/get", &mut cookie), "new");
    Ok(())
}
