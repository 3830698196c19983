//! Where key-value buckets are stored. No change of settings hides them silently, and they can be moved.

use libtest_mimic::Trial;

use crate::support::{App, Database, Postgres, Server, assert_contains, output, tools};

const KEEPER: &str =
    "[beans.keeper]\nsource = 'keeper.wasm'\nallow.keyvalue = ['*']\nfunctions.first.transactional = true";
const IN_REDIS: &str = "--app.keyvalue.store=redis";

pub fn trials() -> Vec<Trial> {
    type Test = fn(&Shop);
    let tests: [(&str, Test); 6] = [
        ("stay_in_sql_and_in_transactions_with_redis", stay_in_sql),
        ("that_are_in_redis_stay_there", stay_in_redis),
        ("are_moved_to_redis_and_back", move_there_and_back),
        ("follow_no_other_prefix_name_or_server", change_redis),
        ("follow_no_other_data_source", change_the_data_source),
        ("keep_both_values_of_a_key", conflict),
    ];
    let mut trials = Vec::new();
    for (name, test) in tests {
        trials.push(tools::trial(
            &format!("production::buckets::{name}_on_sqlite"),
            move || Shop::new(Database::Sqlite).map(|shop| test(&shop)),
        ));
        trials.push(tools::trial(
            &format!("production::buckets::{name}_on_postgres"),
            move || Shop::new(Database::Postgres(Postgres::new()?)).map(|shop| test(&shop)),
        ));
    }
    trials
}

struct Shop {
    app: App,
    database: Database,
    redis: Server,
}

impl Shop {
    fn new(database: Database) -> Result<Self, String> {
        Ok(Self {
            app: database.app(KEEPER),
            database,
            redis: Server::redis()?,
        })
    }

    /// Returns the log and the result.
    fn call(&self, redis: Option<&Server>, bucket: &str, words: &str, properties: &[&str]) -> String {
        let mut command = self
            .app
            .command(&["call", "keeper", &format!("first({bucket:?}, {words:?})")]);
        command
            .args(properties)
            .envs(redis.into_iter().flat_map(Server::variables));
        let (_, text, log) = output(&mut command);
        log + &text
    }

    fn with_redis(&self, words: &str, properties: &[&str]) -> String {
        self.call(Some(&self.redis), "", words, properties)
    }

    fn without_redis(&self, words: &str, properties: &[&str]) -> String {
        self.call(None, "", words, properties)
    }
}

#[track_caller]
fn assert_hidden(log: &str, place: &str) {
    assert_contains(log, "error[hidden-buckets]");
    assert_contains(log, place);
}

fn stay_in_sql(shop: &Shop) {
    shop.without_redis("set balance 100", &[]);
    shop.with_redis("set x dirty | trap", &[]);
    assert_contains(&shop.with_redis("get balance | get x", &[]), "100; none");
    assert_eq!(shop.redis.redis_cli(&["keys", "*"]), "application:format\n");
    assert_hidden(&shop.with_redis("get balance", &[IN_REDIS]), "move-from=sql:default");
}

fn stay_in_redis(shop: &Shop) {
    // wasmboot 0.1 stored buckets under this key.
    shop.redis
        .redis_cli(&["hset", "application:keyvalue:default", "balance", "100"]);
    assert_hidden(
        &shop.with_redis("get balance", &["--app.name=shop"]),
        "the prefix `application:`",
    );
    assert_hidden(
        &shop.with_redis("get balance", &["--app.keyvalue.datasource=default"]),
        "in Redis",
    );
    assert_contains(&shop.with_redis("get balance | delete balance", &[]), "100; deleted");
    // Replicas must agree on the store even while the buckets are empty.
    shop.with_redis("set a 1", &[]);
    assert_eq!(
        shop.redis.redis_cli(&["hget", "application:keyvalue:default", "a"]),
        "1\n"
    );
    assert_hidden(&shop.without_redis("get a", &[]), "`app.redis.url` is not set");
}

fn move_there_and_back(shop: &Shop) {
    shop.without_redis("fill 1200", &[]);
    shop.call(None, "a*:é", "set k v", &[]);
    let to_redis = [IN_REDIS, "--app.keyvalue.move-from=sql"];
    assert_contains(&shop.with_redis("get k1199", &to_redis), "Moved 1201 keys");
    assert_eq!(
        shop.redis.redis_cli(&["hlen", "application:keyvalue:default"]),
        "1200\n"
    );

    // Nothing is moved into a temporary database.
    let to_sql = "--app.keyvalue.move-from=redis";
    shop.with_redis("get k0", &[to_sql, "--app.data.temporary=true"]);
    let in_memory = shop.with_redis("get k0", &[to_sql, "--app.datasource.url=sqlite::memory:"]);
    assert_contains(&in_memory, "which ends with the application");

    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert_contains(&shop.with_redis("get k7 | add n 1", &[to_sql]), "ok(\"7; "));
        }
    });
    assert_eq!(shop.redis.redis_cli(&["keys", "*"]), "application:format\n");
    assert_contains(&shop.without_redis("get n | drain", &[]), "3; [1000, 201]");
    assert_contains(&shop.call(None, "a*:é", "get k", &[]), "ok(\"v\")");
}

fn change_redis(shop: &Shop) {
    let first = [IN_REDIS, "--app.redis.prefix=[a]*"];
    shop.with_redis("set balance 100", &first);
    assert_hidden(&shop.with_redis("get balance", &[IN_REDIS]), "move-from=redis:[a]*");
    assert_hidden(
        &shop.with_redis("get balance", &["--app.name=other"]),
        "the prefix `[a]*`",
    );
    let empty = Server::redis().unwrap();
    assert_hidden(
        &shop.call(Some(&empty), "", "get balance", &first),
        "does not have them",
    );

    let moving = [IN_REDIS, "--app.keyvalue.move-from=redis:[a]*"];
    assert_contains(&shop.with_redis("get balance", &moving), "ok(\"100\")");
    assert_contains(&shop.with_redis("get balance", &[IN_REDIS]), "ok(\"100\")");
}

fn change_the_data_source(shop: &Shop) {
    let url = match &shop.database {
        Database::Sqlite => "sqlite:data/../data/default.db".to_owned(),
        Database::Postgres(server) => server.url(),
    };
    let alias = format!("--app.datasources.alias.url={url}");
    let password = format!("--app.datasources.alias.password={}", Postgres::PASSWORD);
    shop.without_redis("set balance 100", &[]);
    // Another name for the same database hides nothing, and nothing is moved from it.
    let to_itself = [&alias, &password, "--app.keyvalue.move-from=sql:alias"];
    assert_contains(&shop.without_redis("get balance", &to_itself), "ok(\"100\")");

    let other = "--app.datasources.other.url=sqlite:other.db";
    let chosen = "--app.keyvalue.datasource=other";
    assert_hidden(
        &shop.without_redis("get balance", &[other, chosen]),
        "the data source `default`",
    );
    let moving = [other, chosen, "--app.keyvalue.move-from=sql"];
    assert_contains(&shop.without_redis("get balance", &moving), "ok(\"100\")");
    assert_hidden(&shop.without_redis("get balance", &[other]), "move-from=sql:other");
    assert_hidden(&shop.without_redis("get balance", &[]), "no such data source any more");
    assert_contains(
        &shop.without_redis("get balance", &["--app.keyvalue.ignore=sql:other"]),
        "none",
    );
}

fn conflict(shop: &Shop) {
    shop.without_redis("set a sql | set same 1", &[]);
    let key = "application:keyvalue:default";
    shop.redis
        .redis_cli(&["hset", key, "a", "redis", "same", "1", "b", "2"]);
    assert_hidden(&shop.with_redis("get a", &[]), "in Redis");
    let moving = "--app.keyvalue.move-from=redis";
    assert_hidden(&shop.with_redis("get a", &[moving]), "1 key in the bucket \"default\"");
    assert_eq!(shop.redis.redis_cli(&["hgetall", key]), "a\nredis\n");
    assert_contains(
        &shop.with_redis("get a | get b", &["--app.keyvalue.ignore=redis"]),
        "sql; 2",
    );
}
